"""Start a command through Hydra, and turn whatever happens into a message and an exit status."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchfpk.cli import torchrun
from torchfpk.cli.diagnosis import explain, refuse_added_keys
from torchfpk.cli.display import print_error, tolerate_any_text
from torchfpk.cli.job import Job, read_job, typed_overrides
from torchfpk.cli.overrides import for_hydra
from torchfpk.cli.sweep import record_job
from torchfpk.errors import TorchfpkError
from torchfpk.model.catalogue import CONF

INTERRUPTED = 130

Command = Callable[[Job], None]
"""Does a job, or raises TorchfpkError. A function of a module, so that launchers can pickle it."""


def launch(command: Command, config_name: str, arguments: Sequence[str] | None = None) -> int:
    """Run `command` on conf/<config_name>.yaml, once per job. Returns the exit status."""

    def task(config: DictConfig) -> None:
        _run_job(command, config)

    tolerate_any_text()
    try:
        torchrun.refuse_broken_launch()
        rewritten = for_hydra(sys.argv[1:] if arguments is None else arguments)
        refuse_added_keys(rewritten, config_name)
        with _command_line(rewritten):
            hydra.main(str(CONF), config_name, version_base="1.3")(task)()
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except KeyboardInterrupt:
        print_error("Interrupted.")
        return INTERRUPTED
    except (HydraException, OmegaConfBaseException) as error:
        print_error(explain(error, config_name))
        return 1
    except (TorchfpkError, OSError) as error:
        print_error(_message(error, config_name))
        return 1
    return 0


def _run_job(command: Command, config: DictConfig) -> None:
    hydra_config = HydraConfig.get()
    folder = Path(hydra_config.runtime.output_dir)
    swept = hydra_config.mode == RunMode.MULTIRUN
    try:
        if swept:
            record_job(folder, typed_overrides())
        command(read_job(config))
    except (TorchfpkError, OmegaConfBaseException, OSError) as error:
        message = _message(error, str(hydra_config.job.config_name))
        if not swept:
            print_error(message)
            raise SystemExit(1) from None  # past Hydra, which would add a line of its own
        record_job(folder, typed_overrides(), message)
        print_error(f"Job {folder.name} ({' '.join(typed_overrides())}): {message}")
        # The launcher finishes the other jobs, then raises this in the process that began them.
        raise TorchfpkError(
            f"Job {folder.name} failed. To see every job: torchfpk-gather {folder.parent}"
        ) from None
    finally:
        if not any("hydra.run.dir=" in override for override in hydra_config.overrides.hydra):
            with suppress(OSError):
                folder.rmdir()  # the empty folder of a refused run


def _message(error: Exception, config_name: str) -> str:
    if isinstance(error, OmegaConfBaseException):
        return explain(error, config_name)
    if isinstance(error, OSError):
        return f"{error}. Check that the run's folder, hydra.run.dir, can be written to."
    return str(error)


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """hydra.main reads sys.argv, and prints tracebacks itself unless told to let errors pass."""
    if torchrun.rank() > 0:  # Hydra makes the run's folder, and only rank 0 should have one
        arguments = ["hydra.run.dir=.", *(a for a in arguments if "hydra.run.dir=" not in a)]
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error
