"""The live line on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_line(total: float | None, wanted: bool = True) -> Iterator[Callable[[float, str], None] | None]:
    """A function that shows how much is done and a few words; or None, where no one would see them."""
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    words = Column(no_wrap=True, overflow="ellipsis")
    with progress.Progress(
        progress.BarColumn(12),
        progress.TimeElapsedColumn() if total is None else progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False, table_column=words),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as display:
        task = display.add_task("starting", total=total)
        yield lambda done, text: display.update(task, completed=done, description=text)
