"""Vector code, written as Python arithmetic and recorded as LLVM's assembly.

Loops are built at run time, as from a model's tree. Every operation acts on whole vectors, so
nothing rests on a compiler finding that it can vectorise, and little optimisation is needed. A
`Value` has a tensor's names for its operations, so one function can serve both.
"""

from __future__ import annotations

import math
import struct
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, partialmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import native

LANES = 16
KINDS = {torch.float32: "float", torch.float64: "double"}
_LINE = 64  # bytes of cache
_HUGE_PAGES = 2**22  # bytes
_SUFFIX = {"float": "f32", "double": "f64"}


class Value:
    """A number, or a vector of them. A number is repeated to match a vector."""

    def __init__(self, program: Program, name: str, kind: str, lanes: int = 1) -> None:
        self.program, self.name, self.kind, self.lanes = program, name, kind, lanes

    def __str__(self) -> str:
        return f"{_type(self.kind, self.lanes)} {self.name}"

    def spread(self, lanes: int) -> Value:
        """A number in every lane."""
        if lanes == self.lanes:
            return self
        wide, emit = _type(self.kind, lanes), self.program.emit
        first = emit(f"insertelement {wide} poison, {self}, i32 0", self.kind, lanes)
        mask = f"<{lanes} x i32> zeroinitializer"
        return emit(f"shufflevector {first}, {wide} poison, {mask}", self.kind, lanes)

    def _matched(self, *others: Any, lanes: int = 1) -> list[Value]:
        values = [self, *(self.program.value(other, self.kind) for other in others)]
        return [value.spread(max(lanes, *(v.lanes for v in values))) for value in values]

    def _binary(self, real: str, whole: str, other: Any, swap: bool = False) -> Value:
        if isinstance(other, np.ndarray):  # of values, which then act one by one
            return NotImplemented
        left, right = self._matched(other)[:: -1 if swap else 1]
        operation = real if self.kind in _SUFFIX else whole
        kind = "i1" if "cmp" in operation else self.kind
        return self.program.emit(f"{operation} {left}, {right.name}", kind, left.lanes)

    __add__ = __radd__ = partialmethod(_binary, "fadd contract", "add")
    __sub__ = partialmethod(_binary, "fsub contract", "sub")
    __rsub__ = partialmethod(_binary, "fsub contract", "sub", swap=True)
    __mul__ = __rmul__ = partialmethod(_binary, "fmul contract", "mul")
    __truediv__ = partialmethod(_binary, "fdiv", "")
    __rtruediv__ = partialmethod(_binary, "fdiv", "", swap=True)
    __and__ = partialmethod(_binary, "", "and")
    __or__ = partialmethod(_binary, "", "or")
    __xor__ = partialmethod(_binary, "", "xor")
    __lshift__ = partialmethod(_binary, "", "shl")
    __rshift__ = partialmethod(_binary, "", "ashr")
    __lt__ = partialmethod(_binary, "fcmp olt", "icmp slt")
    __le__ = partialmethod(_binary, "fcmp ole", "icmp sle")
    __gt__ = partialmethod(_binary, "fcmp ogt", "icmp sgt")
    __ge__ = partialmethod(_binary, "fcmp oge", "icmp sge")
    eq = partialmethod(_binary, "fcmp oeq", "icmp eq")

    def __neg__(self) -> Value:
        return self.program.emit(f"fneg {self}", self.kind, self.lanes)

    def __invert__(self) -> Value:
        return self ^ -1

    def _intrinsic(self, name: str, *others: Any) -> Value:
        values = self._matched(*others)
        return self.program.call(name, values, values[0].lanes)

    abs = partialmethod(_intrinsic, "fabs")
    sqrt = partialmethod(_intrinsic, "sqrt")
    floor = partialmethod(_intrinsic, "floor")
    round = partialmethod(_intrinsic, "rint")
    copysign = partialmethod(_intrinsic, "copysign")
    fma = partialmethod(_intrinsic, "fma")  # self * a + b, rounded once
    fmax = partialmethod(_intrinsic, "maxnum")  # which ignores a NaN

    def where(self, condition: Value, other: Any) -> Value:
        """This where the condition holds, and the other elsewhere."""
        this, that = self._matched(other, lanes=condition.lanes)
        return self.program.emit(f"select {condition}, {this}, {that}", self.kind, this.lanes)

    def clamp_min(self, bound: Any) -> Value:
        return self.program.value(bound, self.kind).where(self < bound, self)

    def clamp_max(self, bound: Any) -> Value:
        return self.program.value(bound, self.kind).where(self > bound, self)

    def cast(self, operation: str, kind: str) -> Value:
        """Convert by one of LLVM's casts, such as sitofp or bitcast."""
        if kind == self.kind:
            return self
        line = f"{operation} {self} to {_type(kind, self.lanes)}"
        return self.program.emit(line, kind, self.lanes)

    def any(self) -> Value:
        """Whether a condition holds in some lane."""
        bits = self.program.emit(f"bitcast {self} to i{self.lanes}", f"i{self.lanes}")
        return ~bits.eq(0)

    def sum(self) -> Value:
        return self.fold(lambda a, b: a + b)

    def fold(self, join: Callable[[Value, Value], Value]) -> Value:
        """Join the lanes by halves, so that the order is the same on every processor."""
        return self if self.lanes == 1 else join(*self.halves()).fold(join)

    def shifted(self, following: Value, lanes: int) -> Value:
        """The vector that begins so many lanes into this one, and goes on into the following."""
        mask = self.program.count(self.lanes, lanes, "i32")
        return self.program.emit(
            f"shufflevector {self}, {following}, {mask}", self.kind, self.lanes
        )

    def halves(self) -> list[Value]:
        half, emit, count = self.lanes // 2, self.program.emit, self.program.count
        if half == 1:
            return [emit(f"extractelement {self}, i32 {lane}", self.kind) for lane in (0, 1)]
        masks = (count(half, first, "i32") for first in (0, half))
        return [emit(f"shufflevector {self}, {self}, {mask}", self.kind, half) for mask in masks]


