"""Tables as spreadsheets save them: any separator or decimal mark, and a title above the header."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._text import read_text

_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 100  # rows
_MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"})
_LOOKS_NUMERIC = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' \u00a0\u202f]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' \u00a0\u202f]\d{3})+(?:,\d*)?"),
}


@dataclass(frozen=True)
class Row:
    """A line's number in the file, from 1, and its trimmed cells."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """The rows that are not empty, from the header on."""

    path: Path
    rows: list[Row]

    @cached_property
    def _decimal_mark(self) -> str:
        commas = [
            (row, cell)
            for row in self.rows
            for cell in row.cells
            if "," in cell and cell.rfind(",") > cell.rfind(".") and _LOOKS_NUMERIC.fullmatch(cell)
        ]
        if not commas:
            return "."
        plain = next((pair for pair in commas if not _COULD_BE_THOUSANDS.fullmatch(pair[1])), None)
        if plain:
            return ","
        if any("." in cell and _LOOKS_NUMERIC.fullmatch(cell) for row in self.rows for cell in row.cells):
            return "."
        row, cell = commas[0]
        raise self.error(row, f"the comma in {cell!r} may mark decimals or thousands; save without grouping")

    def error(self, row: Row, cause: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.path}, line {row.line}: {cause}")

    def number(self, row: Row, column: int) -> float:
        """A cell's finite value, or NaN where it is blank."""
        cell, mark = row[column], self._decimal_mark
        if cell.lower() in _MISSING:
            return math.nan
        text = cell.replace("−", "-")
        if _GROUPED[mark].fullmatch(text):
            text = re.sub(rf"[^-+\d{mark}]", "", text)
        if mark == "," and "." in text:
            raise self.error(row, f"{cell!r} has a decimal point, but other cells have decimal commas")
        try:
            value = float(text.replace(mark, "."))
        except ValueError:
            value = math.inf
        if not abs(value) < 1e12 or "_" in text:
            raise self.error(row, f"{cell[:40]!r} in column {column + 1} is not a usable number")
        return value

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        """The values of these cells, as (rows, columns)."""
        values = np.empty((len(rows), len(columns)))
        for values_of_row, row in zip(values, rows, strict=True):
            values_of_row[:] = [self.number(row, column) for column in columns]
        return values

    def frame(self, row: Row, column: int) -> int:
        """A cell that holds a frame number."""
        value = self.number(row, column)
        if not (value >= 0 and value.is_integer()):
            raise self.error(row, f"{row[column][:40]!r} is not a frame number")
        return int(value)


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed) and not trimmed[0].startswith("#"):
                yield Row(reader.line_num, trimmed)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: is not a table ({error})") from error


def read_table(path: Path, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Read from the first row whose lower-case cells satisfy `is_header`; `expected` describes that row."""
    text = read_text(path)
    for separator in _SEPARATORS:
        rows = _rows(path, text, separator)
        for _, row in zip(range(_HEADER_WITHIN), rows, strict=False):
            if len(row.cells) > 1 and is_header([cell.lower() for cell in row.cells]):
                return Table(path, [row, *rows])
    raise InputError(f"{path}: has no {expected}")
