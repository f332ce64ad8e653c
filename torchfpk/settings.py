"""How a problem is solved: everything that is not the model."""

import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torchfpk.errors import InputError
from torchfpk.runtime.backend import BACKENDS
from torchfpk.validation import build, choice, flag, positive, whole

# The groups bring in torch. They are imported late, so that a plain mistake is refused at once.
if TYPE_CHECKING:
    from torchfpk.estimators.base import EstimatorOptions
    from torchfpk.solver.schemes import Plain, Regularized

_DEEPEST_TAIL = 1e-16


@dataclass(frozen=True)
class NoEquation:
    """`solver=paths`: no equation, but a smooth density from `samples` plain paths."""

    name: ClassVar[str] = "paths"


def _chosen(key: str, value: object = None) -> Any:
    """The options of an estimator or a solver. Without a name, it is the default one."""
    from torchfpk import estimators
    from torchfpk.estimators.regressor import RegressorOptions, is_regressor
    from torchfpk.solver.schemes import Plain, Regularized

    solvers = {"regularized": Regularized, "plain": Plain, "paths": NoEquation}
    kinds = solvers if key == "solver" else estimators.available()
    if key == "estimator" and is_regressor(value):
        return RegressorOptions(value)
    if is_dataclass(value) and hasattr(type(value), "name"):
        return value
    if key == "estimator" and not isinstance(value, str | Mapping | None):
        raise InputError(
            "estimator must be a name, a mapping of options, or an object with fit and predict, "
            f'not {type(value).__name__}. A network goes in {{"name": "neural", "network": ...}}.'
        )
    options = _group(key, value)
    name = options.pop("name", "regularized" if key == "solver" else "dlm")
    choice(name, key, kinds)
    return build(kinds[name], options, f"{key}.")


@dataclass(frozen=True)
class PathOptions:
    """How the paths are sampled."""

    dt: float | None = None  # an upper bound on the step; None: from the system's time scale
    balanced: bool = True  # spread the random draws evenly; each path stays exactly Gaussian
    shorten: bool = True  # hold the rare enormous tangent to a ceiling, and report it

    def __post_init__(self) -> None:
        positive(self, "paths.dt")
        flag(self, "paths.balanced")
        flag(self, "paths.shorten")


@dataclass(frozen=True)
class ReferenceOptions:
    """The independent answer to compare with. `samples` and `dt` are Monte Carlo's."""

    name: str = "none"
    samples: int = 1_000_000
    dt: float | None = None

    def __post_init__(self) -> None:
        choice(self.name, "reference", ("none", "exact", "montecarlo"))
        whole(self, "reference.samples", 100, 10**10)
        positive(self, "reference.dt")


@dataclass(frozen=True)
class Settings:
    """A validated set of settings. docs/settings.md describes each."""

    estimator: "EstimatorOptions" = None  # type: ignore[assignment]
    solver: "Regularized | Plain | NoEquation" = None  # type: ignore[assignment]
    reference: ReferenceOptions = field(default_factory=ReferenceOptions)
    paths: PathOptions = field(default_factory=PathOptions)
    samples: int = 2000
    replicates: int = 1
    seed: int = 0
    device: str = "auto"
    dtype: str = "float32"
    backend: str = "auto"
    audit: bool = True
    tolerance: float | None = None
    tail: float | None = None
    sensitivities: tuple[str, ...] = ()
    stationary: bool = False

    def __post_init__(self) -> None:
        whole(self, "samples", 50, 10**9)
        whole(self, "replicates", 1, 1000)
        whole(self, "seed", 0, 2**63 - 1)
        object.__setattr__(self, "device", str(self.device))
        object.__setattr__(self, "dtype", str(self.dtype).removeprefix("torch."))
        choice(self.dtype, "dtype", ("float32", "float64"))
        choice(self.backend, "backend", BACKENDS)
        flag(self, "audit")
        flag(self, "stationary")
        positive(self, "tolerance")
        positive(self, "tail")
        object.__setattr__(self, "sensitivities", read_names(self.sensitivities))
        if self.tolerance and self.tolerance >= 1:
            raise InputError(
                f"tolerance is an L1 error below 1, not {self.tolerance:g}. For 1%, write 0.01."
            )
        if self.tail and not _DEEPEST_TAIL <= self.tail <= 0.1:
            raise InputError(
                f"tail is a probability from {_DEEPEST_TAIL:g} to 0.1, not {self.tail:g}."
            )
        for key in ("estimator", "solver"):
            object.__setattr__(self, key, _chosen(key, getattr(self, key)))
        from torchfpk.runtime.device import resolve_device

        resolve_device(self.device)

    @property
    def scheme(self) -> "Regularized | Plain":
        """The options of the equation's solver, where there is an equation."""
        assert not isinstance(self.solver, NoEquation)
        return self.solver

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Settings from plain data. A group is a name, or a mapping of `name` and options."""
        values = dict(values)
        for key, kind in (("reference", ReferenceOptions), ("paths", PathOptions)):
            if key in values:
                values[key] = build(kind, _group(key, values[key]), f"{key}.")
        return build(cls, values)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for the record. Any other object, such as a module, is only described."""
        values = _plain(self)
        for key in ("estimator", "solver"):
            values[key] = {"name": getattr(self, key).name, **values[key]}
        return values


def read_names(given: Any) -> tuple[str, ...]:
    """The parameters of `sensitivities`, from one name or several."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, Collection) and all(isinstance(name, str) for name in names)):
        raise InputError(
            f"sensitivities must be a list of the names of parameters, not {given!r:.60}."
        )
    return tuple(dict.fromkeys(unicodedata.normalize("NFC", name.strip()) for name in names))


def _plain(value: Any) -> Any:
    from torchfpk.estimators.foreign import describe
    from torchfpk.estimators.regressor import is_regressor

    if callable(value) or is_regressor(value):
        return describe(value)
    if is_dataclass(value):
        return {each.name: _plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else describe(value)


def _group(key: str, value: object) -> dict[str, Any]:
    if value is None:
        return {}
    if isinstance(value, str):
        return {"name": value}
    if isinstance(value, Mapping):
        return dict(value)
    raise InputError(f"{key} must be a name or a mapping of options, not {value!r}.")
