"""Gaussian noises. Each is an object behind the interface in `base`."""
