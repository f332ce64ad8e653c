"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from torchfpk.errors import InputError


@contextmanager
def atomic(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A temporary file to write, which takes the name `path` if the block ends without error."""
    if not overwrite:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = _temporary_name(path.parent)
    try:
        yield temporary
        with temporary.open("r+b") as stream:
            os.fsync(stream.fileno())
        if overwrite:
            temporary.replace(path)
        else:
            _rename_unless_taken(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_file(path: Path, content: bytes) -> None:
    """Write the bytes atomically, in place of any file that is there."""
    with atomic(path, overwrite=True) as temporary:
        temporary.write_bytes(content)


def refuse_existing(path: Path) -> None:
    """Raise InputError if something has this name."""
    if os.path.lexists(path):
        raise _exists(path)


def refuse_unwritable(folder: Path, remedy: str) -> None:
    """Raise InputError unless a file can be written in the folder, or where it is to be made.

    Only a trial tells: permissions say nothing of quotas, full disks and read-only mounts.
    """
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    trial = _temporary_name(nearest)
    try:
        with trial.open("xb") as stream:
            stream.write(bytes(4096))
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise InputError(f"{folder} cannot be written to ({error.strerror}). {remedy}") from None
    finally:
        with suppress(OSError):
            trial.unlink()


def _temporary_name(folder: Path) -> Path:
    # Not tempfile.mkstemp, whose files only their owner can read.
    return folder / f".{uuid4().hex}.part"


def _rename_unless_taken(temporary: Path, path: Path) -> None:
    """Give the file its name, unless another writer has taken that name meanwhile."""
    try:
        os.link(temporary, path)
    except OSError:  # the name is taken, or the file system has no hard links
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise _exists(path) from None
        temporary.replace(path)


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists. Choose another place, or set overwrite=True.")
