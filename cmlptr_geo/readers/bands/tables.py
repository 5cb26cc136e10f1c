"""Tables of numbers as people type them and spreadsheets save them."""

from __future__ import annotations

import csv
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_TABLE_CELLS
from cmlptr_geo.readers.storage.text import read_text

UNIT = r"nm|nanomet(?:er|re)s?|[uμ]m|micromet(?:er|re)s?|microns?"
_NUMBER = re.compile(rf"([-+]?(?:\d[\d.,' ]*?|[.,]\d+)(?:e[-+]?\d+)?) ?({UNIT}|%)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_SLIP = r"(?i)[-+]?(\d|inf(inity)?$)|#\w+.*[!?]|\S+ [\d.,]+$"
_BLANKS = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")


@dataclass(frozen=True)
class Column:
    """`title` is as written. `values` is None for a column of words, and NaN in empty cells."""

    title: str
    cells: tuple[str, ...]
    values: np.ndarray | None

    def is_called(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.title.casefold()))

    @property
    def unit(self) -> str | None:
        """The unit in the title, if the cells have none of their own."""
        if any((quantity(cell) or (0, None))[1] for cell in self.cells):
            return "nm"
        found = re.search(rf"(?<![a-z])({UNIT})(?![a-z])", self.title.casefold())
        return found[1] if found else None


def quantity(cell: str) -> tuple[float, str | None] | None:
    """The number in a cell and its unit, with either decimal mark; None if it holds no number."""
    text = unicodedata.normalize("NFKC", cell[:80]).casefold()
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    found = _NUMBER.fullmatch(text.strip(" \t\"'=\u200b"))
    if not found:
        return None
    digits, unit = found.groups()
    # One mark alone is decimal: 1.234 is far more often micrometres than grouped nanometres.
    if (grouped := _GROUPED.fullmatch(digits)) and not re.fullmatch(r"[-+]?\d+[.,]\d+", digits):
        digits = digits.replace(grouped[1], "")
    try:
        value = float(digits.replace(",", "."))
    except ValueError:
        return None
    if not np.isfinite(value):
        return None
    return (value / 100, None) if unit == "%" else (value, unit)


def read_table(file: File) -> list[Column]:
    if file.head(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise CmlptrError(f"{file} is a workbook or an archive; save the table as CSV")
    return parse_table(read_text(file), str(file))


def parse_table(text: str, name: str) -> list[Column]:
    """The columns that hold anything. Titles, notes and empty rows are passed over."""
    if sum(map(text.count, "\n\t,;| ")) > MAX_TABLE_CELLS:
        raise CmlptrError(f"{name} has over {MAX_TABLE_CELLS} cells; give a smaller table")
    if text.count('"') % 2 == 0:  # a spreadsheet's quoted cell may hold line ends
        text = re.sub(r'"[^"]*"', lambda cell: cell[0].replace("\n", " "), text)
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"-:=') and not re.match(r'"?sep=.', line, re.IGNORECASE)
    }
    notes = {
        number
        for number, line in lines.items()
        if re.match(r'[\s"]*(#(?!N/A|[A-Z/0]+[!?])|//|%)', line)
    }
    separator = _separator([line for n, line in lines.items() if n not in notes], name)
    rows = {number: _split(line, separator) for number, line in lines.items()}
    numbers = {n: [quantity(cell) for cell in row] for n, row in rows.items() if n not in notes}
    filled = {n: found for n, found in numbers.items() if any(found)}
    if not filled:
        raise CmlptrError(f"{name} holds no numbers; give a table with a row for each value")
    width = max(map(len, filled.values()))
    if width * len(rows) > MAX_TABLE_CELLS:
        raise CmlptrError(f"{name} has rows of very different lengths; give a plain table")
    rows = {number: (row + [""] * width)[:width] for number, row in rows.items()}
    numbers = {n: found + [None] * (width - len(found)) for n, found in filled.items()}

    def is_word(line: int, column: int) -> bool:
        return not numbers[line][column] and rows[line][column].casefold() not in _BLANKS

    # Band names such as 8, 8A, 9 are words, and a word in a title row says nothing.
    later = list(numbers)[1:] or list(numbers)
    numeric = [
        column
        for column in range(width)
        if sum(bool(numbers[n][column]) - is_word(n, column) for n in later) > 0
        and not any(rows[n][column].casefold() == "8a" for n in later)
    ]
    clean = [n for n in numbers if not any(is_word(n, column) for column in numeric)]
    clean = [n for n in clean if any(numbers[n][column] for column in numeric)]
    if not clean:
        raise CmlptrError(f"{name} has no column of numbers; give a row for each value")
    body = [n for n in numbers if n >= clean[0]]
    if (last := clean[0] - 1) in numbers:  # a heading, or a first row with a slip in it?
        slips = [re.match(_SLIP, rows[last][c]) for c in numeric if is_word(last, c)]
        body = [last, *body] if slips and all(slips) else body
    for line in body:
        if bad := [rows[line][column] for column in numeric if is_word(line, column)]:
            raise CmlptrError(f"{name}, line {line}: {bad[0][:40]!r} is not a number; correct it")
    above = {n: row for n, row in rows.items() if n < clean[0]}
    titles = _titles([above[n] for n in above if n not in notes] or list(above.values()), numeric)
    columns = []
    for column in range(width):
        cells = tuple(rows[line][column] for line in body)
        values = np.array([_in_nm(numbers[line][column]) for line in body])
        if any(cells):
            title = titles[column] if titles else ""
            columns.append(Column(title, cells, values if column in numeric else None))
    return _upright(columns)


