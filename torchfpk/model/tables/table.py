"""A function given by its values: in a file, as arrays, or as a pandas or xarray object."""

from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.tables.delimited import MOST_ROWS, read_columns

Names = tuple[str, str]  # the keys of the two columns in a model


class Table(NamedTuple):
    """At least two finite points, which straight lines join. The abscissae increase strictly."""

    abscissae: np.ndarray
    values: np.ndarray


def read_table(
    fields: Mapping[str, Any], names: Names, signed: bool = True, observed: bool = False
) -> tuple[Table, str | None]:
    """The table that `fields` give under `file` or under `names`, and the name of its file.

    `observed` values may be missing, and their rows must be in order and stand once.
    """
    clean = _observed if observed else partial(_clean, signed=signed)
    given = [key for key in ("file", *names) if key in fields]
    if given not in (["file"], [names[1]], list(names)):
        raise InputError(f"give either file, or {names[0]} and {names[1]}.")
    columns = _read_choice(fields.get("columns"))
    if "file" not in fields:
        if len(given) == 2:
            pair = [fields[key] for key in given]
        else:
            pair = _unpack(fields[names[1]], names, columns)
        rows = _stack(pair, names)
        source = fields.get("source")
        return clean(rows, lambda row: f"entry {row}", names), source and str(source)
    if not isinstance(fields["file"], str | PathLike):
        raise InputError(f"file must be a path, but it is {values.shown(fields['file'])}.")
    if fields.get("decimal") not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {values.shown(fields["decimal"])}.')
    path = Path(fields["file"]).expanduser()
    if not path.parent.is_dir() or "\\" in path.name:
        path = Path(str(path).replace("\\", "/"))  # a model that was written on Windows
    try:
        rows, lines = read_columns(path, columns, fields.get("decimal"), gaps=observed)
        return clean(rows, lambda row: f"line {lines[row]}", names), path.name
    except InputError as error:
        raise InputError(f"{fields['file']}: {error}") from None


def describe_table(table: Table, source: str | None, names: Names) -> dict[str, Any]:
    """JSON values that `read_table` reads without the file."""
    columns = {name: column.tolist() for name, column in zip(names, table, strict=True)}
    return columns | ({"source": source} if source else {})


def _read_choice(value: Any) -> list[int | str] | None:
    if value is None:
        return None
    wanted = "two names, or two numbers counted from 1"
    columns = values.items(value, "columns", wanted, 2)
    if columns[0] == columns[1] or not all(type(column) in (int, str) for column in columns):
        raise InputError(f"columns must be {wanted}, that differ, not {values.shown(value)}.")
    return columns


def _unpack(data: Any, names: Names, columns: list[int | str] | None) -> list[Any]:
    """The two columns of one object. pandas and xarray are known by their attributes."""
    remedy = f"Give {names[0]} and {names[1]} as two lists of equal length."
    if hasattr(data, "data_vars"):
        data = data.squeeze(drop=True).reset_coords(drop=True).to_dataframe()
    if hasattr(data, "dims"):
        data = data.squeeze()
        if data.ndim != 1 or data.dims[0] not in data.coords:
            raise InputError(f"a DataArray needs one dimension, with its coordinate. {remedy}")
        return [data[data.dims[0]], data]
    if hasattr(data, "iloc"):
        counted = type(data.index).__name__ == "RangeIndex" and data.index.name is None
        if not counted and (data.ndim == 1 or data.shape[1] == 1 or data.index.name is not None):
            data = data.reset_index(allow_duplicates=True)
        if data.ndim == 1 or data.shape[1] == 1:
            raise InputError(f"the index only counts the rows. Set it to the {names[0]}.")
        labels = [str(label) for label in data.columns]
        found = [data.iloc[:, index] for index in range(len(labels))]
    else:
        if isinstance(data, tuple) and len(data) == 2 and not isinstance(data[0], tuple):
            return list(data)
        array = _floats(data, names[1])
        if array.ndim != 2 or array.shape == (2, 2):
            raise InputError(f"an array of shape {array.shape} is no clear table. {remedy}")
        found, labels = list(array if len(array) == 2 else array.T), []
    if columns is None and len(found) != 2:
        raise InputError(f"it has {len(found)} columns. Choose two, as in columns: [1, 2].")
    known: dict[int | str, Any] = dict(enumerate(found, 1)) | dict(zip(labels, found, strict=False))
    for column in columns or ():
        if column not in known:
            raise InputError(f"it has no column {column!r}, only {', '.join(map(str, known))}.")
    return [known[column] for column in columns or (1, 2)]


