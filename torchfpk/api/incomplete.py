"""The exceptions that carry what a run had reached."""

from typing import Any

from torchfpk.errors import TorchfpkError


class _Incomplete(BaseException):
    """A run that stopped early, with what it had reached.

    Attributes:
        result: The first result that is incomplete.
        results: The result of each pair that was begun.
    """

    def __init__(self, result: Any, results: list[Any]) -> None:
        super().__init__(result, results)
        self.result, self.results = result, results

    def __str__(self) -> str:
        return f"{self.result.failure} What was reached is in this exception's `result`."


class DivergenceError(_Incomplete, TorchfpkError):
    """The solver diverged. `result` holds the snapshots before that; `results` one per pair."""


class Interrupted(_Incomplete, KeyboardInterrupt):
    """Ctrl-C stopped the solver. `result` holds the snapshots so far; `results` one per pair."""
