"""The table of a user's corrections to the keypoints."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io._table import Row, Table, read_table
from jaxtrack.io.keypoints._joint_names import joint_index

CORRECTIONS = "corrections.csv"  # where `jaxtrack mark` keeps them, unless it is told otherwise
_COLUMNS = ("action", "part", "first", "last", "x", "y", "camera", "person")
_SYNONYMS = {"frame": "first", "joint": "part", "u": "x", "v": "y"}
_FOOT = ("ankle", "heel", "big_toe")
_LIMBS = {"arm": ("shoulder", "elbow", "wrist"), "leg": ("hip", "knee", *_FOOT), "foot": _FOOT}
_LIMBS |= {name[5:]: (name[5:],) for name in JOINTS if name.startswith("left_")}


def _named(ends: Sequence[str], side: str = "") -> list[int]:
    return [i for i, name in enumerate(JOINTS) if name.startswith(side) and name.endswith(tuple(ends))]


PAIRS = {"all": _named(JOINTS)} | {("feet" if k == "foot" else f"{k}s"): _named(v) for k, v in _LIMBS.items()}
"""The parts that have both sides, with their joints."""
PARTS = PAIRS | {"nose": _named(["nose"]), "face": _named(["nose", "eye", "ear"])}
PARTS |= {f"{side}_{k}": _named(v, side) for k, v in _LIMBS.items() for side in ("left", "right")}
_TAKES = {
    "swap": (PAIRS, "legs, arms, feet, all, or a pair such as knees"),
    "disregard": (
        PARTS,
        "all, legs, arms, feet, face, a limb such as left_arm, or a joint such as left_knee",
    ),
    "place": (JOINTS, "one joint, such as left_knee"),
}


@dataclass(frozen=True)
class Correction:
    """One row. `first` and `last` are frames of that camera's own video, and both are included."""

    action: str
    part: str
    first: int
    last: int
    pixel: tuple[float, float] | None = None
    camera: str = ""
    person: int | None = None
    source: str = field(default="", compare=False)  # the file and the line

    def error(self, cause: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.source}: {cause}")

    @property
    def span(self) -> str:
        """The frames, in words."""
        return f"frame {self.first}" if self.first == self.last else f"frames {self.first} to {self.last}"

    def __str__(self) -> str:
        done = {"swap": "swapped", "disregard": "disregarded", "place": "placed"}[self.action]
        return f"{self.part.replace('_', ' ')} {done} in {self.span}"


def _correction(table: Table, row: Row, columns: dict[str, int]) -> Correction:
    action, words = row[columns["action"]].lower(), row[columns["part"]]
    if any(row.cells[len(table.rows[0].cells) :]):
        raise table.error(row, f"has {len(row.cells)} cells, but the header has {len(table.rows[0].cells)}")
    if action not in _TAKES:
        raise table.error(row, f"the action must be swap, place or disregard, not {action[:40]!r}")
    index, (parts, choices) = joint_index(words), _TAKES[action]
    part = re.sub(r"[\s-]+", "_", words.lower()) if index is None else JOINTS[index]
    if part not in parts:
        raise table.error(row, f"{action} takes {choices}; not {words[:40]!r}")
    if not row[columns["first"]]:
        raise table.error(row, "needs a frame in the column first")
    first = table.frame(row, columns["first"])
    last = table.frame(row, columns["last"]) if row[columns["last"]] else first
    if last < first:
        raise table.error(row, f"the last frame, {last}, is before the first, {first}")
    x, y = (table.number(row, columns[axis]) for axis in "xy")
    if action == "place" and math.isnan(x + y):
        raise table.error(row, "place needs x and y, in pixels")
    if action != "place" and not (math.isnan(x) and math.isnan(y)):
        raise table.error(row, f"{action} takes no x or y")
    person = table.number(row, columns["person"])
    if not (math.isnan(person) or (person >= 0 and person.is_integer())):
        raise table.error(row, "the person must be a number from 0, as --person takes it")
    whom, pixel = None if math.isnan(person) else int(person), (x, y) if action == "place" else None
    source = f"{table.path}, line {row.line}"
    return Correction(action, part, first, last, pixel, row[columns["camera"]], whom, source)


def read_corrections(path: Path) -> list[Correction]:
    """The rows, each checked by itself. Further columns, such as one for remarks, are passed over."""
    expected = f"header with the columns {', '.join(_COLUMNS[:6])}"
    table = read_table(path, lambda cells: "action" in cells, expected)
    header, *rows = table.rows
    names = [_SYNONYMS.get(cell.lower(), cell.lower()) for cell in header.cells]
    for name in _COLUMNS:
        if names.count(name) > 1:
            raise table.error(header, f"has two columns for {name}")
    for name in _COLUMNS[:4]:  # Without `last`, a span under another heading would pass for one frame.
        if name not in names:
            raise table.error(header, f"has no column {name}; the columns are {', '.join(_COLUMNS)}")
    columns = {name: names.index(name) if name in names else len(names) for name in _COLUMNS}
    return [_correction(table, row, columns) for row in rows]


def corrections_text(corrections: Sequence[Correction]) -> str:
    """The table that `read_corrections` reads."""
    text = io.StringIO()
    rows = [(c.action, c.part, c.first, c.last, *(c.pixel or "  "), c.camera, c.person) for c in corrections]
    cells = (["" if cell is None else str(cell).strip() for cell in row] for row in [_COLUMNS, *rows])
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()
