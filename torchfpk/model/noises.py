"""The `noise` of a model, or its short form `hurst`."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchfpk.errors import InputError, suggestion
from torchfpk.expressions.algebra import Sum, Variable, term
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.parser import parse
from torchfpk.expressions.trees import walk
from torchfpk.model import equations, values
from torchfpk.model.tables.table import Table, describe_table, read_table
from torchfpk.noise import kinds
from torchfpk.noise.base import Noise
from torchfpk.noise.coloured import Coloured
from torchfpk.noise.kinds.fractional import with_index
from torchfpk.noise.spectrum import Density

T = TypeVar("T")

_COLUMNS = ("frequency", "density")
_FREQUENCY = Variable(None)


class NoiseSummary(NamedTuple):
    """What a report shows of a noise. The density is one-sided, in Hz."""

    label: str
    std: float  # infinite for white and fractional noise
    frequencies: np.ndarray
    density: np.ndarray
    peak: float | None
    logarithmic: bool  # whether it spans too many octaves for a linear axis


def read_noises(
    noise: Any, hurst: Any, columns: int, params: Mapping[str, float]
) -> tuple[tuple[Noise, ...], dict[str, Any]]:
    """A noise per column of sigma, and the model's field that gives them again without files."""
    if noise is None and hurst is None:
        raise InputError("The model lacks hurst or noise. Add one, such as noise: [{kind: white}].")
    if noise is not None and hurst is not None:
        raise InputError(
            "The model has both hurst and noise. Keep one: hurst is short for "
            "noise: [{kind: fractional, hurst: ...}]."
        )
    if noise is None:
        indices = _read_hurst(equations.evaluated(hurst, params, "hurst"), columns)
        if named := equations.as_written(hurst if values.is_list(hurst) else [hurst], params):
            named *= columns // len(named)
        return tuple(map(with_index, indices)), {"hurst": named or indices}
    wanted = f"one entry per column of sigma, so {columns} (or one for all)"
    entries = values.one_or_more(noise, "noise", wanted, columns)
    read = [_read(entry, f"noise[{k}]", params) for k, entry in enumerate(entries)]
    noises, written = zip(*read, strict=True)
    return noises * (columns // len(noises)), {"noise": list(written)}


def _read_hurst(value: Any, columns: int) -> tuple[float, ...]:
    if not values.is_list(value):
        return (values.number(value, "hurst"),) * columns
    wanted = f"one index per column of sigma, so {columns} (or one number for all)"
    indices = values.numbers(values.one_or_more(value, "hurst", wanted, columns), "hurst", wanted)
    return tuple(indices) * (columns // len(indices))


def refuse_rough(noises: Sequence[Noise], depends: Sequence[bool]) -> None:
    """Refuse H < 1/2 in the columns of sigma that depend on the state."""
    for column, (noise, dependent) in enumerate(zip(noises, depends, strict=True)):
        if noise.rough and dependent:
            raise InputError(
                f"Column {column} of sigma depends on the state, and its noise has H < 1/2. The "
                "state is then as rough as the noise, so the integral of sigma dB is not defined "
                "path by path, and the equation does not hold. Make that column depend on time "
                "alone, or use H >= 1/2 or a noise with a finite variance."
            )


def summarize(model: Mapping[str, Any]) -> list[NoiseSummary]:
    """Each noise of a model's `to_dict`, for a report."""
    entries = model.get("noise") or [{"kind": "fractional", "hurst": h} for h in model["hurst"]]
    params, end = model.get("params") or {}, max(model["snapshots"])
    summaries = [_summary(*_read(entry, "noise", params), end) for entry in entries]
    if len(entries) == 1 and values.is_list(model["sigma"]):
        return summaries * len(model["sigma"][0])
    return summaries


def _summary(noise: Noise, written: dict[str, Any], end: float) -> NoiseSummary:
    shown = [
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in written.items()
        if key != "kind" and not isinstance(value, list)
    ]
    label = written["kind"] + f" ({', '.join(shown)})" * bool(shown)
    omega, peak, logarithmic = np.geomspace(1, 1e3, 200) * math.pi / end, None, True
    if isinstance(noise, Coloured):
        low, median, upper, high = noise.spectrum.quantiles([1e-3, 0.5, 0.99, 1 - 1e-3])
        logarithmic = bool(upper > 20 * median)
        even = np.geomspace(low, high, 400) if logarithmic else np.linspace(0, 1.2 * high, 401)[1:]
        # The edges of the panels crowd where the density has a peak or a jump.
        edges = noise.spectrum.edges
        edges = edges[(edges > min(low, even[0])) & (edges < even[-1])]
        omega = np.union1d(even, edges[:: 1 + len(edges) // 4000])
        heights = noise.density(omega)
        if heights.max() > 1.01 * heights[0]:
            peak = float(omega[heights.argmax()] / (2 * math.pi))
    density = 2 * math.pi * noise.density(omega)
    label = "white" if noise.white else label
    return NoiseSummary(label, noise.std, omega / (2 * math.pi), density, peak, logarithmic)


def _read(given: Any, where: str, params: Mapping[str, float]) -> tuple[Noise, dict[str, Any]]:
    given = {"kind": given} if isinstance(given, str) else given
    if not isinstance(given, Mapping) or not isinstance(given.get("kind"), str):
        raise InputError(
            f"{where} must be a mapping with a kind, such as {{kind: ou, tau: 0.5, std: 1}}, but "
            f"it is {values.shown(given)}. The kinds are {', '.join(kinds.names())}."
        )
    name = re.sub(r"[- ]", "_", given["kind"].strip().lower())
    if name not in kinds.names():
        raise InputError(
            f"{where} has the unknown kind '{name}'. {suggestion(name, kinds.names())}"
        )
    kind = kinds.load(name)
    entry = _CheckedEntry(values.mapping(given, f"{where} ({name})", ("kind", *kind.KEYS)), params)
    try:
        noise = kind.read(entry)
        if not noise.std > 0 or (isinstance(noise, Coloured) and not 1e-100 < noise.std < 1e100):
            raise OverflowError
    except InputError as error:
        raise InputError(f"{where} ({name}): {error}") from None
    except ArithmeticError:
        raise InputError(f"{where} ({name}) has a number too large or small. Rescale.") from None
    return noise, {"kind": name, **entry.written}


class _CheckedEntry:
    """The `kinds.NoiseEntry` of a model. `written` gathers what was read, as JSON values."""

    def __init__(self, fields: dict[str, Any], params: Mapping[str, float]) -> None:
        self._fields = fields
        self._symbols = {name: Sum(value) for name, value in params.items()}
        self.written: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._fields

    def _given(self, key: str, meaning: str, default: Any = None) -> Any:
        value = self._fields.get(key, default)
        if value is None:
            raise InputError(f"{key} is missing, and has no default. It is {meaning}.")
        return values.plain(value)

    def positive(self, key: str, meaning: str, default: float | None = None) -> float:
        value = self._given(key, meaning, default)
        text = isinstance(value, str)
        number = parse(value, self._symbols, key).constant if text else values.number(value, key)
        if number <= 0:
            raise InputError(f"{key} is {number:g}, but it must be above 0. It is {meaning}.")
        self.written[key] = value if text else number
        return number

    def choice(self, key: str, options: Sequence[T], meaning: str) -> T:
        value = self._given(key, meaning)
        for option in options:
            if str(value).strip().lower().removesuffix(".0") == str(option).lower():
                self.written[key] = option
                return option
        raise InputError(f"{key} cannot be {values.shown(value)}. It is {meaning}.")

    def formula(self, key: str) -> tuple[Density, list[float]] | None:
        if not {key, "file"} & set(self._fields):
            raise InputError(f"give {key}, as an expression in f, or a file.")
        text = self._fields.get(key)
        if not isinstance(text, str | int | float):
            return None
        if extra := {"file", "frequency", "columns", "decimal"} & set(self._fields):
            raise InputError(f"{key} is an expression, so remove {' and '.join(sorted(extra))}.")
        tree = parse(str(text), self._symbols | {"f": term(_FREQUENCY)}, key)
        self.written[key] = str(text).strip()
        linear = (n for n in walk(tree) if isinstance(n, Sum) and len(n.terms) == 1)
        marks = [-n.constant / n.terms[0][1] for n in linear if n.terms[0][0] == _FREQUENCY]
        return lambda f: evaluate(tree, f), marks

    def table(self, mirrored: bool) -> Table:
        table, source = read_table(self._fields, _COLUMNS, signed=False)
        if table.abscissae[0] < 0:
            table = _positive_half(table, mirrored)
        self.written |= describe_table(table, source, _COLUMNS)
        return table


def _positive_half(table: Table, mirrored: bool) -> Table:
    """A two-sided table may list both halves, if they agree."""
    frequency, density = table
    if not mirrored or frequency[-1] <= 0:
        raise InputError(
            f"it has the negative frequency {frequency[0]:g}. A table that lists both halves "
            "needs sides: 2."
        )
    both = frequency[np.abs(frequency) <= min(-frequency[0], frequency[-1])]
    gap = np.abs(np.interp(both, *table) - np.interp(-both, *table))
    if gap.max() > 1e-3 * density.max():
        raise InputError(
            f"the density differs at plus and minus {abs(both[gap.argmax()]):g}, but that of a "
            "real noise is even. Keep the positive frequencies alone."
        )
    half = np.r_[0, frequency[frequency > 0]]
    return Table(half, np.interp(half, *table))
