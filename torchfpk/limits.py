"""Limits on work and memory, far above real use. Past them a run is refused before it starts."""

from torchfpk.errors import InputError

PATH_STEPS = 1_000_000
PATH_WORK = 1e13  # paths x steps x states
SOLVER_STEPS = 100_000_000
SOLVER_WORK = 1e12  # steps x nodes
TABLE_BYTES = 8e9  # bin sums, or stored densities


def require(amount: float, limit: float, what: str, remedy: str) -> None:
    """Refuse an amount that is over its limit, or is not a number."""
    if not amount <= limit:
        raise InputError(
            f"This run would need about {amount:.2g} {what}; the limit is {limit:.2g}. {remedy}"
        )
