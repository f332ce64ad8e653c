"""The `signals` of a model: measured functions of time, which its expressions use by name."""

import unicodedata
from collections.abc import Mapping
from os import PathLike
from typing import Any

from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.tables.table import Table, describe_table, read_table

_COLUMNS = ("times", "values")
_KEYS = ("file", "columns", "decimal", *_COLUMNS, "source")


def read_signals(signals: Any, end: float) -> tuple[dict[str, Table], dict[str, Any]]:
    """Each signal's table, and JSON values that give them again without their files."""
    entries = values.by_name(signals, "signals", "names to tables", "{ground: {file: record.csv}}")
    tables, written = {}, {}
    for key, given in entries.items():
        name = unicodedata.normalize("NFC", str(key)).strip()
        fields = _fields(given, f"signals.{name}")
        try:
            tables[name], source = read_table(fields, _COLUMNS)
            _require_cover(tables[name], end)
        except InputError as error:
            raise InputError(f"signals.{name}: {error}") from None
        written[name] = describe_table(tables[name], source, _COLUMNS)
    return tables, written


def read_record(given: Any, where: str) -> Table:
    """Observations, in any form that a signal takes. Those that are missing are left out."""
    fields = _fields(given, where)
    try:
        return read_table(fields, _COLUMNS, observed=True)[0]
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _fields(given: Any, where: str) -> dict[str, Any]:
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        return values.mapping(given, where, _KEYS)
    return {"file" if isinstance(given, str | PathLike) else "values": given}


def _require_cover(table: Table, end: float) -> None:
    """A record may begin one sample after 0, as many do, and then holds its first value."""
    times = table.abscissae
    if times[0] > min(1.001 * (times[1] - times[0]), 0.05 * end):
        raise InputError(
            f"it begins at t = {times[0]:g}, but a run starts at 0. Shift its times, or add a "
            "row at 0."
        )
    if times[-1] < end * (1 - 1e-7):
        raise InputError(
            f"it ends at t = {times[-1]:.8g}, before the last snapshot at {end:.8g}. End the run "
            "sooner, or add rows that say how it goes on, such as zeros."
        )
