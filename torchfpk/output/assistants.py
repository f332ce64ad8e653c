"""Processes that draw the figures side by side.

Started before torch is imported, they have imported matplotlib on an idle core by the time they are
needed. They are fresh interpreters, since forking is unsafe with torch's threads and absent on
Windows. Nothing depends on them: the caller draws whatever they do not deliver.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from torchfpk.runtime.imports import lasting

_PROCESSES = 2


class Assistants:
    """A context that starts the processes, if they are wanted and there is a second core."""

    def __init__(self, wanted: bool) -> None:
        self._count = _PROCESSES if wanted and _cores() > 1 else 0
        self._processes: list[Any] = []

    def __enter__(self) -> "Assistants":
        with suppress(OSError):
            for _ in range(self._count):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                self._processes.append(process)
        return self

    def __exit__(self, *exception: object) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            with suppress(OSError), process:  # closes the pipes, and waits
                pass

    def draw(self, dataset: Any, kinds: Sequence[str]) -> dict[str, bytes]:
        """The PNG of each kind of figure that could be drawn from a result's dataset."""
        waiting, images = deque(kinds), {}

        def work(process: Any) -> None:
            with suppress(IndexError, OSError, EOFError, ValueError, pickle.PickleError):
                while True:
                    kind = waiting.pop()  # the slowest come last
                    pickle.dump((dataset, kind), process.stdin)
                    process.stdin.flush()
                    images[kind] = pickle.load(process.stdout)

        threads = [threading.Thread(target=work, args=[p], daemon=True) for p in self._processes]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        return images


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve() -> None:
    """Ends with any error, as when the pipe closes because the command has died."""
    requests, replies, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    with lasting():
        from torchfpk.output.figures import draw
        from torchfpk.result.quantities import Quantities

    while True:
        dataset, kind = pickle.load(requests)
        pickle.dump(draw(Quantities(dataset), kind).png(), replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
