"""The `torchfpk-gather` command: one table of the runs under a folder."""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchfpk.cli.display import print_error, print_table, tolerate_any_text
from torchfpk.cli.sweep import RECORD, JobRecord, may_be_running
from torchfpk.errors import InputError, TorchfpkError
from torchfpk.result.filenames import SUMMARY
from torchfpk.result.spreadsheet import write_csv

Row = dict[str, Any]


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    parser = argparse.ArgumentParser(
        prog="torchfpk-gather", description="Make one table of the runs under a folder."
    )
    parser.add_argument("folder", type=Path, help="a sweep's folder, or any that holds runs")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write the table here as well")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    options = parser.parse_args(arguments)
    tolerate_any_text()
    try:
        runs = gather(options.folder)
        if options.csv is not None:
            _write_csv(runs, options.csv, options.overwrite)
    except (TorchfpkError, OSError) as error:
        print_error(str(error))
        return 1
    _print(runs)
    return 0


def gather(root: Path) -> list[tuple[Row, Row]]:
    """For each run, its folder and overrides, and its outcome. An error is its worst snapshot's."""
    folders = {path.parent for name in (SUMMARY, RECORD) for path in root.rglob(name)}
    if not folders:
        raise InputError(f"There is no {SUMMARY} under {root}. Name the folder of a sweep.")
    runs = []
    for folder in sorted(folders, key=_in_numeric_order):
        try:
            overrides, outcome = _read_run(folder)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{folder} has a {SUMMARY} or {RECORD} that is not torchfpk's. Move it away."
            ) from None
        runs.append(({"folder": folder.relative_to(root).as_posix(), **overrides}, outcome))
    return runs


def _in_numeric_order(folder: Path) -> str:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), folder.as_posix())


def _read_run(folder: Path) -> tuple[Row, Row]:
    # The folder of a further pair lies in that of its job.
    jobs = [path for path in (folder, folder.parent) if (path / RECORD).exists()]
    record = JobRecord.read(jobs[0]) if jobs else JobRecord([], state="ended")
    if record.state == "running" and not may_be_running(jobs[0]):
        record = JobRecord.read(jobs[0])  # it may have ended since
        if record.state == "running":
            record.error = "The job was killed, as happens when it runs out of time or memory."
    if (folder / SUMMARY).exists() and not record.is_earlier(folder / SUMMARY):
        summary = json.loads((folder / SUMMARY).read_bytes())
        return _by_key(summary["config"].get("overrides", [])), _outcome(summary)
    if record.state == "stale" or folder not in jobs:
        outcome = {"status": "stale", "messages": "This folder is left from an earlier sweep."}
        return _by_key(record.overrides if folder in jobs else []), outcome
    status = "failed" if record.error else "ended" if record.state == "ended" else "unfinished"
    return _by_key(record.overrides), {"status": status, "messages": record.error}


def _by_key(overrides: Sequence[str]) -> Row:
    pairs = (override.lstrip("+").partition("=") for override in overrides)
    return {key: value for key, _, value in pairs}


def _outcome(summary: Row) -> Row:
    outcome = {
        "states": " ".join(summary.get("states", [])),
        "status": summary["status"],
        "seconds": summary["seconds"]["total"],
        "warnings": len(summary["warnings"]),
        "messages": " | ".join(summary["warnings"]),
    }
    by_snapshot = {
        **{f"estimated_{key}": v for key, v in summary.get("estimated_errors", {}).items()},
        **{f"{key}_error": values for key, values in summary.get("errors", {}).items()},
    }
    for title, values in by_snapshot.items():
        outcome[title] = max((v for v in values if v is not None), default=None)
    for probabilities in summary.get("probability", [])[-1:]:  # of a first passage, at its end
        levels = zip(summary["levels"], probabilities, strict=True)
        outcome |= {f"probability({level})": value for level, value in levels}
    if summary.get("content") == "fit":
        outcome |= {key: summary[key] for key in ("log_likelihood", "aic")}
        outcome |= {f"fitted({name})": value for name, value in summary["params"].items()}
    return outcome


def _columns(runs: list[tuple[Row, Row]]) -> tuple[list[str], list[str]]:
    overrides, outcomes = (
        list(dict.fromkeys(key for row in rows for key in row)) for rows in zip(*runs, strict=True)
    )
    return overrides, [key for key in outcomes if key != "messages"]


def _write_csv(runs: list[tuple[Row, Row]], path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or add --overwrite.")
    overrides, outcomes = _columns(runs)
    rows = [first | second for first, second in runs]
    write_csv(rows, path, [*overrides, *outcomes, "messages"], overwrite=overwrite)


def _print(runs: list[tuple[Row, Row]]) -> None:
    rows = [first | second for first, second in runs]
    overrides, outcomes = _columns(runs)
    varying = [key for key in overrides[1:] if len({row.get(key) for row in rows}) > 1]
    header = ["folder", *varying, *outcomes]
    print_table(header, ([_cell(key, row.get(key)) for key in header] for row in rows))


def _cell(key: str, value: Any) -> str:
    if key in ("log_likelihood", "aic") and value is not None:  # only their differences count
        return f"{value:.2f}"
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
