"""What measuring costs: the CPU time of real slots in a worker's loop, with and without the runtime's meter.

Run `python -m benchmarks.measuring`. The time covers the loop, the worker's reply, and the adding up of
its readings. The variants take turns at the same slots, and each figure is the median over the turns.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from blocks import Flowgraph, Slot, SlotFramer, Source, connect_loop
from blocks.packets import Samples
from blocks.runtime import Output
from blocks.runtime.process.tuning import real_time
from blocks.runtime.scheduler.loop_runner import FusedLoop, LoopRunner
from blocks.runtime.telemetry.meter import Meter
from blocks.runtime.telemetry.statistics import Statistics
from blocks.runtime.transport import wire
from blocks.runtime.transport.messages import Done, Job, JobBatch
from rxchain import JointReceiver
from txsim import PRESETS, Channel, Population, simulate_frame

WAVEFORM = PRESETS["long"].waveform


class Slots(Source):
    slots = Output(Slot)


class Unmetered(Meter):
    def _timed(self, block: int, step: Callable[..., Any], *arguments: Any) -> Any:
        return self.guard(block, step, *arguments)


def variants() -> dict[str, Callable[[Job], None]]:
    graph = Flowgraph()
    connect_loop(graph, Slots(), JointReceiver(WAVEFORM))
    wiring = graph._topology.wiring()
    blocks = {index: graph._topology.blocks[index] for index in wiring.loop}
    idle_meter = Unmetered("worker", blocks, wiring, trace=False, in_child=True)
    idle_meter.warm_up()
    bare = LoopRunner(blocks, wiring, idle_meter)

    def unmeasured(job: Job) -> None:
        bare.advance(item := bare.begin(job))
        wire.decode(wire.encode(Done([item], [])))

    def measured(trace: bool) -> Callable[[Job], None]:
        loop = FusedLoop("worker", blocks, wiring, trace=trace)
        statistics = Statistics(wiring, "workers", trace)

        def run(job: Job) -> None:
            done = wire.decode(wire.encode(loop.complete(JobBatch([job], time.monotonic()))))
            for readings in done.readings:
                statistics.add(readings)

        return run

    return {"unmeasured": unmeasured, "in every run": measured(False), "with a trace": measured(True)}


def jobs(frames: int) -> list[Job]:
    channel, found = Channel(antennas=50, ebn0_db=-11), []
    for frame in range(frames):
        _, samples = simulate_frame(WAVEFORM, Population(100), channel, frame=frame, seed=1)
        for slot in SlotFramer(WAVEFORM).work(Samples(start=0, samples=samples)):
            header, *arrays = wire.encode(slot)
            found.append(Job(len(found), 1, header, arrays))
    return found


def overheads(frames: int = 4, turns: int = 90) -> tuple[float, dict[str, float]]:
    """The seconds that an unmeasured slot takes, and the part that each variant adds."""
    runs, work = variants(), jobs(frames)
    times = np.zeros((turns, len(runs)))
    with real_time():
        for turn, slot in np.ndindex(turns, len(work)):
            for variant in np.roll(range(len(runs)), slot):  # none is always first, on a cold cache
                run, start = list(runs.values())[variant], time.thread_time()
                run(work[slot])
                times[turn, variant] += time.thread_time() - start
    ratios = np.median(times / times[:, :1], axis=0)
    return float(np.median(times[:, 0])) / len(work), dict(zip(list(runs)[1:], ratios[1:] - 1, strict=True))


if __name__ == "__main__":
    seconds, costs = overheads()
    print(f"a slot takes {1e3 * seconds:.2f} ms unmeasured")
    for name, cost in costs.items():
        print(f"measuring, {name}: {cost:+.1%}")
