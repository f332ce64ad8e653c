"""The errors that a user is meant to read. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class TorchfpkError(Exception):
    """Base of every error that the command line prints without a traceback."""


class InputError(TorchfpkError, ValueError):
    """The model or a setting cannot be used."""


class EscapeError(TorchfpkError):
    """Sample paths left every finite bound, or the domain of the equations."""


class AccuracyWarning(UserWarning):
    """A number may be wrong. The message names the cause and the remedy."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    words = sorted(known)
    nearest = get_close_matches(word, words, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(words)}."


def first_sentence(message: str) -> str:
    """A message's cause, without its full stop and its remedy."""
    return message.split(". ")[0].removesuffix(".")
