"""The pose that tracking starts from: 3D joints, or 2D keypoints."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io._table import Row, Table, read_table
from jaxtrack.io.keypoints._detections import Detections, read_detections
from jaxtrack.io.keypoints._follow import follow
from jaxtrack.io.keypoints._joint_names import is_person, joint_index, not_a_person, renamed
from jaxtrack.io.keypoints._tables import JOINT_COLUMNS, plain
from jaxtrack.tracker import Start2D, Start3D

_WIDEST_IN_METRES = 5.0  # x and y that span less than this are not pixels


def _nearest(frames: Sequence[int], wanted: int | None) -> int:
    return max((frame for frame in frames if wanted is not None and frame <= wanted), default=min(frames))


def _from_detections(
    detections: Detections, frame: int | None, person: int | str | None
) -> tuple[int, Start2D]:
    seen = {frame: points for frame, points in follow(detections.numbered(), person).items() if points.any()}
    if not seen:
        raise InputError(f"{detections.path}: holds no keypoints of {person!r}")
    chosen = _nearest(list(seen), frame)
    return chosen, Start2D(seen[chosen][None])


def _joints(
    table: Table, rows: list[Row], joint: int, columns: list[int], names: Mapping[str, str] | None
) -> np.ndarray:
    points, listed = np.full((len(JOINTS), len(columns)), np.nan), set()
    ours = renamed([row[joint] for row in rows], names)
    for row, name, values in zip(rows, ours, table.numbers(rows, columns), strict=True):
        if (index := joint_index(name)) is None:
            continue
        if index in listed:
            raise table.error(row, f"{JOINTS[index]} appears twice")
        if np.isnan(values).any() and any(row[column] for column in columns):
            raise table.error(row, f"{JOINTS[index]} has a coordinate that is missing or not a number")
        points[index] = values
        listed.add(index)
    if not np.isfinite(points).any():
        raise not_a_person(table.path, [row[joint] for row in rows])
    return points


def _check_units(table: Table, row: Row, column: dict[str, int]) -> None:
    """A row without numbers may state units, and then they must be ours."""
    for name, units in (("x", "m metre meter" if "z" in column else "px pixel"), ("u", "px pixel")):
        unit = row[column[name]].strip("()[]").lower().removesuffix("s") if name in column else ""
        if unit not in ("", "-", "unit", *units.split()):
            raise table.error(
                row, f"{name} must be a number in {units.split()[1]}s, not {row[column[name]]!r}"
            )


def _from_joint_rows(
    table: Table, frame: int | None, renaming: Mapping[str, str] | None
) -> tuple[int | None, Start2D | Start3D, list[str]]:
    header, *rows = table.rows
    names = [plain(cell) for cell in header.cells]
    column = {name: names.index(name) for name in names if name}
    joint = next(column[word] for word in JOINT_COLUMNS if word in column)
    if rows and not any(character.isdigit() for cell in rows[0].cells for character in cell):
        _check_units(table, rows.pop(0), column)
    if not rows:
        raise InputError(f"{table.path}: has a header but no joints")
    if len(column) < sum(map(bool, names)):
        raise table.error(header, "a column's name appears twice")
    for row in rows:
        if any(row.cells[max(column.values()) + 1 :]):
            raise table.error(
                row, "has more cells than the header; is a comma both separator and decimal mark?"
            )
    chosen = None
    if "frame" in column:
        frames = [table.frame(row, column["frame"]) for row in rows]
        chosen = _nearest(frames, frame)
        rows = [row for row, number in zip(rows, frames, strict=True) if number == chosen]

    start: Start2D | Start3D
    views: dict[str, list[Row]] = {}
    flat = next((pair for pair in ("uv", "xy") if {*pair} <= column.keys()), None)
    if flat == "xy":
        values = table.numbers(rows, [column["x"], column["y"]])
        flat = flat if (np.fmax.reduce(values) - np.fmin.reduce(values) > _WIDEST_IN_METRES).any() else None
    if {"x", "y", "z"} <= column.keys():
        start = Start3D(_joints(table, rows, joint, [column[axis] for axis in "xyz"], renaming))
        known = np.isfinite(start.joints[:, 0])
    elif flat:
        for row in rows:
            views.setdefault(row[column["camera"]] if "camera" in column else "", []).append(row)
        pixels = np.array(
            [_joints(table, v, joint, [column[axis] for axis in flat], renaming) for v in views.values()]
        )
        seen = np.isfinite(pixels[..., :1])
        start, known = Start2D(np.concatenate([np.nan_to_num(pixels), seen], -1)), seen.any(axis=(0, 2))
    else:
        missing = ", ".join(axis for axis in "xyz" if axis not in column)
        raise table.error(header, f"has no column {missing}; give x, y and z in metres, or x and y in pixels")
    if not is_person(np.flatnonzero(known).tolist()):
        raise not_a_person(table.path, [JOINTS[index] for index in np.flatnonzero(known)])
    return chosen, start, list(views)


def _is_header(cells: list[str]) -> bool:
    words = {plain(cell) for cell in cells}
    if "joint" not in words and words & {"visibility", "likelihood", "confidence", "score"}:
        return False  # a detector's table, in which z is not metres
    return bool(words & {*JOINT_COLUMNS}) and bool(words & {*"xyzuv"})


def read_start_views(
    path: Path,
    frame: int | None,
    person: int | str | None,
    layout: str | Sequence[str] | None,
    names: Mapping[str, str] | None,
) -> tuple[int | None, Start2D | Start3D, list[str]]:
    """`read_start`, and the file's names for the views of a 2D start."""
    table = None
    if not path.suffix.lower().startswith((".json", ".ndjson")):  # whose words could pass for a header
        with suppress(InputError):
            table = read_table(path, _is_header, "header")
    if table:
        return _from_joint_rows(table, frame, names)
    try:
        detections = read_detections(path, layout, names)
    except InputError as error:
        ours = "has no header with the columns joint,x,y,z or joint,u,v, nor another"
        raise InputError(str(error).replace("has no header", ours, 1)) from error
    return *_from_detections(detections, frame, person), []


def read_start(
    path: str | Path,
    *,
    frame: int | None = None,
    person: int | str | None = None,
    layout: str | Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
) -> tuple[int | None, Start2D | Start3D]:
    """Read a start pose, and the number of its frame if the file gives one.

    The file is a table with the columns `joint,x,y,z` in metres, or `joint,u,v` or `joint,x,y` in pixels, or
    anything `read_keypoints` reads.

    Args:
        path: the file.
        frame: of a file's several frames, take the last up to this one. By default, the first.
        person: as in `read_keypoints`.
        layout: as in `read_keypoints`.
        names: as in `read_keypoints`.
    """
    return read_start_views(Path(path), frame, person, layout, names)[:2]
