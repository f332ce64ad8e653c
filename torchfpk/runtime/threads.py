"""Work shared among torch's threads.

After each of its operations, torch's OpenMP threads spin for milliseconds while they wait for the
next. Threads of our own would have to share the cores with them, so where libgomp's documented
entry is at hand the work goes to those very threads. They start at once, and torch runs an
operation that one of them calls on that thread alone. All of them are always called, since
libgomp ends those that a smaller team leaves out, and torch would have to start them again.
"""

import ctypes
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import count
from typing import Any

import torch

_ERRORS: ContextVar[list[BaseException] | None] = ContextVar("errors", default=None)  # of the team
_Member = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def spread(
    task: Callable[[range], object], size: int, least: int = 1, most: int | None = None
) -> None:
    """Run a task on parts of `range(size)`, in the caller's context and in no fixed order.

    A thread is used only for `least` of them or more, and takes up to `most` at a time. A task that
    spreads work of its own does that on its one thread. After an error or Ctrl-C on any thread, no
    more parts are begun, of that work either.
    """
    if outer := _ERRORS.get():
        raise CancelledError
    threads = max(min(torch.get_num_threads(), size // least), 1) if outer is None else 1
    length = max(min(most or size, -(-size // threads)), 1)
    parts = deque(range(first, min(first + length, size)) for first in range(0, size, length))
    if threads == 1:
        for part in parts:
            task(part)
        return
    context, errors = copy_context(), list[BaseException]()
    inference = torch.is_inference_mode_enabled()

    def work() -> None:
        _ERRORS.set(errors)
        with torch.inference_mode(inference), torch.no_grad():
            while not errors and (part := _next(parts)):
                task(part)

    def member() -> None:
        try:
            context.copy().run(work)
        except BaseException as error:
            errors.append(error)

    (_on_openmp if _openmp() else _on_new_threads)(member, threads)
    if errors:
        raise errors[0]


def together(routine: Any, address: int) -> None:
    """Run machine code on every thread that is at hand, if only this one. None needs the GIL."""
    if _ERRORS.get() is None and _openmp():
        _openmp().GOMP_parallel(routine, ctypes.c_void_p(address), torch.get_num_threads(), 0)
    else:
        routine(address)


def _next(parts: deque[range]) -> range | None:
    try:
        return parts.popleft()
    except IndexError:
        return None


@cache
def _openmp() -> Any:
    """torch's library, if libgomp's entry can be reached through it."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    library = ctypes.CDLL(torch._C.__file__)
    return library if hasattr(library, "GOMP_parallel") else None


def _on_openmp(member: Callable[[], None], threads: int) -> None:
    begin, end = _openmp().GOMP_parallel_start, _openmp().GOMP_parallel_end
    arrivals = count(1)
    entry = _Member(lambda _: member() if next(arrivals) < threads else None)
    try:  # Ctrl-C is seen when a call returns, and a team that has begun must be ended
        begin(entry, None, torch.get_num_threads())
        member()
    finally:
        end()


def _on_new_threads(member: Callable[[], None], threads: int) -> None:
    with ThreadPoolExecutor(threads - 1) as pool:
        for _ in range(threads - 1):
            pool.submit(member)
        member()
