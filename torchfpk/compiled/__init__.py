"""The hot loops as vector code for a CPU. Each is tested against its form in torch."""
