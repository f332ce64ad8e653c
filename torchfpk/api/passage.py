"""First passage from Python. Reading one needs no torch, so the core is imported on use."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from torchfpk.api.wording import in_callers_words, with_callers_words
from torchfpk.errors import AccuracyWarning, InputError
from torchfpk.result.passage import Probabilities, to_dataset
from torchfpk.runtime.progress import Progress, silent
from torchfpk.validation import flag, positive, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchfpk.api.sharding import Shard
    from torchfpk.model import Model
    from torchfpk.settings import Settings

MAX_LEVELS = 1000


class Passage(Probabilities):
    """What `first_passage` returns, and `load` for a passage.nc."""

    def plot(self) -> "Figure":
        """A matplotlib figure of the probability against the time and against the level."""
        from torchfpk.output.passage import figure  # matplotlib is slow to import

        return figure(self)


@dataclass(frozen=True)
class Request:
    """The arguments that are first passage's own, checked."""

    of: Any
    levels: Any
    accuracy: float
    max_paths: int
    unless: Any = None
    mean_time: bool = False
    extrapolate: bool = True

    def __post_init__(self) -> None:
        if self.of is None or self.levels is None:
            raise InputError(
                "First passage needs a quantity and its levels, as in 'of=abs(x)' 'levels=[2,2.2]'."
            )
        from torchfpk.model import values

        given = np.asarray(self.levels) if isinstance(self.levels, xr.DataArray) else self.levels
        listed = given if values.is_list(given) else [given]
        levels = list(dict.fromkeys(values.numbers(listed, "levels", "numbers")))
        if len(levels) > MAX_LEVELS:
            raise InputError(f"There are {len(levels):,} levels. Give at most {MAX_LEVELS:,}.")
        object.__setattr__(self, "levels", levels)
        if isinstance(self.accuracy, bool) or not (
            isinstance(self.accuracy, int | float | np.floating) and 0 < self.accuracy < 1
        ):
            raise InputError(
                "accuracy is a relative standard error, such as 0.1 for 10%. It must be above 0 "
                f"and below 1, not {self.accuracy!r}."
            )
        positive(self, "accuracy")
        whole(self, "max_paths", 1, 10**13)
        flag(self, "mean_time")
        flag(self, "extrapolate")
        if self.mean_time and self.unless is not None:
            raise InputError(
                "mean_time is infinite if some paths never reach the level, as with unless. For "
                "the mean time until either happens, put both into `of`, as in max(x - 1, -1 - x) "
                "with the level 0."
            )


@in_callers_words
def first_passage(
    model: "Model | str",
    of: str,
    levels: float | Sequence[float],
    accuracy: float = 0.1,
    seed: int = 0,
    *,
    max_paths: int = 100_000_000,
    path_dt: float | None = None,
    device: str = "auto",
    dtype: str = "float32",
    backend: str = "auto",
    shard: "Shard" = False,
    progress: Progress = silent,
    sensitivities: Sequence[str] | None = None,
    unless: str | None = None,
    mean_time: bool = False,
    extrapolate: bool = True,
) -> Passage:
    """The probability that a quantity has reached each level, by each of the model's snapshots.

    No density is solved, so the model may have any number of states, and jumps. A path that
    escapes to infinity has reached every level. Each check that fails is an `AccuracyWarning`.

    Args:
        model: A `Model`, or the name of a bundled one.
        of: An expression in the states, the parameters and the time, such as "abs(x)". For a fall
            to a level, change the sign of both.
        levels: One level, or several.
        accuracy: The relative standard error wanted at the last snapshot, for every level.
        seed: The same seed gives the same result. Global random state is left alone.
        max_paths: Stop after about this many paths, with a warning and a wider interval.
        path_dt: The time step. By default it is cut until its bias is below half of `accuracy`.
        device: "auto", "cpu", "cuda" or "cuda:N".
        dtype: "float32" or "float64".
        backend: "auto", "torch" or "numba": the form in which the hot loops run on a CPU.
        shard: True or a process group, to divide the paths among its ranks.
        progress: Called with the name of a stage and the fraction of it that is done.
        sensitivities: Names in the model's `params`, for the `gradient` of the probabilities.
        unless: A condition, such as "x <= -1". A level counts only if it is reached before that
            has ever held.
        mean_time: Whether to find the mean time to reach each level too, however long it is.
        extrapolate: Whether a long run may follow from the tested rate of a short one.

    Raises:
        InputError: If the model or an argument cannot be used.
        EscapeError: If paths leave the domain of the equations often enough to matter.
        Interrupted: On Ctrl-C, once there is an estimate. Its `result` is the `Passage` so far.
    """
    from torchfpk.api import sharding
    from torchfpk.api.arguments import as_model
    from torchfpk.api.incomplete import Interrupted
    from torchfpk.settings import Settings, read_names

    model = as_model(model, names := read_names(sensitivities), levels=levels)
    request = Request(of, levels, accuracy, max_paths, unless, mean_time, extrapolate)
    chosen = {"seed": seed, "device": device, "dtype": dtype, "backend": backend}
    chosen |= {"sensitivities": names} if names else {}
    settings = Settings.from_dict(chosen | {"paths": {"dt": path_dt}})
    config = vars(request) | {key: getattr(settings, key) for key in chosen}
    config["paths"] = {"dt": settings.paths.dt}
    with sharding.shared(shard, model, config):
        passage = run(model, request, settings, progress, config)
    if passage.status == "interrupted":
        raise Interrupted(passage, [passage])
    for message in passage.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return passage


def run(
    model: "Model",
    request: Request,
    settings: "Settings",
    progress: Progress,
    config: Mapping[str, Any],
) -> Passage:
    """`config` is for the record. The caller reads `status` and `warnings`: neither is raised."""
    from torchfpk.accuracy.hidden import TAILS, resolved
    from torchfpk.expressions.trees import states_in
    from torchfpk.model.model import read_expression
    from torchfpk.model.variation import named_parameters, read_unless
    from torchfpk.pipeline import passage
    from torchfpk.pipeline.horizon import Question

    model = resolved(model, TAILS, request.mean_time)
    problem, quantity = model.problem, read_expression(model, request.of, "of")
    if not states_in(quantity):
        raise InputError(
            f"of is '{request.of}', which depends on no state, so it is the same on every path. "
            f"Use one of {', '.join(dict.fromkeys(problem.system.names))}."
        )
    levels, fields = np.array(request.levels), model.to_dict()
    parameters = named_parameters(model, settings.sensitivities, request.of, request.unless)
    question = Question(
        quantity,
        np.sort(levels),
        request.accuracy,
        request.max_paths,
        parameters,
        read_unless(model, request.unless),
        request.mean_time,
        request.extrapolate,
    )
    answer = passage.run(problem, question, settings, progress)
    dataset = to_dataset(answer, levels, problem.snapshots, fields, {**config, "model": fields})
    return Passage(with_callers_words(dataset))
