"""What a run tells of itself as it goes: its progress, its time per stage, and where each ran.

The stages report here as they would to a logger, so that their arguments are values alone.
Outside `watching`, what they report is dropped.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

import torch

from torchfpk.runtime.progress import Progress, silent

STAGES = ("setup", "paths", "tangents", "estimator", "solver", "checks", "audit", "reference")
"""The stages that every solve reports. Any other is reported if it ran."""


class Log:
    """The record of one run."""

    def __init__(self, progress: Progress = silent) -> None:
        self.progress = progress
        self.statistics: dict[str, float | int | str] = {}
        self.gpus: set[torch.device] = set()  # that have been given work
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


def placed(stage: str, device: torch.device) -> None:
    """Say on which device a stage runs."""
    current().statistics[f"{stage}_device"] = str(device)
    if device.type == "cuda":
        current().gpus.add(device)


@contextmanager
def timed(stage: str) -> Iterator[None]:
    """Add to a stage's time, with the work that it queued. An inner stage's is taken out of it."""
    log, start = current(), perf_counter()
    log.open_stages.append(stage)
    try:
        yield
    finally:
        for device in log.gpus:
            torch.cuda.synchronize(device)
        elapsed = perf_counter() - start
        log.elapsed[log.open_stages.pop()] += elapsed
        if log.open_stages:
            log.elapsed[log.open_stages[-1]] -= elapsed
