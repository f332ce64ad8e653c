"""The parts of a model's equations, checked against each other and joined into a system."""

from collections.abc import Mapping, Sequence

from torchfpk.expressions.functions import JUMPS
from torchfpk.expressions.switches import find_switches
from torchfpk.model.circles import require_repetition
from torchfpk.model.coefficients import Coefficient, rows
from torchfpk.model.forcing.breakpoints import Breakpoints
from torchfpk.model.ito import stratonovich_drift
from torchfpk.model.noises import refuse_rough
from torchfpk.noise.base import Noise
from torchfpk.problem import Expressions, Interval, ItoForm, Mixture, System

_NO_TANGENT = (
    "The equation's memory term cannot see a jump, so its density would be wrong. Use "
    "solver=paths, which takes jumps, or a smooth form"
)


def make_system(
    names: tuple[str, ...],
    drift: Coefficient,
    sigma: Coefficient,
    noises: Sequence[Noise],
    calculus: str,
    circles: Mapping[str, Interval],
    start: Mixture,
    end: float,
) -> System:
    """The system in Stratonovich's form, for a run up to `end`."""
    by_row = rows(sigma.depends_on_state(start, end), len(noises))
    depends = [any(column) for column in zip(*by_row, strict=True)]
    refuse_rough(noises, depends)
    if circles:
        periods = {name: high - low for name, (low, high) in circles.items()}
        require_repetition(drift, periods, names, start, end)
        require_repetition(sigma, periods, names, start, end)
    pathwise = stratonovich_drift(drift, sigma, noises, depends) if calculus == "ito" else drift
    breakpoints = Breakpoints(drift, sigma, start)

    def with_drift(own: Coefficient, ito: ItoForm | None) -> System:
        trees = None
        if own.trees and sigma.trees:
            trees = Expressions(own.trees, tuple(rows(sigma.trees, len(noises))))
        return System(
            names,
            own.function,
            lambda t, y: rows(sigma.function(t, y), len(noises)),
            tuple(noises),
            start,
            trees,
            circles={names.index(name): circle for name, circle in circles.items()},
            jump=_jump(drift, sigma, own),
            breakpoints=breakpoints,
            switches=find_switches(drift.trees, own.trees) if drift.trees and own.trees else None,
            ito=ito,
        )

    varying = tuple(k for k, dependent in enumerate(depends) if dependent)
    ito = ItoForm(with_drift(drift, None), varying) if calculus == "ito" else None
    return with_drift(pathwise, ito)


def _jump(drift: Coefficient, sigma: Coefficient, pathwise: Coefficient) -> str:
    if found := drift.jump() or sigma.jump():
        field, function = found
        return (
            f"{field} jumps as the state changes. {_NO_TANGENT} with a small width eps: "
            f"{JUMPS[function]}."
        )
    if found := pathwise.jump():
        return (
            f"With calculus: ito, the kink in sigma makes {found[0]} jump as the state changes. "
            f"{_NO_TANGENT} of sigma, such as sqrt(x) for sqrt(max(x, 0))."
        )
    return ""
