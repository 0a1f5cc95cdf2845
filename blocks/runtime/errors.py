"""How a running graph fails."""

import traceback

from txsim._support.errors import InputError


class BlockError(RuntimeError):
    """A block failed, and stopped the graph. The message is one line; a note or the cause has the rest."""

    def __init__(self, block: str, reason: str) -> None:
        super().__init__(f"block {block} failed: {reason}")
        self.block = block
        self.reason = reason


class Halted(Exception):
    """Unwinds a stage, because another has failed or the time to drain is up."""


def blame(block: str, error: BaseException) -> Exception:
    """The error that the caller of `run` gets for one raised inside a block."""
    if isinstance(error, InputError):
        error.add_note(f"in block {block}")
        return error
    blamed = BlockError(block, " ".join(traceback.format_exception_only(error)[0].split()))
    blamed.__cause__ = error
    return blamed
