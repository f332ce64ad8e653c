"""Loops that numba compiles.

numba is imported only to compile. The code is then kept by `native`, and not by numba's own cache,
whose numbered files can be mixed up by simultaneous jobs, and which misses a change in a helper.
"""

import ctypes
import re
import sys
from collections.abc import Callable
from functools import cached_property
from itertools import count
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from torchfpk.compiled import native

_Signature = tuple[tuple[str, int | None], ...]  # a dtype, and an array's number of axes

# Infinities and NaN keep their meaning.
_FAST = {"contract", "reassoc", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": _FAST,
    "_nrt": False,
    "no_cpython_wrapper": True,
}


class Kernel:
    """A decorator: the function is compiled on its first call with each set of types.

    It takes contiguous arrays or CPU tensors, ints, floats and np.float32s, and may return one
    real number. It may call plain functions, which are compiled with it, and read constants. It
    cannot allocate, so scratch space is an argument. It runs without the GIL.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._routines: dict[_Signature, native.Routine] = {}

    def __call__(self, *arguments: Any) -> float:
        return self.bind(*arguments)()

    def bind(self, *arguments: Any) -> Callable[[], float]:
        """A call with these arguments, which can be repeated at little cost by one thread."""
        signature, words = _pack(arguments)
        if signature not in self._routines:
            self._routines[signature] = native.routine(
                self._key + repr(signature), lambda: _assembly(self.function, signature)
            )
        routine, block = self._routines[signature], (ctypes.c_int64 * len(words))(*words)
        result = ctypes.c_double.from_buffer(block, 8)

        def call(_alive: object = arguments) -> float:
            routine(block)
            if block[0]:
                raise RuntimeError(f"The kernel {self.function.__name__} raised an exception.")
            return result.value

        return call

    @cached_property
    def _key(self) -> str:
        return repr((sys.version_info[:2], Path(__file__).read_bytes(), _describe(self.function)))


def _pack(arguments: tuple[Any, ...]) -> tuple[_Signature, list[int]]:
    """The types, and the words that the entry reads. The first two are its status and result."""
    signature: list[tuple[str, int | None]] = []
    words = [0, 0]
    for argument in arguments:
        value = argument.numpy() if isinstance(argument, Tensor) else argument
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("A kernel's arrays must be contiguous.")
            signature.append((value.dtype.str, value.ndim))
            words += [value.ctypes.data, *value.shape]
        elif isinstance(value, float | np.floating):
            signature.append(("float32" if isinstance(value, np.float32) else "float64", None))
            words.append(int(np.float64(value).view(np.int64)))
        else:
            signature.append(("int64", None))
            words.append(int(value))
    return tuple(signature), words


def _globals(function: FunctionType) -> dict[str, Any]:
    def names(code: CodeType) -> set[str]:
        inner = (names(c) for c in code.co_consts if isinstance(c, CodeType))
        return set(code.co_names).union(*inner)

    scope = function.__globals__
    return {name: scope[name] for name in sorted(names(function.__code__)) if name in scope}


def _describe(value: Any) -> object:
    """All that the compiled form of a value depends on."""
    if isinstance(value, Kernel):
        return _describe(value.function)
    if isinstance(value, FunctionType):
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        return _describe((value.__code__, value.__defaults__, cells, *_globals(value).items()))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts)
    if isinstance(value, tuple):
        return [_describe(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    return value.__name__ if isinstance(value, ModuleType) else repr(value)


def _jitted(value: Any, done: dict[FunctionType, Any]) -> Any:
    """A function for numba, with those that it calls. Any other value stays as it is."""
    import numba

    function = value.function if isinstance(value, Kernel) else value
    if not isinstance(function, FunctionType):
        return value
    if function not in done:
        scope = {name: _jitted(item, done) for name, item in _globals(function).items()}
        scope["__name__"] = function.__module__
        cells = tuple(CellType(_jitted(c.cell_contents, done)) for c in function.__closure__ or ())
        copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        done[function] = numba.njit(copy, forceinline=True, **_OPTIONS)
    return done[function]


def _assembly(function: Callable[..., Any], signature: _Signature) -> str:
    """The function behind an entry that unpacks the words of `_pack`."""
    import numba
    from numba.extending import intrinsic
    from numba.np.arrayobj import populate_array

    scalars = [(numba.from_dtype(np.dtype(dtype)), axes) for dtype, axes in signature]
    types = tuple(t if axes is None else numba.types.Array(t, axes, "C") for t, axes in scalars)

    def unpack(context: Any, builder: Any, _: Any, values: Any) -> Any:
        integer, real = map(context.get_value_type, (numba.int64, numba.float64))
        words = (builder.load(builder.gep(values[0], [integer(at)])) for at in count(2))

        def argument(kind: Any) -> Any:
            if kind == numba.int64:
                return next(words)
            if not isinstance(kind, numba.types.Array):
                return context.cast(builder, builder.bitcast(next(words), real), numba.double, kind)
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next(words), array.data.type)
            shape = [next(words) for _ in range(kind.ndim)]
            strides = [integer(kind.dtype.bitwidth // 8)]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            populate_array(array, data, shape, strides[: kind.ndim], strides[-1], None)
            return array._getvalue()

        return context.make_tuple(builder, numba.types.Tuple(types), list(map(argument, types)))

    block = numba.types.CPointer(numba.int64)
    arguments: Any = intrinsic(lambda _, words: (numba.types.Tuple(types)(block), unpack))
    run = _jitted(function, {})
    run.compile(types)
    returns = run.nopython_signatures[0].return_type != numba.none

    def entry(words: Any) -> None:
        try:
            result = run(*arguments(words))
            if returns:
                words[1] = np.float64(result).view(np.int64)
        except Exception:
            words[0] = 1

    made = numba.cfunc(numba.void(block), **_OPTIONS)(entry)
    return re.sub(f'@"?{re.escape(made.native_name)}"?', f"@{native.ENTRY}", made.inspect_llvm())
