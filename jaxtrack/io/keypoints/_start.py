"""The pose that tracking starts from: 3D joints, or 2D keypoints."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io._table import Row, Table, read_table
from jaxtrack.io.keypoints._detections import (
    Detections,
    from_deeplabcut,
    is_deeplabcut_header,
    read_detections,
)
from jaxtrack.io.keypoints._follow import follow
from jaxtrack.io.keypoints._joint_names import joint_index, require_person
from jaxtrack.tracker import Start2D, Start3D


def _nearest(frames: Sequence[int], wanted: int | None) -> int:
    return max((frame for frame in frames if wanted is not None and frame <= wanted), default=min(frames))


def _from_detections(
    detections: Detections, frame: int | None, person: int | str | None
) -> tuple[int, Start2D]:
    seen = {frame: points for frame, points in follow(detections, person).items() if points.any()}
    if not seen:
        raise InputError(f"{detections.path}: holds no keypoints of {person!r}")
    chosen = _nearest(list(seen), frame)
    return chosen, Start2D(seen[chosen][None])


def _joints(table: Table, rows: list[Row], joint: int, columns: list[int]) -> np.ndarray:
    points, listed = np.full((len(JOINTS), len(columns)), np.nan), set()
    for row, values in zip(rows, table.numbers(rows, columns), strict=True):
        if (index := joint_index(row[joint])) is None:
            continue
        if index in listed:
            raise table.error(row, f"{JOINTS[index]} appears twice")
        if np.isnan(values).any() and any(row[column] for column in columns):
            raise table.error(row, f"{JOINTS[index]} has a coordinate that is missing or not a number")
        points[index] = values
        listed.add(index)
    if not np.isfinite(points).any():
        require_person(table.path, [row[joint] for row in rows])
    return points


def _check_units(table: Table, row: Row, column: dict[str, int]) -> None:
    """A row without numbers may state units, and then they must be ours."""
    for name, units in (("x", "m metre meter"), ("u", "px pixel")):
        unit = row[column[name]].strip("()[]").lower().removesuffix("s") if name in column else ""
        if unit not in ("", "-", "unit", *units.split()):
            raise table.error(
                row, f"{name} must be a number in {units.split()[1]}s, not {row[column[name]]!r}"
            )


def _from_joint_rows(table: Table, frame: int | None) -> tuple[int | None, Start2D | Start3D]:
    header, *rows = table.rows
    names = [cell.lower() for cell in header.cells]
    column = {name: names.index(name) for name in names if name}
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
    if {"x", "y", "z"} <= column.keys():
        start = Start3D(_joints(table, rows, column["joint"], [column[axis] for axis in "xyz"]))
        known = np.isfinite(start.joints[:, 0])
    elif {"u", "v"} <= column.keys():
        views: dict[str, list[Row]] = {}
        for row in rows:
            views.setdefault(row[column["camera"]] if "camera" in column else "", []).append(row)
        pixels = np.array(
            [_joints(table, v, column["joint"], [column["u"], column["v"]]) for v in views.values()]
        )
        seen = np.isfinite(pixels[..., :1])
        start, known = Start2D(np.concatenate([np.nan_to_num(pixels), seen], -1)), seen.any(axis=(0, 2))
    else:
        missing = ", ".join(axis for axis in "xyz" if axis not in column)
        raise table.error(header, f"has no column {missing}; give x, y and z in metres, or u and v in pixels")
    require_person(table.path, [name for name, is_known in zip(JOINTS, known, strict=True) if is_known])
    return chosen, start


def read_start(
    path: str | Path, *, frame: int | None = None, person: int | str | None = None
) -> tuple[int | None, Start2D | Start3D]:
    """Read a start pose, and the number of its frame if the file gives one.

    The file is a table with the columns `joint,x,y,z` or `joint,u,v`, or anything `read_keypoints` reads.

    Args:
        path: the file.
        frame: of a file's several frames, take the last up to this one. By default, the first.
        person: as in `read_keypoints`.
    """
    path = Path(path)
    if path.is_dir() or path.suffix.lower() == ".json":
        return _from_detections(read_detections(path), frame, person)
    table = read_table(
        path,
        lambda cells: is_deeplabcut_header(cells) or ("joint" in cells and bool({*cells} & {*"xyzuv"})),
        "header with the columns joint,x,y,z or joint,u,v, nor DeepLabCut's header",
    )
    if is_deeplabcut_header([table.rows[0][0].lower()]):
        return _from_detections(from_deeplabcut(table), frame, person)
    return _from_joint_rows(table, frame)
