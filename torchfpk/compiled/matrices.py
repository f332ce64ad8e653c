"""Small matrices of vectors, with NumPy's names for their operations, recorded as loops.

Each lane holds a matrix of its own. An operation on elements is put off until its result is
stored, so a chain of them takes one pass. The code does not grow with the size of a matrix.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

from torchfpk.compiled.simd import Pointer, Program, Register, Value

_UNROLLED = 24  # the longest sum of products that is written out


class Matrix:
    """`entry(i, j)` records the code for an element. A side of length 1 is broadcast."""

    def __init__(
        self,
        space: Workspace,
        shape: tuple[int, int],
        entry: Callable[[Any, Any], Value],
        in_memory: bool = False,
    ) -> None:
        self.space, self.shape, self._entry, self._in_memory = space, shape, entry, in_memory

    def entry(self, i: Any, j: Any) -> Value:
        return self._entry(0 if self.shape[0] == 1 else i, 0 if self.shape[1] == 1 else j)

    def stored(self) -> Matrix:
        """The same, with each element worked out once."""
        return self if self._in_memory else self.space.block([[self]])

    def view(self, shape: tuple[int, int], place: Callable[[Any, Any], tuple[Any, Any]]) -> Matrix:
        """The matrix whose element (i, j) is this one's at `place(i, j)`."""
        return Matrix(self.space, shape, lambda i, j: self.entry(*place(i, j)), self._in_memory)

    def swapaxes(self, first: int, second: int) -> Matrix:
        return self.view(self.shape[::-1], lambda i, j: (j, i))

    def __getitem__(self, key: tuple[Any, slice, slice]) -> Matrix:
        """[..., rows, columns], with slices."""
        rows, columns = (range(size)[part] for size, part in zip(self.shape, key[1:], strict=True))
        shape = len(rows), len(columns)
        return self.view(shape, lambda i, j: (i + rows.start, j + columns.start))

    def _each(self, operation: Callable[[Any, Any], Value], other: Any) -> Matrix:
        if not isinstance(other, Matrix):
            return Matrix(self.space, self.shape, lambda i, j: operation(self.entry(i, j), other))
        rows, columns = (b if a == 1 else a for a, b in zip(self.shape, other.shape, strict=True))
        return Matrix(
            self.space, (rows, columns), lambda i, j: operation(self.entry(i, j), other.entry(i, j))
        )

    def __add__(self, other: Any) -> Matrix:
        return self._each(operator.add, other)

    __sub__ = partialmethod(_each, operator.sub)
    __mul__ = partialmethod(_each, operator.mul)
    __truediv__ = partialmethod(_each, operator.truediv)

    def __matmul__(self, other: Matrix) -> Matrix:
        left, right, shape = self.stored(), other.stored(), (self.shape[0], other.shape[1])

        def entry(i: Any, j: Any) -> Value:
            return self.space.total(self.shape[1], lambda k: left.entry(i, k) * right.entry(k, j))

        product = Matrix(self.space, shape, entry)
        return product if self.shape[1] == 1 else product.stored()


class Workspace:
    """The matrices of one program. `size` is the numbers that its argument "scratch" must hold."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.program, self.lanes, self.size = program, lanes, 0
        self._scratch = program.array("scratch", "double", lanes)

    def at(self, place: Pointer, shape: tuple[int, int]) -> Matrix:
        """The matrix that lies in memory as (rows, columns, lanes)."""
        return Matrix(self, shape, lambda i, j: place[(i * shape[1] + j) * self.lanes], True)

    def write(self, place: Pointer, matrix: Matrix, width: int | None = None) -> None:
        """Store a matrix in rows of `width`. It may read only the element that it replaces."""
        rows, columns = matrix.shape
        for i in self.program.range(0, rows):
            for j in self.program.range(0, columns):
                place[(i * (width or columns) + j) * self.lanes] = matrix.entry(i, j)

    def total(self, count: Any, term: Callable[[Any], Value]) -> Value:
        """The sum of term(k) for k below `count`."""
        if isinstance(count, int) and 0 < count <= _UNROLLED:
            first, *others = map(term, range(count))
            return sum(others, first)
        running = Register(self.program.value(0, "double", self.lanes))
        for k in self.program.range(0, count):
            running.set(running.get() + term(k))
        return running.get()

    def block(self, rows: Sequence[Sequence[Matrix]]) -> Matrix:
        """As numpy.block."""
        shape = sum(row[0].shape[0] for row in rows), sum(part.shape[1] for part in rows[0])
        place, top = self._reserve(shape), 0
        for row in rows:
            left = 0
            for part in row:
                self.write(place + (top * shape[1] + left) * self.lanes, part, shape[1])
                left += part.shape[1]
            top += row[0].shape[0]
        return self.at(place, shape)

    def row_sums(self, matrix: Matrix) -> Matrix:
        def entry(i: Any, j: Any) -> Value:
            return self.total(matrix.shape[1], lambda k: matrix.entry(i, k))

        return Matrix(self, (matrix.shape[0], 1), entry).stored()

    def row(self, matrix: Matrix, index: Any) -> Matrix:
        """A copy of one row."""
        return self.block([[matrix.view((1, matrix.shape[1]), lambda i, j: (index, j))]])

    def partners(self, matrix: Matrix) -> Matrix:
        """With rows 0 and 1 exchanged, 2 and 3, and so on."""
        return matrix.view(matrix.shape, lambda i, j: (i ^ 1, j))

    def by_column(
        self, function: Callable[[list[Value]], Sequence[Any]], matrix: Matrix, rows: int
    ) -> Matrix:
        """A function from the elements of a column to `rows` others, on every column."""
        height, width = matrix.shape
        place = self._reserve((rows, width))
        for j in self.program.range(0, width):
            for i, value in enumerate(function([matrix.entry(i, j) for i in range(height)])):
                place[(j + i * width) * self.lanes] = value
        return self.at(place, (rows, width))

    def root(self, matrix: Matrix, least: float) -> tuple[Matrix, Matrix]:
        """Cholesky's lower factor, and its inverse. A pivot below `least` of its diagonal is 0."""
        size, shape = matrix.shape[0], matrix.shape
        places = self._reserve(shape), self._reserve(shape)
        lower, inverse = (self.at(place, shape) for place in places)

        def rest(i: Value, j: Value) -> Value:
            return matrix.entry(i, j) - self.total(
                j, lambda k: lower.entry(i, k) * lower.entry(j, k)
            )

        def solved(i: Value, j: Value) -> Value:
            return self.total(i, lambda k: lower.entry(i, k) * inverse.entry(k, j))

        for j in self.program.range(0, size):  # the scratch starts as zeros, which stay above
            pivot = rest(j, j)
            scale = (1.0 / pivot.sqrt()).where(pivot > matrix.entry(j, j).abs() * least, 0.0)
            for i in self.program.range(j, size):
                places[0][(i * size + j) * self.lanes] = rest(i, j) * scale
            for i in self.program.range(0, j):
                places[1][(j * size + i) * self.lanes] = -solved(j, i) * scale
            places[1][j * (size + 1) * self.lanes] = scale
        return lower, inverse

    def _reserve(self, shape: tuple[int, int]) -> Pointer:
        place = self._scratch + self.size
        self.size += shape[0] * shape[1] * self.lanes
        return place
