"""`urasdr keygen`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from flowgraphs.cli import terminal


def keygen(folder: Annotated[Path, Argument(help="Where to write the two files.")] = Path("keys")) -> None:
    """Make the keys that protect remote workers: receiver.key and worker.key. None is ever overwritten."""
    from blocks.runtime import generate_keys

    receiver, worker = generate_keys(folder)
    terminal.say(f"Wrote {receiver}: give it to the receiver, with --bind and --keys.")
    terminal.say(f"Wrote {worker}: copy it to each other machine, for urasdr worker --keys.")
