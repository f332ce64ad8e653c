"""Limits on a model, set well above real use so that a mistake is refused in seconds."""

FILE_BYTES = 1_000_000
FILE_VALUES = 200_000  # with every alias expanded
FILE_DEPTH = 20
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 50
STATES = 200
NOISES = 200
COMPONENTS = 1000  # of a mixture
SNAPSHOTS = 1000
PAIRS = 100
MIN_POINTS = 11
MAX_POINTS = 2001
