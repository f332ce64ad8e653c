"""Sample paths from Python. The core is imported on use, so that `load` starts quickly."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfpk import limits
from torchfpk.api.wording import in_callers_words, with_callers_words
from torchfpk.errors import AccuracyWarning, InputError
from torchfpk.result.paths import StoredPaths, header
from torchfpk.runtime.progress import Progress, silent
from torchfpk.validation import flag, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike
    from torch import Tensor

    from torchfpk.model import Model
    from torchfpk.settings import Settings

_EARLIEST = 1e-30  # of the last time


class Paths(StoredPaths):
    """What `simulate` returns, and `load` for a paths.nc."""

    def plot(self) -> "Figure":
        """A matplotlib figure of a few paths of each state, over the range of them all."""
        from torchfpk.output.paths import figure  # matplotlib is slow to import

        return figure(self)


@dataclass(frozen=True)
class PathRequest:
    """The arguments that are the paths' own, checked."""

    samples: int
    times: Any
    tangents: bool

    def __post_init__(self) -> None:
        whole(self, "samples", 1, 10**13)
        flag(self, "tangents")
        if self.times is not None:
            object.__setattr__(self, "times", _read_times(self.times))


@in_callers_words
def simulate(
    model: "Model | str",
    samples: int = 1000,
    times: "ArrayLike | Tensor | None" = None,
    seed: int = 0,
    tangents: bool = False,
    *,
    path_dt: float | None = None,
    device: str = "auto",
    dtype: str = "float32",
    backend: str = "auto",
    progress: Progress = silent,
) -> Paths:
    """Independent paths of a model, with the noise that drove them, as tensors on the device.

    Paths that escape or leave the domain of the equations are counted in an `AccuracyWarning`, and
    marked in `lost`. Autograd reaches every tensor in the model that requires a gradient: its
    parameters, and the weights of a module in a callable.

    Args:
        model: A `Model`, or the name of a bundled one.
        samples: The number of paths. More of them leave the first ones as they were.
        times: Any times from 0 on, in any order, also beyond the model's last snapshot. By
            default 0, the snapshots, and the steps between them.
        seed: The same seed gives the same paths. Global random state is left alone.
        tangents: Whether to return D of docs/method.md too.
        path_dt: The longest time step. By default it is cut until its measured bias is small.
        device: "auto", "cpu", "cuda" or "cuda:N".
        dtype: "float32" or "float64". A model that float32 cannot carry gets float64.
        backend: "auto", "torch" or "numba": the form in which the hot loops run on a CPU.
        progress: Called with the name of a stage and the fraction of it that is done.

    Raises:
        InputError: If the model or an argument cannot be used, or the paths would not fit.
        EscapeError: If most paths are lost.
    """
    from torchfpk.api.arguments import as_model
    from torchfpk.settings import Settings

    model, request = (
        as_model(model, answered=None, times=times),
        PathRequest(samples, times, tangents),
    )
    chosen = {"seed": seed, "device": device, "dtype": dtype, "backend": backend}
    settings = Settings.from_dict(chosen | {"paths": {"dt": path_dt}})
    config = vars(request) | {key: getattr(settings, key) for key in chosen}
    paths = run(model, request, settings, progress, config | {"paths": {"dt": settings.paths.dt}})
    for message in paths.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return paths


def run(
    model: "Model",
    request: PathRequest,
    settings: "Settings",
    progress: Progress,
    config: Mapping[str, Any],
) -> Paths:
    """`config` is for the record. The caller reads `warnings`: they are not raised."""
    from torchfpk.accuracy.hidden import resolved
    from torchfpk.model.equations import mentioned, moving
    from torchfpk.model.model import tracked_params
    from torchfpk.model.variation import lasting, tensor_parameters
    from torchfpk.pipeline import simulation

    fields, times = model.to_dict(), request.times
    if times is not None and times.max() > model.problem.snapshots[-1]:
        model = lasting(model, float(times.max()), "times")
    model = resolved(model)
    used = mentioned(list(fields.get("quantities", {}).values()))
    # Copies, since a quantity is worked out when it is asked for, and an optimiser may step first.
    params = {key: p.clone().reshape(()) for key, p in tracked_params(model).items() if key in used}
    still = params.keys() - moving(fields)
    tracked = [(held, own) for held, own in tensor_parameters(model) if own[0].name not in still]
    order = simulation.Order(request.samples, times, request.tangents, tracked)
    found = simulation.run(model.problem, order, settings, progress)
    config = {**config, "model": fields, "times": None if times is None else "as in `time`"}
    described = with_callers_words(header(found, fields, config))
    return Paths(described, found.states, found.noise, found.tangents, found.lost, params)


def _read_times(given: Any) -> np.ndarray:
    try:
        times = np.atleast_1d(given.tolist() if hasattr(given, "tolist") else given)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.dtype.kind not in "iuf" or times.ndim > 1 or not len(times):
        raise InputError(
            f"times must be a number or a list of numbers, such as [0.5, 1, 2], not {given!r:.60}."
        )
    if len(times) > limits.PATH_STEPS:
        raise InputError(f"There are {len(times):,} times. Give at most {limits.PATH_STEPS:,}.")
    times = times + 0.0
    if len(wrong := times[~(np.isfinite(times) & (times >= 0))]):
        raise InputError(f"times has {wrong[0]:g}. A run starts at 0: give finite times from then.")
    if len(early := times[(times > 0) & (times < _EARLIEST * times.max())]):
        raise InputError(f"times has {early[0]:g}, which is too early to resolve. Write 0 for it.")
    return times.astype(float)
