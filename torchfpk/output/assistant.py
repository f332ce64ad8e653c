"""A second process that draws some of the figures, on a core that would be idle.

Started before torch is imported, it has imported matplotlib by the time it is needed. It is a
fresh interpreter, since forking is unsafe with torch's threads and absent on Windows. Nothing
depends on it: the caller draws whatever it does not deliver.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

Assistant = Callable[[Any, str], bytes | None]
"""The PNG of one kind of figure, given a result's dataset. None if it was not drawn."""


@contextmanager
def assistant(wanted: bool) -> Iterator[Assistant | None]:
    """The process, for the duration. None if there is no second core for it."""
    process = None
    if wanted and _cores() > 1:
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
    if process is None:
        yield None
        return
    requests: Any = process.stdin
    replies: Any = process.stdout

    def draw(dataset: Any, kind: str) -> bytes | None:
        try:
            pickle.dump((dataset, kind), requests)
            requests.flush()
            return pickle.load(replies)
        except (OSError, EOFError, ValueError, pickle.PickleError):
            return None

    try:
        yield draw
    finally:
        process.kill()
        process.wait()
        replies.close()
        with suppress(OSError):
            requests.close()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve() -> None:
    """Ends with any error, as when the pipe closes because the command has died."""
    requests, replies, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    gc.disable()
    from torchfpk.output.figures import draw
    from torchfpk.result.quantities import Quantities

    gc.freeze()
    gc.enable()
    while True:
        dataset, kind = pickle.load(requests)
        pickle.dump(draw(Quantities(dataset), kind).png(), replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
