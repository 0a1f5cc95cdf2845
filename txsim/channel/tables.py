"""Tables of channel vectors, as NumPy, pandas, MATLAB and spreadsheets save them."""

import contextlib
import csv
import logging
import re
from itertools import chain, compress, islice

import numpy as np

from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim._support.text import read_lines

_LINES_SAMPLED = 50  # to tell the separator
_SPACED_SIGN = re.compile(r"\s*([+-])\s+")
_NUMBER = re.compile(
    r"[\"'(\s]*([-+\N{MINUS SIGN}]?\s*([.,]?\d|(nan|inf)$|j$))", re.IGNORECASE
)  # its beginning
_ADVICE = "Write one vector on each line, as complex numbers between commas such as 0.3-1.2j"
_SUMMARY_NAMES = {"total", "sum", "mean", "average"}
_PARTS = {"re": 0, "real": 0, "i": 0, "im": 1, "imag": 1, "imaginary": 1, "q": 1}
_INDEX_NAMES = {"", "#", "index", "id", "n", "no", "nr", "row", "user", "ue", "vector", "unnamed: 0"}

log = logging.getLogger(__name__)


def read_table(path: str, paired: bool = False) -> Complexes:
    """The vectors (count, antennas), without the table's titles, header and index.

    Real columns are paired if `paired` says so, or if the header names them as real and imaginary parts.
    """
    header, lines, table = _parse(path)
    if _is_count(table[0, ~np.isnan(table[0])]) and _has_fractions(table[1:]):  # pandas numbers its columns
        header = ["index" if np.isnan(value) else "antenna" for value in table[0]]
        lines, table = lines[1:], table[1:]
    if len(header) != table.shape[1]:
        header = ["antenna"] * table.shape[1]  # there was none, or only a title
    kept = np.array([name.lower() not in _INDEX_NAMES for name in header]) & ~np.isnan(table).all(axis=0)
    kept[0] &= not (_is_index(table[:, 0]) and _has_fractions(table[:, 1:]))
    if len(missing := np.argwhere(np.isnan(table) & kept)):
        row, column = missing[0]
        raise InputError(f"{path}, line {lines[row]}: column {column + 1} has no number")
    table, header = table[:, kept], list(compress(header, kept))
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


def _parse(path: str) -> tuple[list[str], list[int], Complexes]:
    """The header, each row's line number, and the rows. Words read as NaN."""
    lines = read_lines(path, trimmed=False)
    sample = list(islice(lines, _LINES_SAMPLED))
    separator = _separator([line for _, line in sample])
    header: list[str] = []
    rows: dict[int, Complexes] = {}
    for number, line in chain(sample, lines):
        try:
            cells = _cells(line, separator)
            if not cells or cells[0].lower() in _SUMMARY_NAMES:
                continue
            if not rows and not any(map(_NUMBER.match, cells)):
                header = max(cells, header, key=lambda names: len(set(names)))  # not a title or units
                continue
            rows[number] = np.array([_number(cell) for cell in cells], complex)
        except (InputError, csv.Error) as error:
            raise InputError(f"{path}, line {number}: {error}. {_ADVICE}") from None
        if len(cells) != (width := len(next(iter(rows.values())))):
            raise InputError(f"{path}, line {number} has {len(cells)} values, and the first has {width}")
    if not rows:
        raise InputError(f"{path} holds no numbers. {_ADVICE}")
    return header, list(rows), np.array(list(rows.values()))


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
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    ]
    while cells and not cells[-1]:  # spreadsheets write their empty cells
        cells.pop()
    return cells


def _number(cell: str) -> complex:
    if not _NUMBER.match(cell):
        return np.nan
    text = "".join(cell.strip("\"'").split()).replace("\N{MINUS SIGN}", "-").replace("+-", "-").lower()
    with contextlib.suppress(ValueError):
        value = complex(text.replace("i", "j").replace(",", "."))
        # To a spreadsheet, a real number in brackets is negative.
        if np.isfinite(value) and not re.fullmatch(r"\([\d.,]+\)", text):
            return value
    raise InputError(f"{cell!r:.40} is not a plain, finite number")


def _is_count(values: Complexes) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_index(values: Complexes) -> bool:
    """Rows may have been filtered out, so it need not count by one."""
    rises = len(values) > 2 and values[0].real >= 0 and bool((np.diff(values.real) > 0).all())
    return _is_count(values) or (rises and not _has_fractions(values))


def _has_fractions(values: Complexes) -> bool:
    """A table of whole numbers alone gives no sign of which are the header or the index."""
    return bool(np.nan_to_num(values - values.real.round()).any())


def _order_of_parts(header: list[str]) -> list[int]:
    """The columns as real part, imaginary part and so on, if each one's name says which it is."""
    columns: tuple[list[int], list[int]] = ([], [])
    for column, name in enumerate(header):
        parts = {_PARTS[word] for word in re.findall("[a-z]+", name.lower()) if word in _PARTS}
        if len(parts) != 1:
            return []
        columns[parts.pop()].append(column)
    return list(chain(*zip(*columns, strict=True))) if len(columns[0]) == len(columns[1]) else []
