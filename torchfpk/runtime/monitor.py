"""What a run tells of itself as it goes: its progress, its time per stage, and where each ran.

The stages report here as they would to a logger, so that their arguments are values alone.
Outside `watching`, what they report is dropped.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING

from torchfpk.runtime.progress import Progress, silent

if TYPE_CHECKING:  # settings are checked before torch is imported
    import torch

STAGES = ("setup", "paths", "tangents", "estimator", "solver", "checks", "audit", "reference")
"""The stages that every solve reports. Any other is reported if it ran."""


class Log:
    """The record of one run."""

    def __init__(self, progress: Progress = silent) -> None:
        self.progress = progress
        self.statistics: dict[str, float | int | str] = {}
        self.waits: dict[str, Callable[[], None]] = {}  # for each GPU that has been given work
        self.elapsed = defaultdict(float, dict.fromkeys(STAGES, 0.0))
        self.open_stages: list[str] = []

    @property
    def seconds(self) -> dict[str, float]:
        """The stages, and `total`, which leaves out the reference."""
        return {"total": sum(self.elapsed.values()) - self.elapsed["reference"], **self.elapsed}


_LOG: ContextVar[Log | None] = ContextVar("log", default=None)


def current() -> Log:
    return _LOG.get() or Log()


@contextmanager
def watching(progress: Progress = silent) -> Iterator[Log]:
    """Keep a log for the duration, in this thread."""
    log = Log(progress)
    token = _LOG.set(log)
    try:
        yield log
    finally:
        _LOG.reset(token)


def report(stage: str, fraction: float) -> None:
    """Say how much of a stage is done."""
    current().progress(stage, fraction)


def placed(stage: str, device: "torch.device") -> None:
    """Say on which device a stage runs."""
    from torch.cuda import synchronize

    current().statistics[f"{stage}_device"] = str(device)
    if device.type == "cuda":
        current().waits[str(device)] = partial(synchronize, device)


@contextmanager
def timed(stage: str) -> Iterator[None]:
    """Add to a stage's time, with the work that it queued. An inner stage's is taken out of it."""
    log, start = current(), perf_counter()
    log.open_stages.append(stage)
    try:
        yield
    finally:
        for wait in log.waits.values():
            wait()
        elapsed = perf_counter() - start
        log.elapsed[log.open_stages.pop()] += elapsed
        if log.open_stages:
            log.elapsed[log.open_stages[-1]] -= elapsed
