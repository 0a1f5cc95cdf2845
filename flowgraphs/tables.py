"""A table of text that shows well in a terminal and in a notebook."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True, repr=False)
class TextTable:
    """Cells of text under headings. A column with nothing in it is not shown."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> Iterator[str]:
        """The headings and each row, in aligned columns."""
        columns = self._columns()
        widths = [max(map(len, column)) for column in columns]
        for cells in zip(*columns, strict=True):
            yield "  ".join(map(str.ljust, cells, widths)).rstrip()

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<td>{escape(cell)}</td>" if index else f"<th>{escape(cell)}</th>" for cell in cells)
            for index, cells in enumerate(zip(*self._columns(), strict=True))
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def _columns(self) -> list[tuple[str, ...]]:
        return [column for column in zip(self.headings, *self.rows, strict=True) if any(column[1:])]
