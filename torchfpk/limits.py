"""Limits on a model, and on work and memory, far above real use. Past them a run is refused."""

from torchfpk.errors import InputError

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

PATH_STEPS = 1_000_000
PATH_WORK = 1e13  # paths x steps x states
TOLERANCE_WORK = 2e11  # the same, for the plain paths that a tolerance adds
SOLVER_STEPS = 100_000_000
SOLVER_WORK = 1e12  # steps x nodes
TABLE_BYTES = 8e9  # bin sums, or stored densities


def require(amount: float, limit: float, what: str, remedy: str) -> None:
    """Refuse an amount that is over its limit, or is not a number."""
    if not amount <= limit:
        raise InputError(
            f"This run would need about {amount:.2g} {what}; the limit is {limit:.2g}. {remedy}"
        )
