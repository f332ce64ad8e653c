"""The loops of estimators/network.py and estimators/training.py, for the CPU."""

from collections.abc import Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from torchfpk.compiled import elementary, simd
from torchfpk.compiled.products import product, row_products, rows_apart, scaled, silu
from torchfpk.compiled.simd import LANES, Register, Value

_WINDOW = 8  # totals that a search compares at once


class CompiledActivations:
    """Used as `Activations` is. The next pass overwrites the outputs."""

    def __init__(
        self, layers: Sequence[Tensor], columns: int, gradient: Sequence[Tensor] = ()
    ) -> None:
        self._layers, self._gradient, like = layers, gradient, layers[0]
        whole = LANES * -(-columns // LANES)
        self._values = [rows_apart(like, each.shape[1], whole).fill_(1) for each in layers]
        self._slopes = [rows_apart(like, len(each), whole) for each in layers]
        self._forward = [
            product(layer, before, after[:-1], silu, slopes)
            for layer, before, after, slopes in zip(
                layers, self._values, self._values[1:], self._slopes, strict=False
            )
        ]
        outputs = rows_apart(like, len(layers[-1]), whole)
        self._forward.append(product(layers[-1], self._values[-1], outputs))
        self._inputs, self._outputs, self._last = (
            each[:, :columns] for each in (self._values[0], outputs, self._slopes[-1].zero_())
        )

    def forward(self, inputs: Tensor) -> Tensor:
        self._inputs.copy_(inputs)
        for step in self._forward:
            step()
        return self._outputs

    def backward(self, slopes: Tensor) -> None:
        self._last.copy_(slopes)
        for step in self._backward:
            step()

    @cached_property
    def _backward(self) -> list[simd.CompiledFunction]:
        steps, slopes = [], self._slopes[-1]
        spare = [rows_apart(slopes, max(map(len, self._layers)), slopes.shape[1]) for _ in (0, 1)]
        for depth in reversed(range(len(self._layers))):
            steps.append(row_products(slopes, self._values[depth], self._gradient[depth]))
            if depth:
                own = self._slopes[depth - 1]
                earlier = spare[depth % 2][: len(own)]
                steps.append(product(self._layers[depth][:, :-1].T, slopes, earlier, scaled, own))
                slopes = earlier
        return steps


def draw_rows(rows: Tensor, totals: Tensor, places: Tensor, batches: int) -> Tensor:
    """For each place, the first row whose total reaches it, as columns (batches, fields, size).

    The places are dealt to the batches in turn. They and the totals ascend, in float64.
    """
    rows, size = rows.contiguous(), len(places) // batches
    found = rows.new_empty(batches, rows.shape[1], size)
    _draw_rows(rows.dtype)(
        rows=rows,
        totals=simd.whole_vectors(totals, _WINDOW) if len(totals) < _WINDOW else totals,
        places=places,
        index=places.new_empty(len(places), dtype=torch.int64),
        found=found,
        last=len(totals) - 1,
        fields=rows.shape[1],
        batches=batches,
        size=size,
    )
    return found


@cache
def _draw_rows(dtype: torch.dtype) -> simd.CompiledFunction:
    program = simd.Program()
    rows, found = (program.array(name, simd.KINDS[dtype]) for name in ("rows", "found"))
    totals, places = program.array("totals", "double", _WINDOW), program.array("places", "double")
    index, row = program.array("index", "i64"), Register(program.value(0, "i64"))
    last, fields, batches, size = map(program.integer, ("last", "fields", "batches", "size"))
    final = (last + 1 - _WINDOW).clamp_min(0)

    def arrive(place: Value) -> Value:
        """Counting the totals that fall short takes no branch that could be mispredicted."""
        start = row.get().clamp_max(final)
        short = (totals[start] < place).cast("zext", "i64").sum()
        row.set(start + short)
        return (short < _WINDOW) | start.eq(final)

    for number in program.range(0, batches * size):
        program.wait(lambda: arrive(places[number]))  # noqa: B023
        index[number] = row.get().clamp_max(last)
    # A line of the cache at a time, from rows that the next batch then finds close by.
    for left in program.range(0, size, LANES):
        for batch in program.range(0, batches):
            for column in program.range(left, (left + LANES).clamp_max(size)):
                source = rows + index[column * batches + batch] * fields
                for field in program.range(0, fields):
                    found[(batch * fields + field) * size + column] = source[field]
    return program.compile()


def loss_slopes(outputs: Tensor, targets: Tensor, *constants: float) -> Tensor:
    """`_slopes` of estimators/training.py, in float32, for whole vectors of columns."""
    outputs, targets = simd.whole_vectors(outputs), targets.contiguous()
    slopes = outputs.new_empty(outputs.shape)
    _loss_slopes(*constants)(
        outputs=outputs,
        targets=targets,
        slopes=slopes,
        apart=outputs.stride(0),
        count=len(targets),
        columns=targets.shape[1],
    )
    return slopes


@cache
def _loss_slopes(
    lowest: float, highest: float, offset: float, power: float, share: float
) -> simd.CompiledFunction:
    program = simd.Program()
    outputs, targets, slopes = (
        program.array(name, "float", LANES) for name in ("outputs", "targets", "slopes")
    )
    apart, count, columns = map(program.integer, ("apart", "count", "columns"))
    total = Register(program.value(0, "float", LANES))
    for row in program.range(0, count):
        for column in program.range(0, columns, LANES):
            place, logarithm = row * columns + column, outputs[(count + row) * apart + column]
            size = elementary.exp(logarithm.clamp_min(lowest).clamp_max(highest))
            weight = elementary.exp(elementary.log_of_normal(size + offset) * -power)
            residual = outputs[row * apart + column] - targets[place]
            slopes[place] = residual * weight
            slopes[count * columns + place] = (1.0 - residual.abs() / size) * share
            total.set(total.get() + weight)
    scale = (count * columns).cast("sitofp", "float") / total.get().sum()
    for place in program.range(0, count * columns, LANES):
        slopes[place] *= scale
    return program.compile()