def _upright(columns: list[Column]) -> list[Column]:
    """Turn a table whose wavelengths run along its first row."""
    first = columns[0]
    heading = first.values is None and not first.title and first.cells[0].casefold()
    if not (heading and re.fullmatch(r"(wavelength|cent|lambda|wl|nm|bands?$).*", heading)):
        return columns
    return [
        Column(title, cells, np.array([_in_nm(quantity(cell)) for cell in cells]))
        for title, *row in zip(*(column.cells for column in columns), strict=True)
        for cells in [tuple(row)]
    ]


def _in_nm(found: tuple[float, str | None] | None) -> float:
    if found is None:
        return np.nan
    value, unit = found
    return value * 1000 if unit and not unit.startswith("n") else value


def _titles(rows: list[list[str]], numeric: list[int]) -> list[str]:
    """The last row above the numbers that names them, with a row of units under it joined on."""
    units: list[str] = []
    for row in reversed(rows):
        if all(re.fullmatch(rf"\W*({UNIT})?\W*", cell.casefold()) for cell in row):
            units = row
        elif sum(bool(row[column]) for column in numeric) >= max(
            len(numeric) - 1, min(len(numeric), 2)
        ):
            pairs = zip(row, units or [""] * len(row), strict=True)
            return [f"{title} {unit}".strip("#%/ ") for title, unit in pairs]
    return units


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit belongs to the number or the title before it.
        line = re.sub(rf"(?i)(?<=\S) (?=[(\[]?(?:{UNIT})\b)", "", line.lstrip("#% "))
        line = re.sub(r"(?i)\b(band) (?=\d+a? )", r"\1", " ".join(line.split()))
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip().strip("\u200b") for cell in cells]


def _separator(lines: list[str], name: str) -> str:
    sample = [line for line in lines if re.search(r"\d", line)][-200:]
    for mark in "\t;|":
        if 2 * sum(mark in line.strip() for line in sample) > len(sample):
            return mark

    def fit(separator: str) -> int:
        cells = [cell for line in sample for cell in _split(line, separator)]
        return sum(1 if quantity(cell) else -cell[:1].isdigit() for cell in cells)

    if fit(" ") > fit(","):
        return " "
    return ";" if _is_one_column(lines, name) else ","


def _is_one_column(lines: list[str], name: str) -> bool:
    """Whether rows such as 450,5 are numbers with a decimal comma, and not two columns."""
    found = [re.fullmatch(r"\s*(\d+)(?:,(\d+))?\s*", line[:80]) for line in lines]
    start = next((i for i, match in enumerate(found) if match), len(found))
    body = [match for match in found[start:] if match]
    if not any(match[2] for match in body) or len(body) < len(found) - start:
        return False
    if start and re.search(
        r"(?i)wave|wellen|long|cent|band|fwhm|lambda|\b[nuµμ]m\b", lines[start - 1]
    ):
        return "," not in lines[start - 1].strip(", ")
    if any(not match[2] or match[2][0] == "0" for match in body):
        return True
    before, after = (np.array([float(match[part]) for match in body]) for part in (1, 2))
    if len(body) > 1 and (np.diff(before) == 1).all() and 300 <= after.min() <= after.max() < 2600:
        return False  # band numbers, then centres
    if before.max() < 100 or (len(body) > 20 and np.median(np.abs(np.diff(after))) > 1):
        return True  # micrometres, or digits too erratic to be widths
    warn(
        f"{name}: {body[0][0].strip()!r} is read as a centre and a width; if the comma is a"
        " decimal mark, put the heading 'wavelength' above the numbers"
    )
    return False
