"""What the numerical core is given: a system, and what is wanted of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.switches import Switches

if TYPE_CHECKING:
    from torch import Tensor

    from torchfpk.noise.base import Noise

Entry: TypeAlias = Union["Tensor", float]
"""One component of the drift or of sigma. A plain float is a constant, and 0.0 costs nothing."""

Drift = Callable[["Tensor", Sequence["Tensor"]], Sequence[Entry]]
Sigma = Callable[["Tensor", Sequence["Tensor"]], Sequence[Sequence[Entry]]]
Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of Gaussians in float64. A covariance may be singular, or zero."""

    weights: np.ndarray  # (components,), sums to one
    means: np.ndarray  # (components, states)
    covariances: np.ndarray  # (components, states, states)


@dataclass(frozen=True)
class Expressions:
    """The parsed trees that a system's two functions evaluate."""

    drift: tuple[Sum, ...]
    sigma: tuple[tuple[Sum, ...], ...]


def _no_breakpoints(end: float, dt: float) -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class System:
    """dY = drift(t, Y) dt + sigma(t, Y) dB, read pathwise.

    Both functions take the time and one tensor per state. These broadcast against each other,
    and the functions act element by element. `drift` returns an entry per state, `sigma` a row
    per state with an entry per noise. Entries need only broadcast to the states' shape.
    The time should be in float64; the entries have the states' type.

    `breakpoints(end, dt)` gives the sorted times in (0, end) that an integrator with steps of dt
    must also land on, for the trapezoid rule to resolve whatever depends on time. A jump lies
    between two of them that are a hair apart, so neither side of it is ever in doubt.
    """

    names: tuple[str, ...]
    drift: Drift
    sigma: Sigma
    noises: tuple[Noise, ...]  # one per column of sigma
    initial: Mixture
    expressions: Expressions | None = None  # None if the drift or sigma is a callable
    circles: Mapping[int, Interval] = field(default_factory=dict)  # one period of a periodic state
    jump: str = ""  # why there is no tangent, if the drift or sigma jumps as the state changes
    breakpoints: Callable[[float, float], np.ndarray] = _no_breakpoints
    switches: Switches | None = None  # if a drift that is text jumps as the state changes
    ito: ItoForm | None = None  # if the model was written in Ito's calculus
    origin: System | None = None  # of a `Variant`: it shares the origin's normals and moves
    quantities: Mapping[str, Sum] = field(default_factory=dict)  # those that some view observes
    hidden: HiddenStates | None = None  # if the drift was written with terms in the past

    @property
    def size(self) -> int:
        """The number of the model's own states, which come first."""
        return self.hidden.lift.shape[1] if self.hidden else len(self.names)

    @property
    def labels(self) -> tuple[str, ...]:
        """All that can be observed, as a `View` numbers it: the states, then the quantities."""
        return (*self.names, *self.quantities)


@dataclass(frozen=True, eq=False)
class HiddenStates:
    """The linear states that stand for a system's fractional derivatives and delays."""

    lift: np.ndarray  # (states, own states): all the states at the start, from the model's own
    horizon: float  # up to which they do
    order: float  # the least of a derivative, as which power of time the start fades; or infinity
    error: float | None  # in L1, once it has been measured


@dataclass(frozen=True, eq=False)
class ItoForm:
    """The same process with Ito's drift."""

    system: System
    noises: tuple[int, ...]  # whose columns of sigma depend on the state; all are white


@dataclass(frozen=True, eq=False)
class Variant:
    """A system at another value of one parameter, with the quantity that is asked about."""

    system: System
    quantity: Sum | None = None
    unless: Sum | None = None  # a path ends once this has reached zero


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number of the model. `at` raises InputError for a value that the model cannot take."""

    name: str
    value: float
    at: Callable[[float], Variant]


@dataclass(frozen=True)
class View:
    """One state or quantity, or a pair, whose density is wanted. None is found from the paths."""

    observed: tuple[int, ...]
    bounds: tuple[Interval | None, ...] = ()  # one per observed state
    points: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if not self.bounds:
            object.__setattr__(self, "bounds", (None,) * len(self.observed))


@dataclass(frozen=True, eq=False)
class Problem:
    """A system, the pairs to solve for from one set of paths, and the times to keep."""

    system: System
    views: tuple[View, ...]  # none if the model has many states, and observes none
    snapshots: tuple[float, ...]  # increasing and distinct; the last is positive

    def require_views(self) -> None:
        """Refuse to look for a density without knowing of what."""
        if not self.views:
            names = self.system.names[: self.system.size]
            raise InputError(
                f"The model has {len(names)} states. Name the one or two whose density is wanted, "
                f"as in observe: [{', '.join(names[:2])}]."
            )
