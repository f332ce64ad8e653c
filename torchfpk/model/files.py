"""The bytes of a user's file, and the encoding that they are in."""

import codecs
from pathlib import Path

from torchfpk.errors import InputError


def read_bytes(path: Path, limit: int, kind: str) -> bytes:
    """A file of at most `limit` bytes. `kind` says what sort of file is wanted."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"there is no such file in {path.absolute().parent}.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"it cannot be read ({cause}). Name a {kind} file.") from None
    if len(data) > limit:
        raise InputError(f"it is larger than the limit of {limit:,} bytes. Thin it.")
    return data


def wide_encoding(data: bytes, sample: int) -> str | None:
    """UTF-16 or UTF-32, by its mark or by the zeros in the first `sample` bytes; or None."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = data[:sample]
    if start.count(0) <= len(start) / 4:
        return None
    width = 4 if start.count(0) > 0.6 * len(start) else 2
    zeros_lead = start[::width].count(0) > start[width - 1 :: width].count(0)
    return f"utf-{8 * width}-{'be' if zeros_lead else 'le'}"
