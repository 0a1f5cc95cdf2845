"""`urasdr explain`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowgraphs.cli import terminal
from flowgraphs.cli.guard import check_outputs
from flowgraphs.cli.options import SourceOptions
from txsim._support.errors import InputError


def explain(
    paths: Annotated[
        list[Path] | None, Argument(metavar="[CAPTURE]...", help="A recording; else a simulation.")
    ] = None,
    *,
    frame: Annotated[int, Option("--frame", metavar="N", min=0, help="The frame that holds the slot.")] = 0,
    slot: Annotated[int, Option("--slot", metavar="N", min=0, help="The slot within that frame.")] = 0,
    truth: Annotated[
        Path | None,
        Option("--truth", metavar="FILE", help="What was sent in the capture, to explain misses."),
    ] = None,
    out: Annotated[Path, Option("--out", metavar="FILE.png", help="The picture.")] = Path("explain.png"),
    no_picture: Annotated[bool, Option("--no-picture", help="Only print the tables.")] = False,
    source: SourceOptions,
) -> None:
    """Show what the receiver does with one slot: its rounds, and each user's pilots, SINR and constellation.

    In a simulation, or with --truth, it also says why each missed user was missed.
    """
    from flowgraphs.explain.slots import explain_recorded, explain_simulated

    if out.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"the picture's name must end in .png, .svg or .pdf, unlike {out}")
    pictures = [] if no_picture else [out]
    if paths:
        capture, receiver, timing = source.open(paths)
        check_outputs(pictures, [*source.inputs, *paths, *capture.files, truth])
        subject, explanation = paths[0].name, explain_recorded(capture, receiver, timing, frame, slot, truth)
        for warning in capture.warnings:
            terminal.warn(warning)
    elif truth is not None:
        raise InputError("a simulation knows what it sent: leave out --truth, or name a capture")
    else:
        scenario, receiver = source.simulate()
        check_outputs(pictures, source.inputs)
        subject, explanation = str(scenario), explain_simulated(scenario, receiver, frame, slot)
    title = terminal.printable(f"{subject}, {receiver.name} receiver: frame {frame}, slot {slot}")
    print(title, explanation, sep="\n\n")
    if not no_picture:
        explanation.figure(title).savefig(out, dpi=110)
        terminal.say(f"The picture is in {out}.")
