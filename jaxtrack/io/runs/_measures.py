"""The CSV files that measuring writes."""

import csv
import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from jaxtrack._errors import InputError
from jaxtrack._writing import replacing
from jaxtrack.io.runs._tables import text_cell
from jaxtrack.measure import CyclePoint, Event, Measure, Results

MEASURES, EVENTS, CYCLES = MEASURE_FILES = ("measures.csv", "events.csv", "cycles.csv")
_DECIMALS = 4

_Row = TypeVar("_Row", Measure, Event, CyclePoint)


def _parsed(cell: str, kind: Any) -> Any:
    if kind is str:
        return cell
    if not cell and kind is not float:
        return None
    if not math.isfinite(number := float(cell)):
        raise ValueError(f"{cell} is not a number")
    return int(number) if kind == int | None else number


def read_rows(path: Path, row: type[_Row]) -> list[_Row]:
    """The rows of one of `MEASURE_FILES`; none if it is absent."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            lines = list(csv.DictReader(file, restval=""))
        kinds = row.__annotations__
        return [row(**{k: _parsed(line[k], kinds[k]) for k in kinds if k in line}) for line in lines]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise InputError(f"{path}: is damaged ({error}); write it again with `jaxtrack measure`") from error


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return "" if value is None else f"{value:.{_DECIMALS}f}".rstrip("0").rstrip(".")


def csv_text(fields: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table of words and numbers, in which None is an empty cell."""
    return "".join(",".join(map(_cell, row)) + "\n" for row in (fields, *rows))


def read_results(folder: Path) -> Results:
    """What `write_results` wrote, which lacks the bouts."""
    return Results(
        read_rows(folder / MEASURES, Measure),
        read_rows(folder / EVENTS, Event),
        read_rows(folder / CYCLES, CyclePoint),
    )


def write_results(folder: Path, results: Results) -> None:
    """Replace `MEASURE_FILES`. None takes its name until all are written, and measures.csv does so last."""
    tables: tuple = (
        (Measure._fields, results.measures),
        (Event._fields, results.events),
        (CyclePoint._fields, results.cycles),
    )
    with ExitStack() as stack:
        for name, table in zip(MEASURE_FILES, tables, strict=True):
            stack.enter_context(replacing(folder / name)).write_bytes(csv_text(*table).encode())
