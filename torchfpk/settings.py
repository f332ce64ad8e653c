"""How a problem is solved: everything that is not the model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from torchfpk import estimators
from torchfpk.errors import InputError
from torchfpk.estimators import dlm
from torchfpk.estimators.base import EstimatorOptions
from torchfpk.runtime.backend import BACKENDS
from torchfpk.runtime.device import DTYPES, resolve_device
from torchfpk.solver.schemes import Plain, Regularized
from torchfpk.validation import build, choice, flag, positive, whole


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

    estimator: EstimatorOptions = field(default_factory=dlm.Options)
    solver: Regularized | Plain = field(default_factory=Regularized)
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

    def __post_init__(self) -> None:
        whole(self, "samples", 50, 10**9)
        whole(self, "replicates", 1, 1000)
        whole(self, "seed", 0, 2**63 - 1)
        object.__setattr__(self, "device", str(self.device))
        object.__setattr__(self, "dtype", str(self.dtype).removeprefix("torch."))
        choice(self.dtype, "dtype", DTYPES)
        choice(self.backend, "backend", BACKENDS)
        flag(self, "audit")
        positive(self, "tolerance")
        positive(self, "tail")
        resolve_device(self.device)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Settings from plain data. A group is a name, or a mapping of `name` and options."""
        values = dict(values)
        groups: dict[str, Mapping[str, type]] = {
            "estimator": estimators.available(),
            "solver": {kind.name: kind for kind in (Regularized, Plain)},
        }
        for key, kinds in groups.items():
            if key in values:
                options = _group(key, values[key])
                name = options.pop("name", getattr(cls(), key).name)
                choice(name, key, kinds)
                values[key] = build(kinds[name], options, f"{key}.")
        for key, kind in (("reference", ReferenceOptions), ("paths", PathOptions)):
            if key in values:
                values[key] = build(kind, _group(key, values[key]), f"{key}.")
        return build(cls, values)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `from_dict` turns back into these settings."""
        values = asdict(self)
        for key in ("estimator", "solver"):
            values[key] = {"name": getattr(self, key).name, **values[key]}
        return values


def _group(key: str, value: object) -> dict[str, Any]:
    if value is None:
        return {}
    if isinstance(value, str):
        return {"name": value}
    if isinstance(value, Mapping):
        return dict(value)
    raise InputError(f"{key} must be a name or a mapping of options, not {value!r}.")
