"""Wall time per stage."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import torch

from torchfpk.device import synchronize

STAGES = ("setup", "paths", "tangents", "estimator", "solver", "checks", "reference")


class Stopwatch:
    """Adds up the time spent in each stage."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._seconds = dict.fromkeys(STAGES, 0.0)

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = perf_counter()
        try:
            yield
        finally:
            synchronize(self._device)
            self._seconds[stage] += perf_counter() - start

    def read(self) -> dict[str, float]:
        """The stages, and `total`, which leaves out the reference."""
        return {"total": sum(self._seconds.values()) - self._seconds["reference"], **self._seconds}
