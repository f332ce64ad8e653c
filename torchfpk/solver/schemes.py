"""Settings of the two solvers."""

from dataclasses import dataclass
from typing import ClassVar

from torchfpk.solver.integrators import INTEGRATORS
from torchfpk.solver.operator import FORMS
from torchfpk.solver.stencil import ORDERS
from torchfpk.validation import choice, flag, positive


@dataclass(frozen=True)
class _Scheme:
    order: int  # of the central differences
    integrator: str
    dt: float | None = None  # an upper bound on the step; None: the stability limit
    form: str = "matrix"  # how the stencils are applied; the forms agree to round-off

    def __post_init__(self) -> None:
        choice(self.order, "solver.order", ORDERS)
        choice(self.integrator, "solver.integrator", INTEGRATORS)
        positive(self, "solver.dt")
        choice(self.form, "solver.form", FORMS)


@dataclass(frozen=True)
class Plain(_Scheme):
    """`solver=plain`: the equation as the paper states it."""

    name: ClassVar[str] = "plain"
    order: int = 2
    integrator: str = "euler"


@dataclass(frozen=True)
class Regularized(_Scheme):
    """`solver=regularized`: the equation plus a term that makes it well-posed."""

    name: ClassVar[str] = "regularized"
    order: int = 10
    integrator: str = "stabilized"
    guide: bool = True  # under strong memory, also take the score from Stein's identity
    anchor: bool = True  # nudge the solution back if it strays significantly from the paths

    def __post_init__(self) -> None:
        super().__post_init__()
        flag(self, "solver.guide")
        flag(self, "solver.anchor")
