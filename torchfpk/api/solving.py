"""Solving a model from Python."""

import warnings
from collections.abc import Mapping, Sequence
from inspect import signature
from numbers import Integral
from typing import Any

from torchfpk import pipeline
from torchfpk.api.arguments import as_model
from torchfpk.api.incomplete import DivergenceError, Interrupted
from torchfpk.api.result import Result
from torchfpk.api.sharding import Shard, shared
from torchfpk.api.wording import in_callers_words, with_callers_words
from torchfpk.errors import AccuracyWarning, InputError
from torchfpk.estimators.fault import faults_as_input_errors
from torchfpk.estimators.regressor import Regressor
from torchfpk.model import Model
from torchfpk.model.variation import named_parameters
from torchfpk.pipeline.sequence import for_solving
from torchfpk.result.layout import to_dataset
from torchfpk.runtime.progress import Progress, silent
from torchfpk.settings import Settings, read_names

Choice = str | Mapping[str, Any]
"""A name, or a mapping with "name" and the options."""

_MAX_FRAMES = 1000


@faults_as_input_errors()
@in_callers_words
def solve(
    model: Model | str,
    *,
    estimator: Choice | Regressor = "dlm",
    solver: Choice = "regularized",
    samples: int = 2000,
    points: int | Sequence[int] | None = None,
    reference: Choice = "none",
    replicates: int = 1,
    seed: int = 0,
    device: str = "auto",
    dtype: str = "float32",
    path_dt: float | None = None,
    balanced: bool = True,
    shorten: bool = True,
    frames: int = 0,
    progress: Progress = silent,
    audit: bool = True,
    tolerance: float | None = None,
    tail: float | None = None,
    backend: str = "auto",
    shard: Shard = False,
    sensitivities: Sequence[str] | None = None,
    stationary: bool = False,
) -> Result:
    """The transient joint density of a model's pair of states.

    Each self-check that fails is issued as an `AccuracyWarning`.

    Args:
        model: A `Model`, or the name of a bundled one.
        estimator: "dlm" or "neural". This, `solver` and `reference` also take a mapping with
            "name" and options, such as `{"name": "montecarlo", "samples": 100_000}`.
            For a smoother of your own, give an object with `fit(X, y)` and `predict(X)`, or
            `{"name": "neural", "network": lambda inputs, outputs: MyNet(inputs, outputs)}`.
        solver: "regularized", "plain" for the equation as the paper states it, or "paths" for
            a smooth density from plain paths, with no equation.
        samples: The paths that the coefficients are estimated from, in each replicate.
        points: Grid nodes per axis, as one number or two. By default the model's.
        reference: "none", "exact" (linear models) or "montecarlo".
        replicates: Independent sets of paths. Two or more give their mean, and bands.
        seed: The same seed gives the same paths. Global random state is left alone.
        device: "auto", "cpu", "cuda" or "cuda:N".
        dtype: "float32" or "float64".
        path_dt: The time step of the paths. By default the program chooses it.
        balanced: Spread the random draws evenly. Each path's noise stays exactly Gaussian.
        shorten: Put a ceiling on the tangents of single paths.
        frames: Keep up to this many more densities, spread over the run, for an animation.
        progress: Called with the name of a stage and the fraction of it that is done.
        audit: Measure the error against independent plain paths, into `estimated_errors`.
        tolerance: Work until the L1 error is at most this at every snapshot.
        tail: Work until both marginals' exceedance probabilities are right to 25% down to this.
        backend: "auto", "torch" or "numba": the form in which the hot loops run on a CPU.
        shard: Divide the paths among the ranks of torch.distributed's default group (True), or
            of the group given. Each of them must make the same call, and gets the whole result.
            With False the process works alone, whatever groups it is in.
        sensitivities: Names in the model's `params`. The result then takes each as `wrt=`, and
            gives a derivative in place of a value.
        stationary: In place of the model's snapshots, take one at a time by which the start is
            forgotten. The check "stationary" says how far the law has settled.

    Raises:
        InputError: If the model or a setting cannot be used, a smoother of your own fails, or a
            stationary law is asked of a system that has none.
        EscapeError: If sampled paths escape to infinity.
        DivergenceError: If the solver diverges. It carries the partial result.
        Interrupted: On Ctrl-C while the solver steps. It carries the partial result.
    """
    return _results(single=True, **locals())[0]


@faults_as_input_errors()
@in_callers_words
def solve_pairs(model: Model | str, **settings: Any) -> list[Result]:
    """As `solve`, with a result for each pair in the model's `observe`, from the same paths."""
    arguments = signature(solve).bind(model, **settings)
    arguments.apply_defaults()
    return _results(single=False, **arguments.arguments)


# The inner wrapper rewords messages for the keywords in its own signature.
for _wrapper in (solve_pairs, solve_pairs.__wrapped__):  # type: ignore[attr-defined]
    _wrapper.__signature__ = signature(solve).replace(return_annotation=list[Result])  # type: ignore[union-attr]


def _results(
    single: bool,
    model: Model | str,
    points: int | Sequence[int] | None,
    path_dt: float | None,
    balanced: bool,
    shorten: bool,
    frames: int,
    progress: Progress,
    shard: Shard,
    **others: Any,
) -> list[Result]:
    model = as_model(model, read_names(others["sensitivities"]), stacklevel=7)
    model = model if points is None else model.replace(points=points)
    if single and len(model.problem.views) > 1:
        raise InputError(
            f"The model observes {len(model.problem.views)} pairs, and solve returns one result. "
            "Call solve_pairs, or choose one pair with model.replace(observe=...)."
        )
    paths = {"dt": path_dt, "balanced": balanced, "shorten": shorten}
    settings = Settings.from_dict(others | {"paths": paths})
    return _vouch(run(model, settings, progress, frames, shard))


def run(
    model: Model,
    settings: Settings,
    progress: Progress = silent,
    frames: int = 0,
    shard: Shard = False,
) -> list[Result]:
    """A result per pair. The caller reads `status` and `warnings`: neither is raised here."""
    if not isinstance(frames, Integral) or not 0 <= frames <= _MAX_FRAMES or frames is True:
        raise InputError(f"frames must be a whole number from 0 to {_MAX_FRAMES}, not {frames!r}.")
    model = for_solving(model, settings)
    fields, parameters = model.to_dict(), named_parameters(model, settings.sensitivities)
    config = {"model": fields, **settings.to_dict()}
    with shared(shard, model, settings.to_dict() | {"frames": int(frames)}):
        solutions = pipeline.run(model.problem, settings, progress, int(frames), parameters)
    return [Result(with_callers_words(to_dataset(each, fields, config))) for each in solutions]


def _vouch(results: list[Result]) -> list[Result]:
    """Raise for a run that is incomplete, and warn of each check that failed."""
    for status, error in (("interrupted", Interrupted), ("diverged", DivergenceError)):
        for result in results:
            if result.status == status:
                raise error(result, results)
    for result in results:
        pair = f"({', '.join(result.names)}): " if len(results) > 1 else ""
        for message in result.warnings:
            warnings.warn(pair + message, AccuracyWarning, stacklevel=6)
    return results
