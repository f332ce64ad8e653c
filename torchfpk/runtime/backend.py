"""Whether the hot loops run as torch operations, or as kernels that numba compiles."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

BACKENDS = ("auto", "torch", "numba")

_CHOICE: ContextVar[tuple[str, dict[str, str]] | None] = ContextVar("backend", default=None)


@contextmanager
def using(name: str) -> Iterator[dict[str, str]]:
    """Choose for the duration, in this thread. The mapping gains the form that each loop ran in."""
    ran: dict[str, str] = {}
    token = _CHOICE.set((name, ran))
    try:
        yield ran
    finally:
        _CHOICE.reset(token)


def compiled(loop: str, possible: bool, repays: bool) -> bool:
    """Whether a loop is to run compiled. `repays` says that it would save more than it costs."""
    name, ran = _CHOICE.get() or ("auto", {})
    chosen = possible and (name == "numba" or (name == "auto" and repays))
    if chosen or loop not in ran:
        ran[loop] = "numba" if chosen else "torch"
    return chosen