def _floats(data: Any, name: str) -> np.ndarray:
    """Durations become seconds, and dates the seconds since the earliest."""
    try:
        if getattr(getattr(data, "dtype", None), "tz", None):
            data = data - data.min()
        masked = np.ma.isMaskedArray(data)
        array = np.asarray(data.tolist() if hasattr(data, "detach") else data)
        if array.dtype.kind in "mM":
            start = array.min() if array.dtype.kind == "M" else np.timedelta64(0, "s")
            return (array - start) / np.timedelta64(1, "s")
        if array.dtype.kind in "UO":  # numbers such as "2*pi"
            items = [values.number(item, name) for item in array.ravel().tolist()]
            return np.reshape(items, array.shape)
        if array.dtype.kind in "iuf":
            return (
                np.where(np.ma.getmaskarray(data), np.nan, array) if masked else array.astype(float)
            )
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a list of real numbers, but it is {values.shown(data)}.")


def _stack(pair: list[Any], names: Names) -> np.ndarray:
    first, second = (_floats(data, name) for data, name in zip(pair, names, strict=True))
    if first.ndim != 1 or first.shape != second.shape:
        raise InputError(
            f"{names[0]} and {names[1]} must be lists of equal length, but their shapes are "
            f"{first.shape} and {second.shape}."
        )
    return np.c_[first, second]


def _observed(rows: np.ndarray, place: Callable[[int], str], names: Names) -> Table:
    """The rows that have a value."""
    kept = np.flatnonzero(~np.isnan(rows[:, 1]))
    for row in kept[~np.isfinite(rows[kept]).all(1)][:1]:
        raise InputError(f"{place(row)} is not finite: {rows[row].tolist()}. Mend or remove it.")
    if len(kept) < 2:
        raise InputError(f"it has too few points: {len(kept)}. A table needs at least two values.")
    for index in np.flatnonzero(np.diff(rows[kept, 0]) <= 0)[:1]:
        before, row = kept[index], kept[index + 1]
        raise InputError(
            f"the {names[0]} must rise, but at {place(row)} {rows[row, 0]:.10g} follows "
            f"{rows[before, 0]:.10g}. Sort the rows, and keep one value at each. If the columns "
            f"are not {names[0]} and then {names[1]}, set columns."
        )
    return Table(*np.ascontiguousarray(rows[kept].T))


def _clean(rows: np.ndarray, place: Callable[[int], str], names: Names, signed: bool) -> Table:
    """Rows in either order, less those that only repeat another."""
    if len(rows) > MOST_ROWS:
        raise InputError(f"it has {len(rows):,} rows, and the limit is {MOST_ROWS:,}. Thin it.")
    for row in np.flatnonzero(~np.isfinite(rows).all(1))[:1]:
        raise InputError(f"{place(row)} is not finite: {rows[row].tolist()}. Fill or remove it.")
    for row in np.flatnonzero((rows[:, 1] < 0) & (not signed))[:1]:
        raise InputError(
            f"{place(row)} has the negative {names[1]} {rows[row, 1]:g}. Check the columns, and "
            "convert decibels to a power."
        )
    kept = np.sort(np.unique(rows + 0.0, axis=0, return_index=True)[1])
    if len(kept) < 2:
        raise InputError("a table needs at least two different rows.")
    gaps = np.diff(rows[kept, 0])
    direction = 1 if (gaps > 0).sum() >= (gaps < 0).sum() else -1
    for index in np.flatnonzero(gaps * direction <= 0)[:1]:
        before, row = kept[index], kept[index + 1]
        if gaps[index] == 0:
            raise InputError(
                f"{place(before)} and {place(row)} give two values at {rows[row, 0]:g}. Keep "
                "one, or save more digits; for a jump, move one a little. If the columns are "
                f"not {names[0]} and then {names[1]}, set columns."
            )
        raise InputError(
            f"{place(row)} is out of order: {rows[row, 0]:g} follows {rows[before, 0]:g}. Sort "
            f"the rows. If the columns are not {names[0]} and then {names[1]}, set columns."
        )
    return Table(*np.ascontiguousarray(rows[kept[::direction]].T))
