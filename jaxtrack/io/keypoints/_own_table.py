"""The table in which a run keeps what its detector found, and which gives that run again."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxtrack.body import JOINTS
from jaxtrack.io._table import Table
from jaxtrack.io.keypoints._joint_names import joint_index
from jaxtrack.io.keypoints._listing import Listing

SUBJECT, OTHER = "subject", "other_"  # the one who was followed; the rest have their numbers after the mark
DEPTH_COLUMN = "behind_hips"  # Other tools' "depth" is from the camera, so this name tells the table apart.
_PERSON = re.compile(rf"{SUBJECT}|{OTHER}(0|[1-9][0-9]?|[1-4][0-9][0-9])")
_COLUMNS = ("frame", "time", "person", "joint", "x", "y", "confidence", DEPTH_COLUMN)

Sightings = tuple[np.ndarray, np.ndarray, np.ndarray | None]
"""One person's frames, points and depths."""


def _exact(value: float) -> str:
    """The fewest digits that give the same float32 back."""
    return np.format_float_positional(np.float32(value), trim="0")


def own_table_lines(people: Mapping[str, Sightings], times: np.ndarray) -> Iterator[str]:
    """A row for each joint that was seen."""
    yield ",".join(_COLUMNS) + "\n"
    for name, (frames, points, depths) in people.items():
        deep = depths is not None and depths.any()
        for row, joint in np.argwhere(points[..., 2] > 0).tolist():
            depth = _exact(depths[row, joint]) if deep else ""  # type: ignore[index]
            lead = f"{frames[row]},{times[frames[row]]:.6f},{name},{JOINTS[joint]}"
            yield f"{lead},{','.join(map(_exact, points[row, joint]))},{depth}\n"


def own_numbers(names: Sequence[str]) -> list[int]:
    """The number that the detector gave each of these people. The subject has the one that is left."""
    stated = {name: int(name.removeprefix(OTHER)) for name in names if name != SUBJECT}
    left = min({*range(len(names))} - {*stated.values()}, default=0)
    return [stated.get(name, left) for name in names]


def _frame_rate(frames: np.ndarray, times: np.ndarray) -> float | None:
    frames, times = frames[np.isfinite(times)], times[np.isfinite(times)]
    rate = np.ptp(frames) / np.ptp(times) if len(times) and np.ptp(times) else 0
    return float(f"{rate:.4g}") if 0.01 <= rate <= 1e5 else None


def from_own_table(table: Table, headings: list[str]) -> Listing:
    """A row that a user added may leave out the time, the person, the confidence and the depth."""
    header, *rows = table.rows
    wanted = [name.replace("_", "") for name in _COLUMNS]
    if missing := [name for name in ("frame", "joint", "x", "y") if name not in headings]:
        raise table.error(header, f"has no column {missing[0]}")
    frame, time, person, joint, *numbers = (
        headings.index(name) if name in headings else len(headings) for name in wanted
    )
    listing = Listing(table.path, names=list(JOINTS))
    found: dict[tuple[int, str], np.ndarray] = {}
    for row, values in zip(rows, table.numbers(rows, numbers), strict=True):
        key = table.frame(row, frame), row[person].lower() or SUBJECT
        if any(row.cells[len(headings) :]):
            raise table.error(row, f"has {len(row.cells)} cells, but the header has {len(headings)}")
        if not _PERSON.fullmatch(key[1]):
            raise table.error(row, f"the person must be {SUBJECT}, or such as {OTHER}1; not {key[1][:40]!r}")
        if (index := joint_index(row[joint])) is None:
            raise table.error(row, f"{row[joint][:40]!r} is not a joint; they are named like left_knee")
        if np.isnan(values[0]) != np.isnan(values[1]):
            raise table.error(row, "needs both x and y, or neither")
        if values[2] < 0 or values[2] > 1:
            raise table.error(row, "the confidence is not from 0 to 1")
        if (points := found.setdefault(key, np.zeros((len(JOINTS), 4))))[index].any():
            raise table.error(row, f"{JOINTS[index]} appears twice in frame {key[0]}")
        points[index] = np.where(np.isnan(values), [np.nan, np.nan, 1, 0], values)
        listing.lines[key[0]] = row.line
    for (number, name), points in found.items():
        listing.add(number, points[:, :3], name)
    listing.depths = [points[:, 3].astype(np.float32) for points in found.values()]
    listing.frame_rate = _frame_rate(*table.numbers(rows, [frame, time]).T)
    return listing
