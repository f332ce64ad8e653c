"""How the commands take SIGTERM and Ctrl-C. The library itself installs no handler."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_REPEAT_SECONDS = 5.0


class _Interrupt:
    """Slurm signals torchrun and its ranks, and torchrun passes that on: the two count as one."""

    def __init__(self) -> None:
        self._ignore_until = time.monotonic()

    def __call__(self, number: int, frame: Any) -> None:
        if time.monotonic() >= self._ignore_until:
            self._ignore_until = time.monotonic() + _REPEAT_SECONDS
            raise KeyboardInterrupt


@contextmanager
def sigterm_as_ctrl_c() -> Iterator[None]:
    """SIGTERM raises KeyboardInterrupt for the duration."""
    nested = isinstance(signal.getsignal(signal.SIGTERM), _Interrupt)
    with _handling([] if nested else [signal.SIGTERM], _Interrupt()):
        yield


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Ctrl-C and SIGTERM take effect when the block has ended, so that it can save its work."""
    arrived: list[int] = []
    with _handling([signal.SIGINT, signal.SIGTERM], lambda number, frame: arrived.append(number)):
        yield
    if arrived:
        signal.raise_signal(arrived[0])


@contextmanager
def _handling(numbers: Sequence[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        numbers = []
    # None is a handler from outside Python, which could not be put back.
    numbers = [n for n in numbers if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
