"""Derivatives with respect to a model's numbers, from paths that share their normals."""
