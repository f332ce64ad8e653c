"""Whether the hot loops run as torch operations, or as machine code from numba's LLVM."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchfpk.runtime import monitor

BACKENDS = ("auto", "torch", "numba")

_CHOICE: ContextVar[str] = ContextVar("backend", default="auto")


@contextmanager
def using(name: str) -> Iterator[None]:
    """Choose for the duration, in this thread."""
    token = _CHOICE.set(name)
    try:
        yield
    finally:
        _CHOICE.reset(token)


def compiled(loop: str, possible: bool, repays: bool) -> bool:
    """Whether a loop is to run compiled. `repays` says that it would save more than it costs."""
    name, ran = _CHOICE.get(), monitor.current().statistics
    chosen = possible and (name == "numba" or (name == "auto" and repays))
    if chosen or f"{loop}_backend" not in ran:
        ran[f"{loop}_backend"] = "numba" if chosen else "torch"
    return chosen
