"""What `sweep`, `figures` and `theory` share: options, the progress bar and the table."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from flowgraphs.cli import terminal
from flowgraphs.tables import TextTable

if TYPE_CHECKING:
    from flowgraphs.sweeps.experiment import Experiment
    from flowgraphs.sweeps.points import Point
    from flowgraphs.sweeps.results import Row

Target = Annotated[float | None, Option("--target", metavar="PUPE", help="By default the preset's.")]
Messages = Annotated[
    int, Option("--messages", metavar="N", min=1, help="The fewest messages behind a point.")
]


def listed(name: str, help: str) -> Any:
    """An option that takes a list of values, and may be repeated."""
    return Option(name, metavar="LIST", help=help)


def measure(points: Sequence[Point], path: Path, workers: int | None, scheduler: str | None) -> list[Row]:
    """Run a sweep, and show how it is going."""
    from flowgraphs.sweeps.pools import WorkersLostError, open_pool
    from flowgraphs.sweeps.runner import run_sweep

    try:
        with (_bar if sys.stderr.isatty() else _lines)(path.name, len(points)) as show:
            return run_sweep(points, path, open_pool(workers, scheduler), show)
    except (KeyboardInterrupt, WorkersLostError):
        terminal.say(f"the work so far is kept with {path}: run the same command to resume")
        raise


def print_table(table: TextTable) -> None:
    for line in table.lines():
        print(terminal.printable(line))


@contextmanager
def _bar(name: str, total: int) -> Iterator[Callable[[int, Experiment], None]]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[now]}"),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task(terminal.printable(name), total=total, now="starting")
        yield lambda finished, experiment: bar.update(
            task, completed=finished, now=f"{experiment.users} users at {experiment.ebn0_db:g} dB"
        )


@contextmanager
def _lines(name: str, total: int) -> Iterator[Callable[[int, Experiment], None]]:
    shown = set()

    def show(finished: int, experiment: Experiment) -> None:
        if finished not in shown:
            shown.add(finished)
            terminal.say(f"{name}: {finished} of {total} points")

    yield show
