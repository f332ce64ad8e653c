"""What a --multirun needs beyond Hydra: a folder of its own, and a record of each job."""

import hashlib
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchfpk.cli import torchrun
from torchfpk.cli.display import print_error
from torchfpk.result.atomic import write_file
from torchfpk.result.filenames import SUMMARY

RECORD = "job.json"
_LOCK = ".running"


class SweepStart(Callback):
    """Runs before Hydra writes anything into the sweep's folder."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        used = (folder / "multirun.yaml").exists()
        if torchrun.world_size() > 1:
            refusal = "torchrun shards one run. Start a --multirun without it, with a launcher."
        elif used and config.overwrite is not True:
            refusal = (
                f"{folder} already holds a sweep. Choose another hydra.sweep.dir, or add "
                "overwrite=true to replace it."
            )
        elif not (refusal := _mark_stale(folder) if used else ""):
            print(f"Sweep in {folder}. For a table of it: torchfpk-gather {folder}", flush=True)
            return
        print_error(refusal)
        raise SystemExit(1)  # Hydra turns any Exception from a callback into a warning


@dataclass
class JobRecord:
    """A job's overrides and its fate, so that a job with no result has a row in the table too.

    `state` is "running", "ended", or "stale" once a later sweep has taken over the folder. A
    result is kept until a new one replaces it, so `earlier` tells the two apart: it has the
    digests of the summaries that were there before.
    """

    overrides: list[str]
    error: str = ""
    state: str = "running"
    earlier: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "JobRecord":
        fields = json.loads((folder / RECORD).read_bytes())
        if "state" not in fields:  # an older record, which does not say whether the job ended
            earlier = _digests(folder) if fields["error"] else []
            fields |= {"state": "unknown", "earlier": earlier}
        return cls(**fields)

    def write(self, folder: Path) -> None:
        write_file(folder / RECORD, json.dumps(asdict(self), indent=2).encode())

    def is_earlier(self, summary: Path) -> bool:
        """Whether this file is left from an earlier sweep."""
        return _digest(summary) in self.earlier


@contextmanager
def recorded(folder: Path, overrides: Sequence[str]) -> Iterator[JobRecord]:
    """Keep the record of the job that runs inside this. Set its `error` if the job fails."""
    record = JobRecord(list(overrides), earlier=_digests(folder))
    with (folder / _LOCK).open("ab") as file:
        with suppress(OSError):
            _lock(file, holder=True)
        record.write(folder)
        try:
            yield record
        finally:
            record.state = "ended"
            record.write(folder)
    with suppress(OSError):
        (folder / _LOCK).unlink()


def may_be_running(folder: Path) -> bool:
    """A job holds a lock, which the system takes from it however it dies."""
    try:
        with (folder / _LOCK).open("rb") as file:
            _lock(file, holder=False)
    except FileNotFoundError:
        return False
    except OSError:  # it is held, or the file system has no locks
        return True
    return False


def _lock(file: IO[bytes], holder: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_LOCK if holder else msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX if holder else fcntl.LOCK_SH | fcntl.LOCK_NB)


def _mark_stale(folder: Path) -> str:
    """Mark the jobs of the earlier sweep, since the new one may never reach them all."""
    for job in [path.parent for path in folder.rglob(RECORD)]:
        try:
            JobRecord(JobRecord.read(job).overrides, state="stale", earlier=_digests(job)).write(
                job
            )
        except (OSError, ValueError, KeyError, TypeError) as error:
            return f"{job / RECORD} cannot be replaced ({error}). Choose another hydra.sweep.dir."
    return ""


def _digests(folder: Path) -> list[str]:
    return [_digest(path) for path in folder.rglob(SUMMARY)]


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
