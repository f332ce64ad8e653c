"""How a path and its memory tangent are integrated: the method, in torch."""
