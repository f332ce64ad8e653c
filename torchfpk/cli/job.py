"""One run's model, settings and folder, out of a composed configuration."""

import dataclasses
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchfpk.cli import torchrun
from torchfpk.cli.edits import apply_edits, edited_params
from torchfpk.cli.overrides import EDITS_KEY, Edit, as_typed, model_edits
from torchfpk.cli.targets import with_objects
from torchfpk.comparison.table import read_seeds
from torchfpk.errors import InputError
from torchfpk.model import Model
from torchfpk.model.equations import refuse_idle
from torchfpk.model.model import load, with_one_noise
from torchfpk.result.atomic import refuse_unwritable
from torchfpk.result.filenames import FILES, SUMMARY
from torchfpk.settings import Settings

_LOCAL = ("model", "model_file", "cache", "overrides")  # may name files that differ by machine


@dataclass(frozen=True)
class Job:
    """What a command is asked to do. The model has been checked."""

    model: Model
    config: dict[str, Any]  # resolved, with the model as it is solved, and "overrides"
    folder: Path
    swept: bool  # whether this is one job of a --multirun

    @cached_property
    def settings(self) -> Settings:
        """Checked on first use. That may import torch, so make the quick checks before."""
        keys = [field.name for field in dataclasses.fields(Settings)]
        values = {key: self.config[key] for key in keys if key in self.config}
        return Settings.from_dict(values | {"estimator": with_objects(values.get("estimator"))})

    @property
    def writes(self) -> bool:
        """Whether this process is the one to print and write: under torchrun, only rank 0 is."""
        return torchrun.rank() == 0

    def sharded(self) -> AbstractContextManager[None]:
        """Under torchrun, the ranks share the paths inside this. Each must do the same work."""
        work = {key: value for key, value in self.config.items() if key not in _LOCAL}
        return torchrun.process_group(self.model, work)

    def flag(self, key: str) -> bool:
        """A setting that is true or false."""
        value = self.config[key]
        if not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}. Write {key}=true or {key}=false.")
        return value

    def as_list(self, key: str) -> list[Any]:
        """A setting that is one value, or a list of them."""
        value = self.config[key]
        if value == []:
            raise InputError(f"{key} is empty. Give it at least one value.")
        return value if isinstance(value, list) else [value]

    def seeds(self) -> list[int]:
        """`seeds` of them counted from `seed`, or those that `seeds` lists."""
        listed = read_seeds(self.config["seeds"], self.settings.seed)
        return [dataclasses.replace(self.settings, seed=seed).seed for seed in listed]

    def claim(self, *names: str) -> None:
        """Before any long work, stop if these files may not or cannot be written in the folder."""
        if not self.writes:
            return
        for folder in dict.fromkeys((self.folder / name).parent for name in names):
            refuse_unwritable(folder, "Choose another hydra.run.dir.")
        taken = [name for name in names if os.path.lexists(self.folder / name)]
        for path in (self.folder / name for name in taken):
            if path.is_dir():
                raise InputError(f"{path} is a folder. Move it, or choose another hydra.run.dir.")
        if not self.flag("overwrite") and taken:
            raise InputError(
                f"{self.folder} already holds {taken[0]}. Choose another hydra.run.dir, or add "
                "overwrite=true to replace it."
            )

    def claim_result(self, file: str, subfolders: Sequence[str] = ("",)) -> None:
        """`claim` a result's file and summary, where no other kind of result would lose its own."""
        for other in FILES.values():
            if self.writes and other != file and (self.folder / other).exists():
                raise InputError(f"{self.folder} holds a {other}. Choose another hydra.run.dir.")
        self.claim(*(str(Path(each, name)) for each in subfolders for name in (file, SUMMARY)))


def typed_overrides() -> list[str]:
    """The overrides of the job that Hydra is running, as the user would type them."""
    return [as_typed(override) for override in _overrides()]


def _overrides() -> list[str]:
    return cast(list[str], OmegaConf.to_container(HydraConfig.get().overrides.task))


def read_job(composed: DictConfig) -> Job:
    """The job that Hydra is running."""
    hydra = HydraConfig.get()
    config = cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True))
    config.pop(EDITS_KEY, None)
    model = _read_model(config, model_edits(_overrides()))
    return Job(
        model=model,
        config=config | {"model": model.to_dict(), "overrides": typed_overrides()},
        folder=Path(hydra.runtime.output_dir),
        swept=hydra.mode == RunMode.MULTIRUN,
    )


def _read_model(config: dict[str, Any], edits: list[Edit]) -> Model:
    if not isinstance(grid := config.get("grid", {}), dict):
        raise InputError("grid is a group of settings. Write grid.points=81.")
    if (points := grid.get("points")) is not None:
        edits = [*edits, Edit(("points",), points)]

    def edited(fields: dict[str, Any]) -> dict[str, Any]:
        fields = apply_edits(fields, edits)
        refuse_idle(edited_params(edits), fields)
        return fields

    if config.get("model_file") is not None:
        return load(Path(str(config["model_file"])), edited)
    bundled = config.get("model", {})
    return Model.from_dict(with_one_noise(bundled, edited(bundled)))
