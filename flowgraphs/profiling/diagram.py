"""A report's flowgraph as SVG, from top to bottom, with each block's share of the time."""

from html import escape

from blocks.runtime import BlockReport

_WIDTH, _HEIGHT, _GAP, _ROW, _MARGIN = 210, 30, 16, 48, 56


def flowgraph_svg(blocks: list[BlockReport], bottleneck: str) -> str:
    rows = _rows(blocks)
    corners = {}
    for block in blocks:
        column = [name for name in rows if rows[name] == rows[block.name]].index(block.name)
        corners[block.name] = _MARGIN + column * (_WIDTH + _GAP), 2 + rows[block.name] * _ROW
    width = max(x for x, _ in corners.values()) + _WIDTH + _MARGIN
    height = max(y for _, y in corners.values()) + _HEIGHT + 2
    edges = [_edge(*corners[block.name], *corners[target]) for block in blocks for target in block.feeds]
    boxes = [_box(block, *corners[block.name], block.name == bottleneck) for block in blocks]
    return (
        f'<svg class="flowgraph" role="img" aria-label="The flowgraph" '
        f'width="{width}" viewBox="0 0 {width} {height}">'
        '<marker id="tip" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" orient="auto">'
        f'<path d="M0 0L8 4L0 8z"/></marker>{"".join(edges + boxes)}</svg>'
    )


def _rows(blocks: list[BlockReport]) -> dict[str, int]:
    """Each block lies below all that feed it, but for the feedback edge."""
    feeds = {block.name: block.feeds for block in blocks}
    rows: dict[str, int] = {}

    def descend(path: list[str]) -> None:
        if rows.get(path[-1], -1) < len(path) - 1:
            rows[path[-1]] = len(path) - 1
            for target in feeds[path[-1]]:
                if target not in path:
                    descend([*path, target])

    for name in feeds:
        if not any(name in targets for targets in feeds.values()):
            descend([name])
    return rows


def _edge(x: int, y: int, to_x: int, to_y: int) -> str:
    middle, swing = _HEIGHT // 2, _MARGIN - 24
    if to_y - y == _ROW:
        return f'<path class="edge" d="M{x + _WIDTH // 2} {y + _HEIGHT}L{to_x + _WIDTH // 2} {to_y}"/>'
    if to_y <= y:
        return f'<path class="edge feedback" d="M{x} {y + middle + 4}H{swing}V{to_y + middle - 4}H{to_x}"/>'
    right = max(x, to_x) + _WIDTH + _GAP // 2 + 4
    return f'<path class="edge" d="M{x + _WIDTH} {y + middle}H{right}V{to_y + middle}H{to_x + _WIDTH}"/>'


def _box(block: BlockReport, x: int, y: int, is_bottleneck: bool) -> str:
    return (
        f'<g class="block{" bottleneck" * is_bottleneck}" transform="translate({x} {y})">'
        f'<rect class="share" width="{block.share * _WIDTH:.1f}" height="{_HEIGHT}"/>'
        f'<rect class="frame" width="{_WIDTH}" height="{_HEIGHT}" rx="3"/>'
        f'<text x="8" y="20">{escape(block.name[:22])}</text>'
        f'<text x="{_WIDTH - 8}" y="20" text-anchor="end">{block.share:.0%}</text></g>'
    )
