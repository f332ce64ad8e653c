"""Wall time per stage."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import torch

from torchfpk.runtime.device import synchronize

STAGES = ("setup", "paths", "tangents", "estimator", "solver", "checks", "audit", "reference")
"""The stages that every run reports. Any other is reported if it ran."""


class Stopwatch:
    """Adds up the time spent in each stage. A stage inside another is taken out of the outer."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._seconds = defaultdict(float, dict.fromkeys(STAGES, 0.0))
        self._open: list[str] = []

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        self._open.append(stage)
        start = perf_counter()
        try:
            yield
        finally:
            synchronize(self._device)
            elapsed = perf_counter() - start
            self._seconds[self._open.pop()] += elapsed
            if self._open:
                self._seconds[self._open[-1]] -= elapsed

    def read(self) -> dict[str, float]:
        """The stages, and `total`, which leaves out the reference."""
        return {"total": sum(self._seconds.values()) - self._seconds["reference"], **self._seconds}
