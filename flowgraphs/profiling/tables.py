"""A profile as rows of text, for the terminal and the page alike."""

from collections.abc import Mapping

from flowgraphs.profiling.measure import Profile
from flowgraphs.profiling.search import Trial

BLOCK_COLUMNS = ("block", "calls", "CPU s", "µs/call", "share", "calls/s", "wait ms", "depth", "max")


def block_rows(profile: Profile) -> list[tuple[str, ...]]:
    """The flat-out run, under `BLOCK_COLUMNS`."""
    return [
        (
            block.name,
            f"{block.calls:,}",
            f"{block.cpu_seconds:.3f}",
            f"{1e6 * block.cpu_seconds / max(block.calls, 1):,.0f}",
            f"{block.share:.1%}",
            f"{block.calls_per_s:,.0f}",
            *(
                (f"{block.queue_wait_ms:.2f}", f"{block.queue_depth:.1f}", str(block.queue_depth_max))
                if block.queue_depth_max
                else ("-", "-", "-")
            ),
        )
        for block in profile.flat_out.blocks
    ]


def findings(profile: Profile) -> list[tuple[str, str]]:
    """The main figures, each with its name."""
    run, slowest = profile.flat_out, profile.bottleneck
    slots = max(run.slots, 1)
    workers = f" ({run.workers})" if run.layout == "workers" else ""
    rows = [
        ("Machine", profile.machine),
        ("Layout", f"{run.layout}{workers}"),
        ("Flat out", f"{profile.flat_out_rate:,.0f} symbols/s, {run.frames_per_s:,.1f} frames/s"),
        ("Bottleneck", f"{slowest.name}, with {slowest.share:.0%} of the blocks' CPU time"),
        (
            "CPU for a slot",
            f"{1e3 * run.cpu_seconds / slots:.2f} ms, "
            f"of which {1e3 * profile.runtime_seconds / slots:.2f} ms outside the blocks",
        ),
        ("Rounds for a slot", _spread(run.rounds)),
        ("Decodes for a slot", _spread(run.decodes)),
    ]
    if profile.paced and profile.paced_rate:
        latency, frame_ms = profile.paced.latency_ms, 1e3 * profile.frame_length / profile.paced_rate
        verdict = Trial.of(profile.paced_rate, profile.paced).fault or "sustained"
        figures = ", ".join(f"{name} {value:.1f} ms" for name, value in latency.items())
        rows.append(("Paced", f"{profile.paced_rate:,.0f} symbols/s: {verdict}"))
        rows.append(("Latency", f"{figures} (frame {frame_ms:.1f} ms)"))
    if profile.highest_rate:
        rows.append(("Highest rate", f"{profile.highest_rate:,.0f} symbols/s with no drop"))
    elif profile.trials:
        rows.append(("Highest rate", f"none held, down to {profile.trials[-1].rate:,.0f} symbols/s"))
    return rows


def _spread(slots_by_count: Mapping[int, int]) -> str:
    if not slots_by_count:
        return "none decoded"
    mean = sum(count * slots for count, slots in slots_by_count.items()) / sum(slots_by_count.values())
    return f"mean {mean:.1f}, from {min(slots_by_count)} to {max(slots_by_count)}"
