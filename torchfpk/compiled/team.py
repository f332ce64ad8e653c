"""Threads that go through the phases of one compiled loop together.

A phase may last microseconds, so they wait by spinning. Each takes its own part of a phase, and
then any that is not yet begun. So none waits for a thread that is late, or that has no core.
"""

from collections.abc import Callable, Iterator

import numpy as np

from torchfpk.compiled import simd
from torchfpk.compiled.simd import Pointer, Value
from torchfpk.runtime import threads

_APART = 16  # words between two counters, which must not share a line of the cache


class Team:
    """The part of a program that shares out work. It declares the arguments of `on_threads`.

    The counters are of the parts done, of the threads come, and of each part's phases begun.
    """

    def __init__(self, program: simd.Program) -> None:
        self._program, self.parts = program, program.integer("parts")
        self._counters = program.array("counters", "i64")
        self._own = self._atomic("add", self._counters + 1, program.value(1, "i64"))
        program.leave(self._own >= self.parts)
        self._phase = simd.Register(program.value(0, "i64"))

    def phase(self) -> Iterator[Value]:
        """A loop over the parts that fall to this thread. It ends when every part is done."""
        program, phase, done = self._program, self._phase.get(), self._counters
        for turn in program.range(self._own, self._own + self.parts):
            part = turn.where(turn < self.parts, turn - self.parts)
            begun = self._atomic("max", self._counters + (part + 1) * _APART, phase + 1)
            with program.when(begun.eq(phase)):
                yield part
                self._atomic("add", done, program.value(1, "i64"))
        self._phase.set(phase + 1)
        load = f"load atomic i64, {done.address} acquire, align 8"
        program.wait(lambda: program.emit(load, "i64") >= (phase + 1) * self.parts)

    def _atomic(self, operation: str, counter: Pointer, value: Value) -> Value:
        """The counter's value before."""
        line = f"atomicrmw {operation} {counter.address}, {value} acq_rel"
        return self._program.emit(line, "i64")


def on_threads(function: simd.CompiledFunction, parts: int) -> Callable[..., None]:
    """A program that has a `Team`, with a thread for each part as far as there are any."""
    counters = np.zeros((1 + parts) * _APART, np.int64)
    bound = function.bind(counters=counters, parts=parts)
    shared = bound.through(threads.together) if parts > 1 else bound

    def run(**arguments: int) -> None:
        counters[:] = 0
        shared(**arguments)

    return run
