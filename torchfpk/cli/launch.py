"""Start a command through Hydra, and turn whatever happens into a message and an exit status."""

import atexit
import gc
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
from torchfpk.cli.signals import sigterm_as_ctrl_c
from torchfpk.cli.sweep import recorded
from torchfpk.errors import TorchfpkError
from torchfpk.estimators.fault import SmootherFault
from torchfpk.model.catalogue import CONF

INTERRUPTED = 130
_DEAD_JOB = ("TerminatedWorkerError", "UncompletedJobError")  # from joblib and submitit

Command = Callable[[Job], None]
"""Does a job, or raises TorchfpkError. A function of a module, so that launchers can pickle it."""


def launch(command: Command, config_name: str, arguments: Sequence[str] | None = None) -> int:
    """Run `command` on conf/<config_name>.yaml, once per job. Returns the exit status."""

    def task(config: DictConfig) -> None:
        _run_job(command, config)

    if arguments is None:  # the process is the command's own, so spare it a last collection
        atexit.register(gc.freeze)
    tolerate_any_text()
    try:
        torchrun.refuse_broken_launch()
        rewritten = for_hydra(sys.argv[1:] if arguments is None else arguments)
        refuse_added_keys(rewritten, config_name)
        with sigterm_as_ctrl_c(), _command_line(rewritten):
            hydra.main(str(CONF), config_name, version_base="1.3")(task)()
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except KeyboardInterrupt:
        print_error("Interrupted.")
        return INTERRUPTED
    except Exception as error:
        print_error(_message_or_raise(error, config_name))
        return 1
    return 0


def _run_job(command: Command, config: DictConfig) -> None:
    """In the process that a launcher chose, which need not be the one that began the sweep."""
    hydra_config = HydraConfig.get()
    folder, name = Path(hydra_config.runtime.output_dir), str(hydra_config.job.config_name)
    if hydra_config.mode == RunMode.MULTIRUN:
        with sigterm_as_ctrl_c():
            return _run_swept(command, config, folder, name)
    try:
        command(read_job(config))
    except Exception as error:
        print_error(_message_or_raise(error, name))
        raise SystemExit(1) from None  # past Hydra, which would add a line of its own
    finally:
        if not any("hydra.run.dir=" in override for override in hydra_config.overrides.hydra):
            with suppress(OSError):
                folder.rmdir()  # the empty folder of a refused run


def _run_swept(command: Command, config: DictConfig, folder: Path, config_name: str) -> None:
    with recorded(folder, typed_overrides()) as record:
        try:
            command(read_job(config))
        except (KeyboardInterrupt, SystemExit):  # submitit exits when the job's time is up
            record.error = "Interrupted."
            raise
        except Exception as error:
            record.error = repr(error)  # which stands if there is no message
            record.error = _message_or_raise(error, config_name)
            print_error(f"Job {folder.name} ({' '.join(record.overrides)}): {record.error}")
            # The launcher finishes the other jobs, then raises this in the process that began them.
            raise TorchfpkError(
                f"Job {folder.name} failed. To see every job: torchfpk-gather {folder.parent}"
            ) from None


def _message_or_raise(error: Exception, config_name: str) -> str:
    """What to tell the user. An error that is this program's fault is raised, with its trace."""
    if isinstance(error, TorchfpkError | SmootherFault):
        return str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return explain(error, config_name)
    if isinstance(error, OSError):
        return f"{error}. Check that the run's folder, hydra.run.dir, can be written to."
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Lower grid.points, or give the job more memory."
    if type(error).__name__ in _DEAD_JOB:
        return (
            "A job was killed before it could report, as happens when it runs out of time or "
            "memory. torchfpk-gather on the sweep's folder shows which."
        )
    raise error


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
