"""What the commands print. A user's text is never read as markup."""

import io
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box, progress
from rich.console import Console
from rich.table import Table

from torchfpk.cli import torchrun
from torchfpk.comparison.table import Row, columns, text
from torchfpk.runtime.progress import Progress, silent

_GRACE_SECONDS = 5


def tolerate_any_text() -> None:
    """Print an escape, rather than fail, where the terminal's encoding lacks a character."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def print_error(message: str) -> None:
    """The one message of a failed run."""
    if torchrun.rank() > 0:
        # Most errors strike every rank. Rank 0 reports those, and torchrun then ends this one.
        time.sleep(_GRACE_SECONDS)
        message = f"(rank {torchrun.rank()}) {message}"
    print(f"Error: {message}", file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A table at its natural width, so that no number is cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False, width=10_000).print(table)


def print_rows(rows: Sequence[Row]) -> None:
    """A table of measurements."""
    header = columns(rows)
    print_table(header, ([text(row.get(key, "")) for key in header] for row in rows))


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """A bar for the current stage, on rank 0 and on a terminal only."""
    console = Console(stderr=True)
    if not (shown and console.is_terminal and torchrun.rank() == 0):
        yield silent
        return
    columns = (
        progress.TextColumn("{task.description:<14}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=1.0)

        def report(stage: str, fraction: float) -> None:
            # Short of the total, at which rich would stop the clock for the later stages too.
            bar.update(task, description=stage, completed=min(fraction, 0.999))

        yield report
