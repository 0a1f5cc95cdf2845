"""The shape of a graph: checks edges as they are wired, finds the loop, and routes packets."""

from collections import Counter
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter

from blocks.runtime.block import Block, Port, Source, output_ports
from blocks.runtime.errors import BlockError
from blocks.runtime.transport.messages import Wiring
from txsim._support.errors import InputError


class Topology:
    """Blocks, numbered in the order in which they were first wired, and their edges."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self._edges: list[tuple[int, str, int]] = []

    def add_edge(self, origin: Block | Port, target: Block) -> None:
        port = _matching_port(origin, target)
        edge = (self._index(port.block), port.name, self._index(target))
        if edge in self._edges:
            raise InputError(f"{_title(port.block)}.{port.name} is already connected to {_title(target)}")
        self._edges.append(edge)

    def after(self, block: int) -> list[int]:
        return [target for origin, _, target in self._edges if origin == block]

    def before(self, block: int) -> list[int]:
        return [origin for origin, _, target in self._edges if target == block]

    def downstream(self, blocks: Iterable[int]) -> set[int]:
        """All that these blocks feed, directly or not."""
        found: set[int] = set()
        frontier = set(blocks)
        while frontier := {target for block in frontier for target in self.after(block)} - found:
            found |= frontier
        return found

    def wiring(self) -> Wiring:
        """The finished graph as data, or an error if it cannot run."""
        names = self._names()
        sources = {index for index, block in enumerate(self.blocks) if isinstance(block, Source)}
        if not sources:
            raise InputError("the graph has no source: connect one to its first block")
        if unfed := set(range(len(names))) - sources - self.downstream(sources):
            raise InputError(f"no source feeds {names[min(unfed)]}: connect its input")
        targets: list[dict[str, list[int]]] = [{} for _ in names]
        for origin, port, target in self._edges:
            targets[origin].setdefault(port, []).append(target)
        return Wiring(names, targets, self._loop(names))

    def order(self, loop: list[int]) -> list[int]:
        """Every block after those that feed it, leaving out the edges inside the loop."""
        entries = {origin for block in loop for origin in self.before(block)} - set(loop)
        needs = {block: entries if block in loop else self.before(block) for block in range(len(self.blocks))}
        return list(TopologicalSorter(needs).static_order())

    def _loop(self, names: list[str]) -> list[int]:
        loop = [block for block in range(len(names)) if block in self.downstream([block])]
        if any(not set(loop) <= self.downstream([block]) for block in loop):
            raise InputError("a graph may have only one feedback loop: run each receiver in its own graph")
        for block in loop:
            if self.blocks[block].local:
                raise InputError(
                    f"{names[block]} stays in the calling process, so it cannot be part of the loop: "
                    "connect it to a port of the loop as a branch"
                )
        return loop

    def _names(self) -> list[str]:
        seen: Counter[str] = Counter()
        names = []
        for title in map(_title, self.blocks):
            seen[title] += 1
            names.append(title if seen[title] == 1 else f"{title}#{seen[title]}")
        return names

    def _index(self, block: Block) -> int:
        for index, known in enumerate(self.blocks):
            if known is block:
                return index
        self.blocks.append(block)
        return len(self.blocks) - 1


def _matching_port(origin: Block | Port, target: Block) -> Port:
    block = origin.block if isinstance(origin, Port) else origin
    for end in (block, target):
        if not isinstance(end, Block):
            raise InputError(f"connect takes blocks and their ports, not {end!r:.80}")
    ports = output_ports(block)
    if not ports:
        raise InputError(f"{_title(block)} has no output: declare one in its class, as `out = Output(...)`")
    if len({port.carries for port in ports}) < len(ports):
        raise InputError(f"two outputs of {_title(block)} carry one type: give each its own packet class")
    offered = [origin] if isinstance(origin, Port) else ports
    fitting = [port for port in offered if issubclass(port.carries, target.accepts)]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        choices = " or ".join(f".{port.name}" for port in fitting)
        raise InputError(f"several outputs of {_title(block)} fit {_title(target)}: connect {choices}")
    given = " or ".join(port.carries.__name__ for port in offered)
    taken = " or ".join(cls.__name__ for cls in target.accepts) or "no input"
    raise InputError(
        f"cannot connect {_title(block)}, which gives {given}, to {_title(target)}, which takes {taken}"
    )


def _title(block: Block) -> str:
    return type(block).__name__


class Routes:
    """A packet leaves its block by the port that carries its closest type."""

    def __init__(self, blocks: Mapping[int, Block], wiring: Wiring) -> None:
        self._blocks, self._wiring = blocks, wiring
        self._found: dict[tuple[int, type], tuple[list[int], list[int]]] = {}

    def port(self, origin: int, cls: type) -> str | None:
        ports = {port.carries: port.name for port in output_ports(self._blocks[origin])}
        return next((ports[base] for base in cls.__mro__ if base in ports), None)

    def targets(self, origin: int, cls: type) -> tuple[list[int], list[int]]:
        """The targets inside the loop, and those outside."""
        if (found := self._found.get((origin, cls))) is None:
            if (port := self.port(origin, cls)) is None:
                raise BlockError(
                    self._wiring.names[origin], f"it has no output that carries a {cls.__name__}"
                )
            targets, loop = self._wiring.targets[origin].get(port, []), self._wiring.loop
            found = [t for t in targets if t in loop], [t for t in targets if t not in loop]
            self._found[origin, cls] = found
        return found
