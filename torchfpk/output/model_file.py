"""A model as a file that the commands take."""

from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from torchfpk.result.atomic import write_file

_COLUMNS = (("times", "values"), ("frequency", "density"))


def write_model(fields: Mapping[str, Any], path: Path) -> None:
    """`fields` are those of `Model.to_dict`. A table may be long, so each gets a file beside it."""
    numbers = count(1)

    def placed(entry: Mapping[str, Any]) -> Mapping[str, Any]:
        for columns in _COLUMNS:
            if columns[0] in entry:
                rows = zip(*(entry[column] for column in columns), strict=True)
                lines = [",".join(columns), *(f"{a!r},{b!r}" for a, b in rows), ""]
                file = path.with_name(f"{path.stem}_table_{next(numbers)}.csv")
                write_file(file, "\n".join(lines).encode())
                others = {k: v for k, v in entry.items() if k not in (*columns, "source")}
                return others | {"file": file.name}
        return entry

    written = {key: value for key, value in fields.items() if value}
    if "signals" in written:
        written["signals"] = {name: placed(entry) for name, entry in written["signals"].items()}
    if "noise" in written:
        written["noise"] = list(map(placed, written["noise"]))
    text = yaml.safe_dump(written, sort_keys=False, allow_unicode=True, default_flow_style=None)
    write_file(path, text.encode())
