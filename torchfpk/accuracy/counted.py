"""The law of a state that no grid holds, as the levels below which given shares of paths lie."""

import numpy as np
from scipy.special import expit

SHARES = expit(np.linspace(-12, 12, 481))  # close together in both tails, and symmetric
UNRESOLVED = ("unresolved_1", "unresolved_2", "unresolved_joint")  # keys of estimated errors


def edge_key(axis: int, side: int) -> str:
    """That of the least probability which is verified next to an end of a quantity's range."""
    return f"{('lower', 'upper')[side]}_end_depth_{axis + 1}"


def quantiles_of(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, SHARES, method="hazen")


def share_below(quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """P(x < level). For P(x > level) give the mirror image of both."""
    return np.interp(np.nextafter(levels, -np.inf), quantiles, SHARES, 0.0, 1.0)
