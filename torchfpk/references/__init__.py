"""Independent answers to compare a solution with."""
