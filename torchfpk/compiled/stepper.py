"""`advance` of solver/integrators.py with the operator of solver/operator.py, for the CPU.

Fields are flat, with zeros between their rows and around them, so that each pass is one long loop
over vectors of nodes. The few entries by which a wall or a periodic axis differs from such zero
padding are added between the passes. One axis is a single row. Threads share the rows.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd, team
from torchfpk.compiled.simd import LANES, Pointer, Register, Value

_TERMS = ("x", "y", "xx", "xy", "yy", "sink")  # each named for its derivative
_ROW_TERMS = [_TERMS.index(name) for name in ("y", "yy", "sink")]  # those of one axis
_FIELDS = ("density", "acted_on", "stage", "first", "second", "change")
_NODES_PER_THREAD = 2000  # at the least, or the threads wait for longer than they gain

_Weights = tuple[tuple[float, ...], ...]  # of the two differences, from the centre outwards


class CompiledAdvance:
    """Called as `advance` is, with the terms' coefficients in place of the operator."""

    def __init__(
        self,
        weights: np.ndarray,
        missed: Sequence[np.ndarray],
        ratios: Sequence[float],
        tiny: float,
        like: Tensor,
    ) -> None:
        """`weights` (2, offsets) are those of the first and the second central difference.

        Per axis, `missed` (nodes, sources, 2) is what their matrices have beyond zero padding.
        `ratios` are the integrator's, and a density no larger than `tiny` is set to zero.
        """
        reach, (rows, columns) = weights.shape[1] // 2, (1, *like.shape)[-2:]
        width = LANES * -(-(columns + reach) // LANES)
        padded = like.new_zeros(len(_TERMS) + len(_FIELDS), rows + 2 * reach, width)
        inner = padded[:, reach:-reach, :columns]
        self._terms, fields = inner.tensor_split([len(_TERMS)])
        self._density, self._acted_on = fields[:2].view(2, *like.shape)
        self._ratios = np.array([*reversed(ratios), 1.0])
        self._factors = np.zeros(len(self._ratios), padded.numpy().dtype)
        ends: dict[str, object] = {}
        both = (np.zeros((1, 1, 2)), *missed)[-2:]
        for name, matrices, stride in zip("xy", both, (width, 1), strict=True):
            places = np.ascontiguousarray(np.argwhere(matrices.any(-1)), np.int64)
            ends |= {
                f"ends_{name}": len(places),
                f"places_{name}": places * stride,
                f"weights_{name}": matrices[matrices.any(-1)].astype(self._factors.dtype),
            }
        threads = min(torch.get_num_threads(), like.numel() // _NODES_PER_THREAD)
        parts = max(min(threads, rows // (2 * reach)), 1)
        outwards = tuple(map(tuple, weights[:, reach:].tolist()))
        kernel = _kernel(outwards, tiny, like.dtype).bind(
            **dict(zip((*_TERMS, *_FIELDS), inner, strict=True)),
            **ends,
            factors=self._factors,
            stages=len(self._factors),
            cuts=np.linspace(0, rows, parts + 1).round().astype(np.int64) * width,
            rows=rows,
            columns=columns,
            width=width,
        )
        self._run = team.on_threads(kernel, parts)

    def __call__(
        self, terms: Tensor, density: Tensor, dt: float, steps: int
    ) -> tuple[Tensor, Tensor]:
        if density.ndim == 2:
            self._terms.copy_(terms)
        else:
            self._terms[_ROW_TERMS, 0] = terms
        self._density.copy_(density)
        self._acted_on.zero_()
        self._factors[:] = dt * self._ratios
        # Ctrl-C is only seen between calls.
        burst = max(1, 2**24 // density.numel())
        for done in range(0, steps, burst):
            self._run(steps=min(burst, steps - done))
        return self._density.clone(), self._acted_on


def _difference(stencil: _Weights, derivative: int, at: Callable[[int], Value]) -> Value:
    """From a field at each offset."""
    centre, *weights = stencil[derivative - 1]
    pairs = [
        (at(k) - at(-k) if derivative == 1 else at(k) + at(-k)) * weight
        for k, weight in enumerate(weights, start=1)
        if weight
    ]
    return sum(pairs[1:], pairs[0] + at(0) * centre if centre else pairs[0])


class _SlidingProduct:
    """A coefficient times p along the rows. Neighbours come from registers, which is quicker."""

    def __init__(self, coefficient: Pointer, p: Pointer, start: Value) -> None:
        self._at = lambda node: coefficient[node] * p[node]
        self._before, self._here = Register(self._at(start - LANES)), Register(self._at(start))

    def slide(self, node: Value) -> Callable[[int], Value]:
        """The product at each offset from a vector of nodes. Call it for each vector in turn."""
        before, here, after = self._before.get(), self._here.get(), self._at(node + LANES)
        self._before.set(here)
        self._here.set(after)
        return lambda k: before.shifted(here, LANES + k) if k < 0 else here.shifted(after, k)


class _Writer:
    """L p is `change`, plus the first difference of `first` and the second of `second` along x."""

    def __init__(self, program: simd.Program, stencil: _Weights, tiny: float, kind: str) -> None:
        self._program, self._tiny, self._kind = program, tiny, kind
        self._difference = partial(_difference, stencil)
        self._vectors = {name: program.array(name, kind, LANES) for name in (*_TERMS, *_FIELDS)}
        self._rows, self._columns, self._width = map(program.integer, ("rows", "columns", "width"))
        self.entries = {name: program.integer(f"ends_{name}") for name in "xy"}

    def along_y(self, p: Pointer, start: Value, stop: Value) -> None:
        field = self._vectors
        sliding = [_SlidingProduct(field[name], p, start) for name in ("y", "xy", "yy")]
        for node in self._program.range(start, stop, LANES):
            y, xy, yy = (product.slide(node) for product in sliding)
            here = p[node]
            field["first"][node] = field["x"][node] * here + self._difference(1, xy)
            field["second"][node] = field["xx"][node] * here
            own = field["sink"][node] * here + self._difference(1, y)
            field["change"][node] = own + self._difference(2, yy)

    def ends(self, p: Pointer) -> None:
        program, p = self._program, p.single()
        field = {name: vectors.single() for name, vectors in self._vectors.items()}
        first, change = field["first"], field["change"]
        lines = {"y": (self._rows * self._width, self._width), "x": (self._columns, 1)}
        for name, (stop, across) in lines.items():
            places = program.array(f"places_{name}", "i64")
            weights = program.array(f"weights_{name}", self._kind)
            for entry in program.range(0, self.entries[name] * 2, 2):
                once, twice = weights[entry], weights[entry + 1]
                for line in program.range(0, stop, across):
                    node, source = places[entry] + line, places[entry + 1] + line
                    if name == "y":
                        first[node] += once * field["xy"][source] * p[source]
                        one, two = (field[term][source] * p[source] for term in ("y", "yy"))
                    else:
                        one, two = first[source], field["second"][source]
                    change[node] += once * one + twice * two

    def along_x(self, p: Pointer, start: Value, stop: Value, factor: Value, last: Value) -> None:
        """Finish L p, and take a stage with it. The last of a step goes to the density."""
        field, width = self._vectors, self._width
        for node in self._program.range(start, stop, LANES):
            first, second = field["first"] + node, field["second"] + node
            change = field["change"][node] + self._difference(1, lambda k: first[width * k])  # noqa: B023
            change += self._difference(2, lambda k: second[width * k])  # noqa: B023
            value = field["density"][node] + change * factor
            with self._program.when(last):
                field["acted_on"][node] += p[node] * factor
                field["density"][node] = value.where(~(value.abs() <= self._tiny), 0.0)
            with self._program.when(~last):
                field["stage"][node] = value

    def input(self, stage: Value) -> Pointer:
        return self._vectors["stage"].where(stage > 0, self._vectors["density"])


@cache
def _kernel(stencil: _Weights, tiny: float, dtype: torch.dtype) -> simd.CompiledFunction:
    program, kind = simd.Program(), simd.KINDS[dtype]
    writer, factors = _Writer(program, stencil, tiny, kind), program.array("factors", kind)
    stages, cuts = program.integer("stages"), program.array("cuts", "i64")
    threads = team.Team(program)
    for _ in program.range(0, program.integer("steps")):
        for stage in program.range(0, stages):
            p = writer.input(stage)
            for part in threads.phase():
                writer.along_y(p, cuts[part], cuts[part + 1])
            with program.when(writer.entries["x"] + writer.entries["y"] > 0):
                for part in threads.phase():
                    with program.when(part.eq(0)):
                        writer.ends(p)
            for part in threads.phase():
                writer.along_x(p, cuts[part], cuts[part + 1], factors[stage], stage.eq(stages - 1))
    return program.compile()
