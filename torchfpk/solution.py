"""What the numerical core returns for one pair of states, as float64 arrays on the host.

Shapes: S snapshots, T dense times, R replicates, n1 x n2 grid nodes, m1 x m2 bins.
With one observed state, every 2 is a 1, n2 and m2 are absent, and the correlation is NaN.
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from torchfpk.grid import Grid

MOMENTS = ("mean", "std", "skewness", "kurtosis")
Status = Literal["complete", "diverged", "interrupted"]


@dataclass(frozen=True, eq=False)
class Moments:
    """Moments of the two states over time. A Gaussian has kurtosis 3."""

    times: np.ndarray  # (T,)
    values: np.ndarray  # (T, 2, 4), last axis in the order of MOMENTS
    correlation: np.ndarray  # (T,)


@dataclass(frozen=True, eq=False)
class Evolution:
    """One solve of the equation. An incomplete one holds the times that it reached."""

    times: np.ndarray  # (S,)
    pdf: np.ndarray  # (S, n1, n2); the sum times the cell area is the mass
    moments: Moments  # its times are the dense axis, which includes 0 and the snapshots
    marginals: tuple[np.ndarray, ...]  # (T, n1), (T, n2)
    mass: np.ndarray  # (T,)
    negative_mass: np.ndarray  # (T,), as a positive number
    outflow: np.ndarray  # (T,), net mass lost at the edges so far; mass + outflow is constant
    drift: np.ndarray  # (S, 2, n1, n2), a_i; NaN if no equation was solved, as is b
    diffusion: np.ndarray  # (S, 2, 2, n1, n2), b_ij without the regularisation
    status: Status = "complete"
    failure: str = ""  # when and why it stopped, and the setting to change
    frame_times: np.ndarray = field(default_factory=lambda: np.empty(0))  # (F,), for animation
    frames: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)))  # (F, n1, n2)
    # For Rice's formula: per axis of a pair, the integral of p times the positive part of the
    # other state, over that other state; (T, n1), (T, n2).
    upward: tuple[np.ndarray, ...] = ()
    # (T, 2, 2): for each state, the mass that has escaped to minus and to plus infinity.
    escaped: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Reference:
    """An independent answer: the exact Gaussian, or Monte Carlo."""

    kind: Literal["exact", "montecarlo"]
    samples: int  # 0 for exact
    pdf: np.ndarray  # (S, n1, n2); Monte Carlo: a histogram with a cell around each node
    cells: np.ndarray  # (S, 100, 100), the probability in equal cells that tile the box
    moments: Moments  # on times of its own


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Derivatives with respect to P parameters. Some come from each of G groups of paths."""

    names: tuple[str, ...]
    steps: np.ndarray  # (P,), of the differences
    pdf: np.ndarray  # (P, S, n1, n2)
    marginals: tuple[np.ndarray, ...]  # (G, P, T, n1), (G, P, T, n2)
    moments: np.ndarray  # (G, P, T, 2, 4)
    escaped: np.ndarray  # (G, P, T, 2, 2)
    sizes: np.ndarray  # (P, S), the integral of the absolute value of `pdf`
    errors: np.ndarray  # (P, S), the same for its error


@dataclass(frozen=True)
class Check:
    """One self-check. The message of a failed one is a warning that names the remedy."""

    name: str
    passed: bool
    value: float
    limit: float
    message: str


@dataclass(frozen=True, eq=False)
class Solution:
    """The density of one pair, with everything needed to judge it."""

    names: tuple[str, ...]
    grid: "Grid"  # which may be finer than the one that the run began with
    evolution: Evolution  # the mean over the replicates, if there are any
    path_moments: Moments  # of the sampled paths, on times of their own
    bin_edges: tuple[np.ndarray, ...]  # (m1 + 1,), (m2 + 1,)
    counts: np.ndarray  # (S, m1, m2), paths in each bin
    checks: tuple[Check, ...]
    statistics: dict[str, float | int | str]  # steps and sizes that the program chose
    replicates: tuple[Evolution, ...] = ()  # none, or R >= 2 complete solves on the same grid
    seconds: dict[str, float] = field(default_factory=dict)  # "total", and a key per stage
    reference: Reference | None = None
    errors: dict[str, list[float]] = field(default_factory=dict)  # measure -> one per snapshot
    estimated_errors: dict[str, list[float]] = field(default_factory=dict)  # the same, by audit
    displacements: tuple[int, ...] = ()  # the axes whose velocity is the other state
    # (S, axes, shares): the paths' own, where the grid is too coarse for a marginal; else NaN
    quantiles: np.ndarray | None = None
    suspicion: str = ""  # that the user's smoother may be at fault
    sensitivities: Sensitivities | None = None

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        return self.grid.axes

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.grid.periodic


def complete(solutions: list[Solution]) -> bool:
    return all(solution.evolution.status == "complete" for solution in solutions)


def interrupted(solution: Solution, when: str) -> Solution:
    """The same solution, marked as stopped by Ctrl-C."""
    evolution = replace(solution.evolution, status="interrupted", failure=f"Interrupted {when}.")
    return replace(solution, evolution=evolution)


def with_check(solution: Solution, check: Check) -> Solution:
    return replace(solution, checks=(*solution.checks, check))
