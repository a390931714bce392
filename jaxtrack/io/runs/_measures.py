"""The CSV files that measuring writes."""

import csv
import math
from pathlib import Path
from typing import Any, TypeVar

from jaxtrack._errors import InputError
from jaxtrack.measure import CyclePoint, Event, Measure

MEASURES, EVENTS, CYCLES = MEASURE_FILES = ("measures.csv", "events.csv", "cycles.csv")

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