class Pointer:
    """An address, which counts in numbers of one kind. Indexing reads or writes `lanes` of them."""

    def __init__(self, address: Value, kind: str, lanes: int) -> None:
        self.address, self._program, self.kind, self.lanes = address, address.program, kind, lanes

    def __add__(self, offset: Value | int) -> Pointer:
        line = f"getelementptr {self.kind}, {self.address}, {self._program.value(offset, 'i64')}"
        return Pointer(self._program.emit(line, "ptr"), self.kind, self.lanes)

    def __getitem__(self, offset: Value | int) -> Value:
        line = f"load {_type(self.kind, self.lanes)}, {(self + offset).address}, align 4"
        return self._program.emit(line, self.kind, self.lanes)

    def __setitem__(self, offset: Value | int, value: Any) -> None:
        stored = self._program.value(value, self.kind).spread(self.lanes)
        self._program.write(f"store {stored}, {(self + offset).address}, align 4")

    def single(self) -> Pointer:
        """The same address, for one number at a time."""
        return Pointer(self.address, self.kind, 1)

    def where(self, condition: Value, other: Pointer) -> Pointer:
        return Pointer(self.address.where(condition, other.address), self.kind, self.lanes)

    def prefetch(self, offset: Value | int) -> None:
        """Start to fetch a vector that will be wanted soon. The address need not be valid."""
        self._program.declared.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        for lane in range(0, self.lanes, _LINE // (4 if self.kind == "float" else 8)):
            address = (self + offset + lane).address
            self._program.write(f"call void @llvm.prefetch.p0({address}, i32 0, i32 2, i32 1)")


class Register:
    """A value that changes in a loop."""

    def __init__(self, first: Value) -> None:
        self._program, self._kind, self._lanes = first.program, first.kind, first.lanes
        self._address = self._program.reserve(_type(first.kind, first.lanes))
        self.set(first)

    def get(self) -> Value:
        line = f"load {_type(self._kind, self._lanes)}, ptr {self._address}"
        return self._program.emit(line, self._kind, self._lanes)

    def set(self, value: Any) -> None:
        stored = self._program.value(value, self._kind).spread(self._lanes)
        self._program.write(f"store {stored}, ptr {self._address}")


class Program:
    """One function. Its arguments are named as they are declared, and given by name."""

    def __init__(self) -> None:
        self.declared: set[str] = set()
        self._head: list[str] = []
        self._lines: list[str] = []
        self._arguments: list[str] = []

    def integer(self, name: str) -> Value:
        """Declare an argument that is an int."""
        self._arguments.append(name)
        return Pointer(Value(self, "%words", "ptr"), "i64", 1)[len(self._arguments) - 1]

    def array(self, name: str, kind: str, lanes: int = 1) -> Pointer:
        """Declare an argument that is a tensor or an array. Nothing checks its size or type."""
        return Pointer(self.integer(name).cast("inttoptr", "ptr"), kind, lanes)

    def value(self, number: Any, kind: str, lanes: int = 1) -> Value:
        """A Python number as a constant. A value stays as it is."""
        if isinstance(number, Value):
            return number
        if kind not in _SUFFIX:
            return Value(self, str(int(number)), kind).spread(lanes)
        with np.errstate(over="ignore"):
            rounded = float(np.float32(number)) if kind == "float" else float(number)
        return Value(self, "0x" + struct.pack(">d", rounded).hex(), kind).spread(lanes)

    def count(self, lanes: int, first: int = 0, kind: str = "i64") -> Value:
        """The vector first, first + 1, ..."""
        items = ", ".join(f"{kind} {first + lane}" for lane in range(lanes))
        return Value(self, f"<{items}>", kind, lanes)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"b{len(self._lines)}"
        self.write(f"br {condition}, label %{label}, label %{label}.end\n{label}:")
        yield
        self.write(f"br label %{label}.end\n{label}.end:")

    def range(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """A loop, for use in a `for` statement, whose body is recorded once."""
        counter, label = Register(self.value(start, "i64")), f"l{len(self._lines)}"
        self.write(f"br label %{label}\n{label}:")
        index = counter.get()
        self.write(f"br {index < stop}, label %{label}.body, label %{label}.end\n{label}.body:")
        yield index
        counter.set(index + step)
        self.write(f"br label %{label}\n{label}.end:")

    def leave(self, condition: Value) -> None:
        """Return if a condition holds."""
        label = f"r{len(self._lines)}"
        self.write(f"br {condition}, label %{label}, label %{label}.end")
        self.write(f"{label}:\nret void\n{label}.end:")

    def wait(self, condition: Callable[[], Value]) -> None:
        """Spin until a condition holds."""
        label = f"w{len(self._lines)}"
        self.write(f"br label %{label}\n{label}:")
        self.write(f"br {condition()}, label %{label}.end, label %{label}\n{label}.end:")

    def call(self, intrinsic: str, values: list[Value], lanes: int) -> Value:
        kind, whole = values[0].kind, _type(values[0].kind, lanes)
        function = f"{whole} @llvm.{intrinsic}.{f'v{lanes}' * (lanes > 1)}{_SUFFIX[kind]}"
        self.declared.add(f"declare {function}({', '.join([whole] * len(values))})")
        return self.emit(f"call {function}({', '.join(map(str, values))})", kind, lanes)

    def emit(self, instruction: str, kind: str, lanes: int = 1) -> Value:
        name = f"%v{len(self._lines)}"
        self.write(f"{name} = {instruction}")
        return Value(self, name, kind, lanes)

    def write(self, line: str) -> None:
        self._lines.append(line)

    def reserve(self, whole: str) -> str:
        self._head.append(f"%a{len(self._head)} = alloca {whole}")
        return f"%a{len(self._head) - 1}"

    @property
    def text(self) -> str:
        """What has been recorded so far."""
        return "\n".join(self._lines)

    def compile(self) -> CompiledFunction:
        start = f"define void @{native.ENTRY}(ptr %words) nounwind {{"
        text = "\n".join([*sorted(self.declared), start, *self._head, *self._lines, "ret void }"])
        return CompiledFunction(native.routine(text), self._arguments)


class CompiledFunction:
    """A compiled program, which runs without the GIL. `fixed` holds arguments of every call."""

    def __init__(self, routine: native.Routine, names: list[str], **fixed: Any) -> None:
        self._routine, self._names, self._fixed = routine, names, fixed
        self._words = [_word(fixed.get(name, 0)) for name in names]
        self._open = [(place, name) for place, name in enumerate(names) if name not in fixed]

    def bind(self, **fixed: Any) -> CompiledFunction:
        return CompiledFunction(self._routine, self._names, **self._fixed, **fixed)

    def through(self, launch: Callable[[native.Routine, int], None]) -> CompiledFunction:
        """The same, with its routine and the address of its arguments handed to `launch`."""
        return CompiledFunction(partial(launch, self._routine), self._names, **self._fixed)

    def __call__(self, **arguments: Any) -> None:
        words = array("q", self._words)
        for place, name in self._open:
            words[place] = _word(arguments[name])
        self._routine(words.buffer_info()[0])


def empty(like: Tensor, *shape: int) -> Tensor:
    """Like `new_empty`. On the CPU the memory is NumPy's, which asks for huge pages.

    The first write to each small page costs more than the paths that fill it.
    """
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _HUGE_PAGES:
        return like.new_empty(shape)
    raw = np.empty(size + _LINE, np.uint8)
    return torch.from_numpy(raw[-raw.ctypes.data % _LINE :][:size]).view(like.dtype).view(shape)


def whole_vectors(tensor: Tensor, lanes: int = LANES) -> Tensor:
    """A tensor whose last axis is contiguous and fills whole vectors, by repeats of its end."""
    if missing := -tensor.shape[-1] % lanes:
        return torch.cat([tensor, tensor[..., -1:].expand(*tensor.shape[:-1], missing)], dim=-1)
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def _type(kind: str, lanes: int) -> str:
    return f"<{lanes} x {kind}>" if lanes > 1 else kind


def _word(argument: Any) -> int:
    if type(argument) is int:
        return argument
    if isinstance(argument, Tensor):
        return argument.data_ptr()
    return int(argument.ctypes.data if isinstance(argument, np.ndarray) else argument)
