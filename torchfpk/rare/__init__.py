"""Weighted paths that reach rare events, by splitting on their normals."""
