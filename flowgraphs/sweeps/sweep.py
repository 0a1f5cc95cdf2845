"""A whole sweep: from a list of points to a file of results."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from flowgraphs.sweeps.journal import Journal
from flowgraphs.sweeps.points import Point
from flowgraphs.sweeps.pools import Pool
from flowgraphs.sweeps.results import Results, Row
from flowgraphs.sweeps.runner import Runner
from flowgraphs.sweeps.trial import Trial


def run_sweep(
    points: Sequence[Point],
    path: Path,
    pool: AbstractContextManager[Pool],
    on_progress: Callable[[int, Trial], None] = lambda finished, trial: None,
) -> list[Row]:
    """Find the points that the CSV file at `path` lacks, and return a row for every point.

    The pool is entered only if there is work. `on_progress` hears the points finished and the last trial.
    """
    for point in points:
        point.trial.check()
    results = Results(path, points)
    if all(point in results for point in points):
        return results.rows()
    with Journal(path.with_name(f"{path.name}.journal")) as journal, pool as workers:
        results = Results(path, points)  # another sweep may have written until the journal was locked
        runner = Runner(workers, journal, lambda trial: on_progress(len(results), trial))
        for point, finding in runner.run([point for point in points if point not in results]):
            results.add(point, finding)
            on_progress(len(results), finding.trial)
    return results.rows()
