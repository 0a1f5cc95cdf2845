"""Which blocks a packet goes to."""

from collections.abc import Mapping

from blocks.runtime.block import Block, output_ports
from blocks.runtime.errors import BlockError
from blocks.runtime.messages import Wiring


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
