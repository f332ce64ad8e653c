"""What a --multirun needs beyond Hydra: a folder of its own, and a record of each job."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchfpk.cli import torchrun
from torchfpk.cli.display import print_error

RECORD = "job.json"


class SweepStart(Callback):
    """Runs before Hydra writes anything into the sweep's folder."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if torchrun.world_size() > 1:
            refusal = "torchrun shards one run. Start a --multirun without it, with a launcher."
        elif (folder / "multirun.yaml").exists() and config.overwrite is not True:
            refusal = (
                f"{folder} already holds a sweep. Choose another hydra.sweep.dir, or add "
                "overwrite=true to replace it."
            )
        else:
            print(f"Sweep in {folder}. For a table of it: torchfpk-gather {folder}", flush=True)
            return
        print_error(refusal)
        raise SystemExit(1)  # Hydra turns any Exception from a callback into a warning


def record_job(folder: Path, overrides: Sequence[str], error: str = "") -> None:
    """Keep a job's overrides and its error, so that a failed job has a row in the table too."""
    record = json.dumps({"overrides": list(overrides), "error": error}, indent=2)
    partial = folder / f".{RECORD}.partial"
    partial.write_text(record, encoding="utf-8")
    partial.replace(folder / RECORD)
