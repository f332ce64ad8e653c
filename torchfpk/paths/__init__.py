"""Sample paths of a system, and the memory tangent along them."""
