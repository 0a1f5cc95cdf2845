"""Tables of channel vectors, as NumPy, pandas, MATLAB and spreadsheets save them."""

import csv
import logging
import re
from itertools import chain, islice

import numpy as np

from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim._support.text import read_lines

_LINES_SAMPLED = 50  # to tell the separator
_SPACED_SIGN = re.compile(r"\s*([+-])\s+")
_PARTS = {"re": 0, "real": 0, "i": 0, "im": 1, "imag": 1, "imaginary": 1, "q": 1}
_INDEX_NAMES = {"", "#", "index", "id", "n", "no", "nr", "row", "user", "ue", "vector", "unnamed: 0"}

log = logging.getLogger(__name__)


def read_table(path: str, paired: bool = False) -> Complexes:
    """The vectors (count, antennas), without the table's titles, header and index.

    Real columns are paired if `paired` says so, or if the header names them as real and imaginary parts.
    """
    header, rows = _header_and_rows(path)
    if not rows:
        return np.empty(0, complex)
    table = np.array(rows)
    if _is_numbering(table[0, int(np.isnan(table[0, 0])) :], table[1:]):
        table = table[1:]
    if header[:1] == [""] and len(header) == table.shape[1] + 1:
        header = header[1:]
    if len(header) != table.shape[1]:
        header = []  # it was a title, or had no cell above the index
    named_index = bool(header) and header[0].lower() in _INDEX_NAMES
    if named_index or np.isnan(table[:, 0]).all() or _is_numbering(table[:, 0], table[:, 1:]):
        table, header = table[:, 1:], header[1:]
    if order := _order_of_parts(header):
        return pair_columns(table[:, order], path)
    if paired:
        return pair_columns(table, path)
    if table.size and table.shape[1] % 2 == 0 and not table.imag.any():
        log.warning(
            "%s holds only real numbers, and is read as %d antennas. "
            "If its columns are real and imaginary parts in turn, give --paired-columns.",
            path,
            table.shape[1],
        )
    return table


def pair_columns(table: Complexes, name: str) -> Complexes:
    """Complex numbers from columns that hold real and imaginary parts in turn."""
    if table.shape[1] % 2 or table.imag.any():
        found = "complex numbers" if table.imag.any() else f"{table.shape[1]} columns"
        raise InputError(f"pairing takes an even number of real columns, and {name} has {found}")
    return table[:, ::2] + 1j * table[:, 1::2]


def _header_and_rows(path: str) -> tuple[list[str], list[Complexes]]:
    """The last line of words before the numbers, and the rows. A row's label reads as NaN."""
    lines = read_lines(path, trimmed=False)
    sample = list(islice(lines, _LINES_SAMPLED))
    separator = _separator([line for _, line in sample])
    header: list[str] = []
    rows: list[Complexes] = []
    for number, line in chain(sample, lines):
        if not (cells := _cells(line, separator)):
            continue
        values = [_number(cell) for cell in cells]
        is_labelled = values[0] is None and len(values) > 1 and not _begins_as_number(cells[0])
        if None not in values[is_labelled:]:
            rows.append(np.array([np.nan if value is None else value for value in values], complex))
        elif not rows and not any(map(_begins_as_number, cells)):
            header = cells
            continue
        else:
            wrong = cells[values.index(None, is_labelled)]
            raise InputError(
                f"{path}, line {number}: {wrong!r:.40} is not a finite number. Write one vector on each "
                "line, as complex numbers between commas such as 0.3-1.2j"
            )
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}, line {number} has {len(cells)} values, and the first has {len(rows[0])}"
            )
    if header and not rows:
        raise InputError(f"{path} holds no numbers from line 1 on: write one vector on each line")
    return header, rows


def _separator(lines: list[str]) -> str | None:
    """That of the line with the most numbers. None stands for spaces."""
    row = max(reversed(lines), key=lambda line: len(re.findall(r"\d+", line)), default="").strip()
    if mark := next((mark for mark in ";\t|" if mark in row), None):
        return mark
    between_spaces = _SPACED_SIGN.sub(r"\1", row).split()
    has_decimal_commas = len(between_spaces) > 1 and not re.search(r"\.|,\s|\s,|,$", row)
    return "," if "," in row and not has_decimal_commas else None


def _cells(line: str, separator: str | None) -> list[str]:
    if line.lower().startswith("sep="):  # a hint for Excel
        return []
    if separator is None:
        return _SPACED_SIGN.sub(r"\1", line).split()
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    while cells and not cells[-1]:  # spreadsheets write their empty cells
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    text = "".join(cell.strip("\"'").split()).replace("\N{MINUS SIGN}", "-").replace("+-", "-").lower()
    try:
        value = complex(text.replace("i", "j").replace(",", "."))
    except ValueError:
        return None
    return value if np.isfinite(value) else None


def _begins_as_number(cell: str) -> bool:
    return bool(re.match(r"[\"'(\s]*([-+\N{MINUS SIGN}]|[.,]?\d|nan$)", cell, re.IGNORECASE))


def _is_numbering(values: Complexes, rest: Complexes) -> bool:
    """Whether a row or column counts from 0 or 1, in a table whose other numbers are not all whole."""
    counts = len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return counts and bool(np.nan_to_num(rest - rest.real.round()).any())


def _order_of_parts(header: list[str]) -> list[int]:
    """The columns as real part, imaginary part and so on, if each one's name says which it is."""
    columns: tuple[list[int], list[int]] = ([], [])
    for column, name in enumerate(header):
        parts = {_PARTS[word] for word in re.findall("[a-z]+", name.lower()) if word in _PARTS}
        if len(parts) != 1:
            return []
        columns[parts.pop()].append(column)
    return list(chain(*zip(*columns, strict=True))) if len(columns[0]) == len(columns[1]) else []
