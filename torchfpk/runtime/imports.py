"""Importing large libraries quickly, in a process that is a command's own."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting() -> Iterator[None]:
    """Keep what is made in the block from the garbage collector, then and for good.

    Imports make a million objects that live to the end. Python would search them for garbage
    again and again as they grow, and once more at exit: a quarter of a default run.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
