"""The tables of measures, one part for each activity."""

import math
import re
from collections.abc import Callable, Iterable
from typing import TypeVar

from jaxtrack.measure import Measure
from jaxtrack.viz.report._markup import Markup, figure, joined, number, table, tag

_ACTIVITIES = {"walk": "Walking", "run": "Running", "jump": "Jumps", "repetitions": "Repetitions"}
_EACH = {"jump": "Jump", "repetitions": "Repetition"}
_SIDES = {"both": "Overall", "left": "Left", "right": "Right"}
_DECIMALS = {"m": 2, "m/s": 2, "s": 2, "steps/min": 0, "%": 0, "deg": 0, "": 0}
_UNITS = {"deg": "degrees"}
_MEANINGS = {  # by a name, or its last word; for those that are defined in more than one way
    "steps": "whole ones, outside turns",
    "asymmetry": "left less right, over their mean",
    "variability": "standard deviation over mean",
    "hip_rise": "above standing",
    "flight_height": "from the time in the air",
    "dip": "of the hips, before take-off",
    "contact_time": "from landing to take-off",
    "depth": "from rest to the turning point",
}

_Key = TypeVar("_Key")


def _grouped(rows: Iterable[Measure], key: Callable[[Measure], _Key]) -> dict[_Key, list[Measure]]:
    """In the order of the file."""
    groups: dict[_Key, list[Measure]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _decimals(rows: list[Measure]) -> int:
    """As is usual for the unit, and one more where that would hide an interval or a fraction of a count."""
    unit, values = rows[0].unit, [row.value for row in rows if row.value is not None]
    if not unit and any(value % 1 for value in values):
        return 2
    largest = max(map(abs, values), default=0) or 1
    usual = _DECIMALS.get(unit, min(max(2 - math.floor(math.log10(largest)), 0), 3))
    ends = [(row.low, row.high) for row in rows if row.low is not None and row.high is not None]
    return usual + any(low < high and number(low, usual) == number(high, usual) for low, high in ends)


def _label(row: Measure) -> Markup:
    unit = [" ", tag("small", _UNITS.get(row.unit, row.unit))] if row.unit else []
    return joined([row.measure.replace("_", " ").capitalize(), *unit])


def _meaning(row: Measure) -> str:
    meaning = _MEANINGS.get(row.measure) or _MEANINGS.get(row.measure.rpartition("_")[2])
    return tag("small", meaning, kind="meaning") if meaning else ""


def _sentence(note: str) -> str:
    """Without the width of a withheld figure's interval, so that all with the same cause share one note."""
    return re.sub(r" \(±[^)]*\)", "", note[:1].upper() + note[1:])


def _cell(rows: list[Measure], decimals: int, notes: list[str]) -> Markup:
    """Of one row, or of none."""
    if not rows:
        return tag("td")
    row = rows[0]
    mark = [" ", tag("small", f"note {notes.index(row.note) + 1}", kind="note")] if row.note else []
    if row.value is None:
        return tag("td", "withheld", *mark, kind="none")
    return tag("td", figure(row.value, row.low, row.high, decimals), *mark)


def _summary(rows: list[Measure], notes: list[str]) -> Markup:
    present = _grouped(rows, lambda row: row.side)
    sides = [side for side in _SIDES | present if side in present]
    head = [tag("th", "Measure"), *(tag("th", _SIDES.get(side, side), kind=side) for side in sides)]
    body = [
        [
            tag("th", _label(same[0]), _meaning(same[0]), scope="row"),
            *(_cell([row for row in same if row.side == side], _decimals(same), notes) for side in sides),
        ]
        for same in _grouped(rows, lambda row: (row.measure, row.unit)).values()
    ]
    return table([head], body)


def _one_by_one(rows: list[Measure], name: str, notes: list[str]) -> Markup:
    measures = _grouped(rows, lambda row: (row.measure, row.unit)).values()
    columns = [
        (own, _decimals(same)) for same in measures for own in _grouped(same, lambda row: row.side).values()
    ]
    head = [
        tag("th", _label(own[0]), "" if own[0].side == "both" else f" {own[0].side}", kind=own[0].side)
        for own, _ in columns
    ]
    body = [
        [
            tag("th", str(which), scope="row"),
            *(_cell([row for row in own if row.number == which], places, notes) for own, places in columns),
        ]
        for which in _grouped(rows, lambda row: row.number)
    ]
    return table([[tag("th", name), *head]], body, "each")


def _activity(name: str, rows: list[Measure], has_cycles: bool) -> Markup:
    overall, numbered = ([row for row in rows if (row.number is None) == whole] for whole in (True, False))
    notes = list(dict.fromkeys(row.note for row in overall + numbered if row.note))
    tables = [
        _summary(overall, notes) if overall else "",
        _one_by_one(numbered, _EACH.get(name, "Number"), notes) if numbered else "",
        tag("ol", *(tag("li", note) for note in notes)) if notes else "",
    ]
    cycles = tag("div", kind="cycles", **{"data-activity": name}) if has_cycles else ""
    title = tag("h2", _ACTIVITIES.get(name, name.capitalize() or "Measures"))
    return tag("section", title, tag("div", tag("div", *tables), cycles, kind="beside"), kind="activity")


def measure_tables(measures: list[Measure], with_cycles: set[str]) -> Markup:
    """Left and right side by side, and notes below. The script draws the cycles of the activities named."""
    activities = _grouped(
        (row._replace(note=_sentence(row.note)) for row in measures), lambda row: row.activity
    )
    return joined(_activity(name, rows, name in with_cycles) for name, rows in activities.items())
