"""Everyone whom a detector saw: DeepLabCut tables, OpenPose folders and COCO-style results."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io._table import Row, Table, read_table
from jaxtrack.io._text import read_json
from jaxtrack.io.keypoints._joint_names import LAYOUTS, joint_index, require_person

LAST_FRAME = 10_000_000
_MOST_PEOPLE = 500  # in one frame


@dataclass
class Detections:
    """For each frame number, each person's (u, v, confidence) in the order of `JOINTS`.

    Where the file names its individuals, every frame lists them all, in the order of `individuals`.
    """

    path: Path
    frames: dict[int, list[np.ndarray]] = field(default_factory=dict)
    individuals: tuple[str, ...] = ()

    def people_in(self, frame: int) -> list[np.ndarray]:
        """The list for this frame, made if need be."""
        if frame > LAST_FRAME:
            raise InputError(f"{self.path}: has frame number {frame}, and the limit is {LAST_FRAME}")
        people = self.frames.setdefault(frame, [])
        if len(people) >= _MOST_PEOPLE:
            raise InputError(f"{self.path}: frame {frame} has more than {_MOST_PEOPLE} people")
        return people


def _in_joint_order(points: np.ndarray, names: Sequence[str]) -> np.ndarray:
    ordered = np.zeros((*points.shape[:-2], len(JOINTS), 3), np.float32)
    for column, name in enumerate(names):
        if (index := joint_index(name)) is not None:
            ordered[..., index, :] = points[..., column, :]
    # Detectors write (0, 0) for a point they missed, and COCO's flag for "visible" is 2.
    seen = np.isfinite(ordered).all(-1) & (ordered[..., 2] > 0) & ordered[..., :2].any(-1)
    ordered[..., 2] = np.minimum(ordered[..., 2], 1)
    return np.where(seen[..., None], ordered, 0)


def _number_in(name: str) -> int | None:
    """The frame number in a name such as `clip2/img005.png`."""
    digits = re.findall(r"[0-9]{1,30}", re.sub(r"\.[A-Za-z]\w*$", "", re.split(r"[/\\]", name)[-1]))
    return int(digits[-1]) if digits else None


def is_deeplabcut_header(cells: list[str]) -> bool:
    """Whether this row begins the useful part of DeepLabCut's header."""
    return cells[0] in ("individuals", "bodyparts")


def _row_frame(table: Table, row: Row, column: int) -> int:
    if re.search(r"\.[A-Za-z]{3,4}$", row[column]) and (number := _number_in(row[column])) is not None:
        return number
    return table.frame(row, column)


def from_deeplabcut(table: Table) -> Detections:
    """Predictions or labels, of one individual or several."""
    header = {
        row[0].lower(): row
        for row in table.rows[:3]
        if row[0].lower() in ("individuals", "bodyparts", "coords")
    }
    rows = table.rows[len(header) :]
    if not {"bodyparts", "coords"} <= header.keys() or not rows:
        raise InputError(
            f"{table.path}: needs a `bodyparts` row, a `coords` row and then a row for each frame"
        )
    columns: dict[str, dict[str, dict[str, int]]] = {}
    individual = part = ""
    for column, coordinate in enumerate(header["coords"].cells[1:], 1):
        if coordinate:  # a spreadsheet leaves all but the first of merged cells blank
            individual = header["individuals"][column] or individual if "individuals" in header else ""
            part = header["bodyparts"][column] or part
            found = columns.setdefault(individual, {}).setdefault(part, {})
            if found.setdefault(coordinate.lower(), column) != column:
                raise table.error(header["coords"], f"{part} has two {coordinate!r} columns")
    require_person(table.path, [part for parts in columns.values() for part in parts])

    used = [column for column, coordinate in enumerate(header["coords"].cells) if column and coordinate]
    for row in rows:
        if len(row.cells) <= used[-1] or any(row.cells[used[-1] + 1 :]):
            raise table.error(row, f"has {len(row.cells)} cells, but the header has {used[-1] + 1}")
    people = {}
    for individual, parts in columns.items():
        names = [name for name in parts if joint_index(name) is not None]
        points = np.ones((len(rows), len(names), 3))
        for index, name in enumerate(names):
            if not {"x", "y"} <= parts[name].keys() <= {"x", "y", "likelihood"}:
                raise table.error(
                    header["coords"], f"{name} needs the columns x, y and optionally likelihood"
                )
            order = [parts[name][key] for key in ("x", "y", "likelihood") if key in parts[name]]
            points[:, index, : len(order)] = table.numbers(rows, order)
        if (points[..., 2] > 2).any():
            raise table.error(rows[np.argwhere(points[..., 2] > 2)[0, 0]], "a likelihood is not from 0 to 1")
        if names:
            people[individual] = _in_joint_order(points, names)

    detections = Detections(table.path, individuals=tuple(people) if "individuals" in header else ())
    for index, row in enumerate(rows):
        frame = _row_frame(table, row, used[0] - 1)
        if frame in detections.frames:
            raise table.error(row, f"frame {frame} appears twice")
        detections.people_in(frame).extend(points[index] for points in people.values())
    return detections


