"""`urasdr sweep`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from flowgraphs.cli import terminal
from flowgraphs.cli.guard import STANDARD_STREAM, check_outputs
from flowgraphs.cli.options import ChannelOptions, Scheduler, Seed, WaveformOptions, Workers
from flowgraphs.cli.studies.common import Messages, Target, listed, measure, print_table
from flowgraphs.sweeps.values import finite, parse_values
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from flowgraphs.sweeps.points import Goal, Point
    from txsim import ChannelModel, Fading
    from txsim.presets import Preset


@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """Points (every combination is run)."""

    users: Annotated[list[str] | None, listed("--users", "Active users in each frame; by default 100.")] = (
        None
    )
    ebn0: Annotated[list[str] | None, listed("--ebn0", "Eb/N0 in dB. Without it, find the one required.")] = (
        None
    )
    antennas: Annotated[
        list[str] | None, listed("--antennas", "Receive antennas; by default the preset's.")
    ] = None
    groups: Annotated[list[str] | None, listed("--groups", "Groups, with the paper's power allocation.")] = (
        None
    )
    receiver: Annotated[
        list[str] | None, listed("--receiver", "joint (the default), paper, or your own module:Class.")
    ] = None
    list_size: Annotated[list[str] | None, listed("--list-size", "The polar decoder's widest list.")] = None
    vary: Annotated[
        list[str] | None,
        Option(
            "--vary",
            metavar="NAME=LIST",
            help="A field of the waveform, the channel or a receiver. May be repeated.",
        ),
    ] = None
    frame_length: Annotated[
        int | None, Option("--frame-length", metavar="SAMPLES", help="Use as many slots as fit in this.")
    ] = None
    poisson: Annotated[bool, Option("--poisson", help="--users is the mean of a Poisson number.")] = False
    seed: Seed = 0

    def axes(self, fading: Fading | None) -> dict[str, list[Any]]:
        """The values of each setting that is given, in the order in which they suit a plot's axis."""
        from flowgraphs.sweeps.grid import parse_variations

        axes = {
            name: parse_values(option, texts, convert)
            for name, option, texts, convert in self._lists()
            if texts
        }
        return parse_variations(self.vary or [], axes.get("receiver", ["joint"]), fading) | axes

    def _lists(self) -> list[tuple[str, str, list[str] | None, Any]]:
        return [
            ("users", "--users", self.users, int),
            ("ebn0_db", "--ebn0", self.ebn0, finite),
            ("antennas", "--antennas", self.antennas, int),
            ("groups", "--groups", self.groups, int),
            ("list_size", "--list-size", self.list_size, int),
            ("receiver", "--receiver", self.receiver, str),
        ]


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """Searches and accuracy."""

    target: Target = None
    most_users: Annotated[
        bool, Option("--most-users", help="Find the most users at --ebn0, starting from --users.")
    ] = False
    max_ebn0: Annotated[
        float | None, Option("--max-ebn0", metavar="DB", help="Give up a search here; by default at 30.")
    ] = None
    step: Annotated[
        float,
        Option("--step", metavar="DB", help="Of Eb/N0 or of load, between the runs that are interpolated."),
    ] = 0.25
    messages: Messages = 3000
    frames: Annotated[
        int | None,
        Option("--frames", metavar="N", min=1, help="The most frames at one Eb/N0, whatever they hold."),
    ] = None
    precision: Annotated[
        float,
        Option(
            "--precision", metavar="SHARE", help="Stop a PUPE point once it is known to within this share."
        ),
    ] = 0.2

    def goal(self, has_ebn0: bool) -> Goal:
        if self.most_users and not has_ebn0:
            raise InputError("--most-users needs the Eb/N0 at which to count them: give --ebn0")
        if has_ebn0 and self.max_ebn0 is not None:
            raise InputError("--max-ebn0 limits a search for Eb/N0, and --ebn0 fixes it: give one of them")
        return "most-users" if self.most_users else "pupe" if has_ebn0 else "required-ebn0"


