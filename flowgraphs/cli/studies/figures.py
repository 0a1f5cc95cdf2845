"""`urasdr figures`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from flowgraphs.cli import terminal
from flowgraphs.cli.guard import check_outputs
from flowgraphs.cli.options import Scheduler, Workers
from flowgraphs.cli.studies.common import Messages, listed, measure
from flowgraphs.sweeps.values import parse_values
from txsim._support.errors import InputError


def figures(
    *,
    out: Annotated[Path, Option("--out", metavar="FOLDER", help="For the plots and their data.")] = Path(
        "figures"
    ),
    only: Annotated[
        list[str] | None,
        listed("--only", "Of short, long, complexity, theory, single, receivers and offsets."),
    ] = None,
    receiver: Annotated[
        list[str] | None, listed("--receiver", "paper, joint, or both (the default).")
    ] = None,
    messages: Messages = 10_000,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Redraw the paper's five result figures, and two of ours. Only missing points are simulated."""
    from flowgraphs.sweeps.figures.curves import DATASETS
    from flowgraphs.sweeps.figures.draw import FIGURES, Measured

    names = _chosen("--only", only, list(FIGURES))
    receivers = _chosen("--receiver", receiver, ["paper", "joint"])
    _make_folder(out)
    check_outputs(out / f"{name}.png" for name in names)

    def dataset(name: str) -> Measured:
        measured: Measured = []
        for each in receivers:
            curves = [curve for curve in DATASETS[name] if curve.receiver == each]
            if not curves:
                continue
            points = [point for curve in curves for point in curve.points(messages)]
            rows = iter(measure(points, out / f"{name}-{each}.csv", workers, scheduler))
            measured += [(curve, [next(rows) for _ in curve.loads]) for curve in curves]
        return measured

    for name in names:
        figure = FIGURES[name]
        if figure.needs and figure.needs not in receivers:
            terminal.warn(f"the {name} figure is of the {figure.needs} receiver, so it is left out")
            continue
        figure.save([curve for each in figure.datasets for curve in dataset(each)], out / f"{name}.png")
        terminal.say(f"wrote {out / name}.png")


def _chosen(option: str, texts: list[str] | None, choices: list[str]) -> list[str]:
    names = parse_values(option, texts or choices, str)
    for name in names:
        if name not in choices:
            raise InputError(f"{option} cannot take {name!r:.60}: choose from {', '.join(choices)}")
    return names


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}. Choose another --out") from None