def _person(path: Path, record: Any, keys: Sequence[str]) -> np.ndarray | None:
    values = next((record[key] for key in keys if key in record), None) if isinstance(record, dict) else None
    try:
        points = np.array(values, dtype=float).reshape(-1, 3)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{path}: a person has no `{keys[0]}` list of x, y and confidence") from None
    if not len(points):
        return None
    if len(points) not in LAYOUTS:
        raise InputError(
            f"{path}: a person has {len(points)} keypoints; the known layouts are COCO (17), "
            "OpenPose (18, 25), Halpe (26, 136) and COCO-WholeBody (133)"
        )
    if (np.abs(points) > 1e12).any():
        raise InputError(f"{path}: a keypoint is not a usable number")
    return _in_joint_order(points, LAYOUTS[len(points)])


def _add_openpose(detections: Detections, path: Path, document: Any, frame: int) -> None:
    if not isinstance(document, dict) or not isinstance(document.get("people"), list):
        raise InputError(f"{path}: is neither OpenPose output, with `people`, nor a list of COCO results")
    if frame in detections.frames:
        raise InputError(f"{path}: another file is also frame {frame}; keep one video's files in a folder")
    detections.people_in(frame)
    for record in document["people"]:
        if (person := _person(path, record, ("pose_keypoints_2d", "pose_keypoints"))) is not None:
            detections.people_in(frame).append(person)


def _add_coco(detections: Detections, records: list[Any]) -> None:
    for record in records:
        person, image = _person(detections.path, record, ("keypoints",)), record.get("image_id")
        frame = _number_in(image) if isinstance(image, str) else image
        if not isinstance(frame, int) or frame < 0:
            raise InputError(f"{detections.path}: the image_id {str(image)[:40]!r} holds no frame number")
        if person is not None:
            detections.people_in(frame).append(person)


def is_keypoint_source(path: Path) -> bool:
    """Whether the name, or a folder's content, is that of keypoints and not of a video."""
    if path.is_dir():
        suffixes = [file.suffix.lower() for file in path.iterdir()]
        return sum(suffix in (".json", ".txt") for suffix in suffixes) > len(suffixes) / 2
    return path.suffix.lower() in (".csv", ".tsv", ".txt", ".json", ".h5", ".hdf5", ".trc")


def read_detections(path: Path) -> Detections:
    """Read any of the formats, told apart by the suffix and the content."""
    detections = Detections(path)
    if path.is_dir():
        for file in sorted(path.glob("[!.]*.[jJ][sS][oO][nN]")):
            if (frame := _number_in(file.name)) is None:
                raise InputError(f"{file}: has no frame number in its name")
            _add_openpose(detections, file, read_json(file), frame)
    elif path.suffix.lower() != ".json":
        expected = "DeepLabCut header (rows that start with `bodyparts` and `coords`), and is not JSON"
        detections = from_deeplabcut(read_table(path, is_deeplabcut_header, expected))
    elif isinstance(document := read_json(path), list):
        _add_coco(detections, document)
    else:
        numbered = path.stem.lower().endswith("_keypoints")
        _add_openpose(detections, path, document, (_number_in(path.name) or 0) if numbered else 0)
    if not any(person.any() for people in detections.frames.values() for person in people):
        raise InputError(f"{path}: holds no keypoints of a person")
    return detections