def sweep(
    *,
    out: Annotated[
        Path | None,
        Option(
            "--out", metavar="FILE.csv", help="With FILE.png beside it; by default named after the settings."
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    signal: WaveformOptions,
    grid: GridOptions,
    search: SearchOptions,
    channel: ChannelOptions,
) -> None:
    """Measure the Eb/N0 that each load requires or, given --ebn0, the PUPE. Run it again to resume it.

    A LIST is values such as 100,300,500, or a range such as -13:-10:0.5.
    """
    from flowgraphs.runs.settings import range_warnings
    from flowgraphs.sweeps.experiment import fingerprint
    from flowgraphs.sweeps.table import table_of

    model = channel.model()
    axes = grid.axes(model.fading)
    points = _points(signal.resolve(), axes, grid, search, model)
    out = out or Path(f"sweep-{fingerprint([point.key for point in points])[1:7]}.csv")
    picture = _picture_beside(out, inputs=[signal.waveform_file, channel.vectors, channel.paths_file])
    for warning in dict.fromkeys(
        text for point in points for text in range_warnings(point.experiment.model.user_offsets)
    ):
        terminal.warn(warning)
    rows = measure(points, out, workers, scheduler)
    varied = _varied(axes, points[0].goal)
    print_table(table_of(rows, varied))

    from flowgraphs.sweeps.plot import plot_sweep

    plot_sweep(rows, varied, _subject(signal, points), picture)
    terminal.say(f"wrote {out} and {picture}")


def _points(
    preset: Preset,
    axes: dict[str, list[Any]],
    grid: GridOptions,
    search: SearchOptions,
    model: ChannelModel,
) -> list[Point]:
    from flowgraphs.sweeps.experiment import Experiment
    from flowgraphs.sweeps.grid import experiment_grid
    from flowgraphs.sweeps.points import HIGHEST_EBN0_DB, Effort, Point

    goal = search.goal(has_ebn0="ebn0_db" in axes)
    if goal == "most-users" and len(axes.get("users", [])) > 1:
        raise InputError("--most-users starts from one number of users, not from a list")
    base = Experiment(
        waveform=preset.waveform,
        receiver="joint",
        users=100,
        antennas=model.antennas or preset.antennas,
        ebn0_db=HIGHEST_EBN0_DB if search.max_ebn0 is None else search.max_ebn0,
        model=model,
        poisson=grid.poisson,
        seed=grid.seed,
    )
    effort = Effort(
        messages=search.messages, frames=search.frames, precision=search.precision, step_db=search.step
    )
    target = preset.target_pupe if search.target is None else search.target
    return [
        Point(goal, experiment, target, effort)
        for experiment in experiment_grid(base, axes, grid.frame_length)
    ]


def _picture_beside(out: Path, inputs: list[Path | str | None]) -> Path:
    if out == STANDARD_STREAM or (out.exists() and not out.is_file()):
        raise InputError(f"a sweep resumes from its results, so --out must name an ordinary file, not {out}")
    picture = out.with_suffix(".png")
    check_outputs([out, picture], inputs)
    if picture.exists() and not out.exists():
        raise InputError(
            f"{picture} exists, and is not this sweep's plot: remove it, or choose another --out"
        )
    return picture


def _varied(axes: dict[str, list[Any]], goal: Goal) -> list[str]:
    """The settings that take several values, with the usual one for the plot's axis first."""
    usual = "users" if goal == "required-ebn0" else "ebn0_db"
    return sorted((name for name in axes if len(axes[name]) > 1), key=lambda name: name != usual) or [usual]


def _subject(signal: WaveformOptions, points: list[Point]) -> str:
    """The preset, users and antennas, for the plot's title."""

    def span(name: str) -> str:
        least, *_, most = sorted(2 * [getattr(point.experiment, name) for point in points])
        return f"{least} to {most} {name}" if least < most else f"{most} {name[:-1] if most == 1 else name}"

    changes = f" with {signal.waveform_file.name}" if signal.waveform_file else ""
    users = [] if points[0].goal == "most-users" else [span("users")]
    return ", ".join([f"Preset {signal.preset or 'long'}{changes}", *users, span("antennas")])
