"""A fault in a user's own smoother."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchfpk.errors import InputError


class SmootherFault(Exception):
    """Not a `TorchfpkError`: after one of those, `tolerance` and `tail` carry on with paths."""


@contextmanager
def faults_as_input_errors() -> Iterator[None]:
    """For a public function. The user's own exception, if there was one, is the cause."""
    try:
        yield
    except SmootherFault as fault:
        raise InputError(str(fault)) from fault.__cause__
