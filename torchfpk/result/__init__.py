"""The result of a run: its file format, and the quantities read from it."""
