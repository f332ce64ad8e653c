"""Measurements of the method itself: comparisons, accuracy studies and benchmarks."""
