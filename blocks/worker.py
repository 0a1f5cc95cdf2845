"""A remote worker for the receiver's loop: the classes that it may build, and the loops that it refuses."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from blocks.loop import LoopBlock
from blocks.packets import waveform_of
from blocks.runtime.block import Block
from blocks.runtime.remote.worker import run_workers
from rxchain.receiver import Receiver
from rxchain.receivers import RECEIVERS
from txsim._support.errors import InputError
from txsim.waveform import Waveform


def serve(
    endpoint: str,
    *,
    workers: int | None = None,
    keys: Path | None = None,
    insecure: bool = False,
    waveform: Waveform | None = None,
    blocks: Iterable[type[Block]] = (),
    receiver: type[Receiver[Any]] | None = None,
) -> None:
    """Decode for the receiver at `endpoint`, and for each that follows it there, until interrupted.

    With a `waveform`, or the class of a `receiver`, a loop that has another is refused. `blocks` are your own
    classes in the loop. No code is ever loaded at the other side's request.
    """
    classes: list[type] = [LoopBlock, *RECEIVERS.values(), *blocks, *([receiver] if receiver else [])]
    run_workers(endpoint, workers, keys, insecure, classes, functools.partial(_check, waveform, receiver))


def _check(waveform: Waveform | None, receiver: type | None, loop: Iterable[Block]) -> None:
    for block in loop:
        if receiver and isinstance(block, LoopBlock) and type(block.receiver) is not receiver:
            there, here = (f"{cls.__module__}:{cls.__name__}" for cls in (type(block.receiver), receiver))
            raise InputError(
                f"the receiver's class is {there}, and this worker's is {here}: give both the same --receiver"
            )
    if waveform and (theirs := waveform_of(loop)) and theirs != waveform:
        ours, others = waveform.to_fields(), theirs.to_fields()
        differences = (
            f"{name} is {others.get(name)} at the receiver and {ours.get(name)} at the worker"
            for name in ours | others
            if ours.get(name) != others.get(name)
        )
        raise InputError(
            f"the waveforms differ ({'; '.join(differences)}): give the worker the same, or none"
        )
