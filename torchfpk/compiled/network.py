"""The loops of estimators/network.py and estimators/training.py, for the CPU."""

from collections.abc import Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from torchfpk.compiled import elementary, simd
from torchfpk.compiled.products import product, row_products, rows_apart, scaled, silu
from torchfpk.compiled.simd import LANES, Register, Value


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
        self._inputs, self.features, self._outputs, self._last = (
            each[:, :columns]
            for each in (self._values[0], self._values[-1], outputs, self._slopes[-1].zero_())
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


def search_ascending(totals: Tensor, places: Tensor) -> Tensor:
    """For each place, the first total that reaches it, or the last. Both ascend, in float64."""
    index = places.new_empty(len(places), dtype=torch.int64)
    _search()(totals=totals, places=places, index=index, last=len(totals) - 1, count=len(places))
    return index


@cache
def _search() -> simd.CompiledFunction:
    program = simd.Program()
    totals, places = program.array("totals", "double"), program.array("places", "double")
    index, last = program.array("index", "i64"), program.integer("last")
    row = Register(program.value(0, "i64"))

    def arrive(place: Value) -> Value:
        short = (totals[row.get()] < place) & (row.get() < last)
        row.set(row.get() + short.cast("zext", "i64"))
        return ~short

    for number in program.range(0, program.integer("count")):
        program.wait(lambda: arrive(places[number]))  # noqa: B023
        index[number] = row.get()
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
