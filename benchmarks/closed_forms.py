"""Stationary densities under white noise, known in closed form to any depth of tail."""

from collections.abc import Callable, Mapping

import numpy as np

Density = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _duffing(x: np.ndarray, v: np.ndarray, params: Mapping[str, float]) -> np.ndarray:
    return v**2 / 2 + params["alpha"] * x**2 / 2 + params["beta"] * x**4 / 4


def _vanderpol(x: np.ndarray, v: np.ndarray, params: Mapping[str, float]) -> np.ndarray:
    energy = (x**2 + v**2) / 2
    return energy**2 - energy


def stationary(name: str, params: Mapping[str, float]) -> Density:
    """The density of the bundled `duffing` or `vanderpol` at H = 1/2, on a lattice of two axes."""
    potential = {"duffing": _duffing, "vanderpol": _vanderpol}[name]

    def weight(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        coldness = 2 * params["eta"] / params["sigma"] ** 2
        return np.exp(-coldness * potential(x[:, None], v[None, :], params))

    wide, step = np.linspace(-8, 8, 801, retstep=True)
    total = weight(wide, wide).sum() * step**2
    return lambda x, v: weight(x, v) / total


def marginal_error(found: np.ndarray, exact: np.ndarray, axes: tuple[np.ndarray, ...]) -> float:
    """The largest relative error of both marginals of (n1, n2), where they exceed 1e-6."""
    worst = 0.0
    for axis, nodes in enumerate(axes):
        ours, theirs = (pdf.sum(axis) * (nodes[1] - nodes[0]) for pdf in (found, exact))
        worst = max(worst, float(np.abs(ours[theirs > 1e-6] / theirs[theirs > 1e-6] - 1).max()))
    return worst
