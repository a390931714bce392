"""Keypoints in tables: DeepLabCut's, a column or a row for each point, Sports2D's TRC and YOLO's labels."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._table import Row, Table, read_table
from jaxtrack.io._text import read_text
from jaxtrack.io.keypoints._joint_names import joint_index
from jaxtrack.io.keypoints._listing import FORMATS, Key, Listing, number_in
from jaxtrack.io.keypoints._own_table import DEPTH_COLUMN, from_own_table
from jaxtrack.io.mocap._trc import read_trc_table

_CONFIDENCE = (
    "likelihood",
    "score",
    "confidence",
    "conf",
    "visibility",
    "visible",
    "vis",
    "prob",
    "c",
    "p",
    "v",
)
_AXIS = "|".join(("x", "y", *_CONFIDENCE))
_WIDE = (
    re.compile(rf"(?P<name>.+?)[\s._:-]+(?P<axis>{_AXIS})", re.I),
    re.compile(rf"(?P<axis>{_AXIS})(?:[\s._:-]+|(?=\d+$))(?P<name>.+)", re.I),
    re.compile(r"(?P<name>.*[a-z\d])(?P<axis>X|Y|Score|Confidence|Visibility)"),
)
_FRAME = ("frame", "frameidx", "frameindex", "frameid", "framenumber", "framenum", "frameno")
_IMAGE = ("image", "imagename", "filename", "file", "imageid")
_TIME = ("time", "times", "timestamp", "seconds", "timems", "timestampms", "t")
_OWNER = ("track", "trackid", "individual", "person", "personid")
JOINT_COLUMNS = ("joint", "name", "keypoint", "bodypart", "landmark", "landmarkname", "node", "part", "point")
_JOINT_NUMBERS = ("landmarkid", "landmarkindex", "keypointid", "keypointindex", "jointid", "id")
_YOLO_BOX = 5  # numbers before the keypoints: the class, and a box


def plain(cell: str) -> str:
    """A column's heading in lower case, without marks."""
    return re.sub(r"[\W_]", "", cell.lower())


def _column(header: Row, words: tuple[str, ...]) -> int | None:
    names = [plain(cell) for cell in header.cells]
    return next((names.index(word) for word in words if word in names), None)


def _key(table: Table, row: Row, column: int) -> Key:
    return row[column] if re.search(r"\.[A-Za-z]{3,4}$", row[column]) else table.frame(row, column)


def _read_points(table: Table, rows: list[Row], parts: dict[str, list[int]]) -> np.ndarray:
    """(rows, parts, 3), from each part's columns of x, y and perhaps confidence."""
    points = np.ones((len(rows), len(parts), 3))
    for index, columns in enumerate(parts.values()):
        points[:, index, : len(columns)] = table.numbers(rows, columns)
    if (points[..., 2] > 2).any():
        raise table.error(rows[np.argwhere(points[..., 2] > 2)[0, 0]], "a likelihood is not from 0 to 1")
    return points


def _require_width(table: Table, rows: list[Row], least: int, most: int) -> None:
    for row in rows:
        if len(row.cells) < least or any(row.cells[most:]):
            raise table.error(row, f"has {len(row.cells)} cells, but the header has {most}")


def deeplabcut_columns(labels: dict[int, tuple[str, str, str]]) -> dict[str, dict[str, list[int]]]:
    """Each individual's parts' columns, from each column's (individual, part, coordinate)."""
    found: dict[str, dict[str, dict[str, int]]] = {}
    for column, (individual, part, coordinate) in labels.items():
        axes = found.setdefault(individual, {}).setdefault(part, {})
        if axes.setdefault(coordinate.lower(), column) != column:
            raise ValueError(f"{part} has two {coordinate!r} columns")
    for parts in found.values():
        for part, axes in list(parts.items()):
            if not axes.keys() & {"x", "y"} and joint_index(part) is None:
                del parts[part]  # a column of the user's own
            elif not {"x", "y"} <= axes.keys() or ("z" in axes and "likelihood" not in axes):
                raise ValueError(f"{part} needs the columns x, y and optionally likelihood")
    return {
        individual: {
            part: [axes[a] for a in ("x", "y", "likelihood") if a in axes] for part, axes in parts.items()
        }
        for individual, parts in found.items()
        if parts
    }


def from_individuals(path: Path, keys: list[Key], people: dict[str, tuple[list[str], np.ndarray]]) -> Listing:
    """A listing from each individual's names and (frames, names, 3)."""
    names = list(dict.fromkeys(name for own, _ in people.values() for name in own))
    listing = Listing(path, names=names, empty=list(keys))
    for individual, (own, points) in people.items():
        padded = np.zeros((len(keys), len(names), 3))
        padded[:, [names.index(name) for name in own]] = points
        for key, person in zip(keys, padded, strict=True):
            listing.add(key, person, individual)
    return listing


def _from_deeplabcut(table: Table) -> Listing:
    header = {
        r[0].lower(): r for r in table.rows[:3] if r[0].lower() in ("individuals", "bodyparts", "coords")
    }
    rows = table.rows[len(header) :]
    if not {"bodyparts", "coords"} <= header.keys() or not rows or not any(header["coords"].cells[1:]):
        raise InputError(
            f"{table.path}: needs a `bodyparts` row, a `coords` row and then a row for each frame"
        )
    labels, individual, part = {}, "", ""
    for column, coordinate in enumerate(header["coords"].cells[1:], 1):
        if coordinate:  # a spreadsheet leaves all but the first of merged cells blank
            individual = header["individuals"][column] or individual if "individuals" in header else ""
            part = header["bodyparts"][column] or part
            labels[column] = (individual, part, coordinate)
    try:
        columns = deeplabcut_columns(labels)
    except ValueError as error:
        raise table.error(header["coords"], str(error)) from None
    _require_width(table, rows, max(labels) + 1, max(labels) + 1)
    keys: dict[Key, int] = {}
    for row in rows:
        if (key := _key(table, row, min(labels) - 1)) in keys:
            raise table.error(row, f"frame {key} appears twice")
        keys[key] = row.line
    people = {name: (list(parts), _read_points(table, rows, parts)) for name, parts in columns.items()}
    return dataclasses.replace(from_individuals(table.path, list(keys), people), lines=keys)


def _wide_columns(cells: list[str]) -> dict[str, list[int]]:
    best: dict[str, list[int]] = {}
    for pattern in _WIDE:
        found: dict[str, dict[str, int]] = {}
        for column, cell in enumerate(cells):
            if match := pattern.fullmatch(cell):
                found.setdefault(match["name"], {}).setdefault(match["axis"].lower(), column)
        parts = {
            name: [axes["x"], axes["y"], *[axes[word] for word in _CONFIDENCE if word in axes][:1]]
            for name, axes in found.items()
            if {"x", "y"} <= axes.keys()
        }
        best = max(best, parts, key=len)
    return best


def _frames(table: Table, rows: list[Row], listing: Listing) -> list[Key]:
    """Each row's frame, by number, image, time or place. The rate and the lines go into `listing`."""
    header = table.rows[0]
    number, clock = _column(header, _FRAME + _IMAGE), _column(header, _TIME)
    keys = None if number is None else [_key(table, row, number) for row in rows]
    if clock is not None and not any(":" in row[clock] for row in rows[:1]):
        times = table.numbers(rows, [clock])[:, 0]
        if np.isfinite(times).all() and len(steps := np.diff(np.unique(times))):
            per_second = 1000 if plain(header[clock]).endswith("ms") or np.median(steps) > 2 else 1
            counts = np.concatenate([[0], np.cumsum(np.maximum(1, np.round(steps / np.median(steps))))])
            if keys is None and counts[-1] < 1e12:
                lead = times.min() / np.ptp(times) * counts[-1]  # unless the clock is the calendar's
                keys = (
                    (counts[np.unique(times, return_inverse=True)[1]] + round(lead) * (0 < lead < 1e6))
                    .astype(int)
                    .tolist()
                )
            numbers = [key for key in keys or () if isinstance(key, int)]
            if (
                numbers
                and 0.01 <= (rate := per_second * (max(numbers) - min(numbers)) / np.ptp(times)) <= 1e5
            ):
                listing.frame_rate = float(f"{rate:.4g}")
    if keys is None and not header[0]:  # the index that pandas writes
        keys = [_key(table, row, 0) for row in rows]
    if keys is None:
        return list(range(len(rows)))
    listing.lines = {key: row.line for key, row in zip(keys, rows, strict=True)}
    return keys


def _from_wide(table: Table) -> Listing:
    header, *rows = table.rows
    parts = _wide_columns(header.cells)
    _require_width(
        table,
        [row for row in rows if any(row.cells[3:])],
        max(map(max, parts.values())) + 1,
        len(header.cells),
    )
    listing, owner = Listing(table.path, names=list(parts)), _column(header, _OWNER)
    points = _read_points(table, rows, parts)
    points[np.isnan(points[..., 2]).all(axis=1), :, 2] = 1  # SLEAP gives no scores to points placed by hand
    for row, key, person in zip(rows, _frames(table, rows, listing), points, strict=True):
        listing.add(key, person, "" if owner is None else row[owner])
    return listing


def _long_columns(header: Row) -> tuple[int, list[int]] | None:
    joint = _column(header, JOINT_COLUMNS + _JOINT_NUMBERS)
    for x, y in ("xy", "uv"):
        columns = [_column(header, (x,)), _column(header, (y,))]
        if joint is not None and None not in columns:
            sure = _column(header, _CONFIDENCE[:-1])
            return joint, [column for column in (*columns, sure) if column is not None]
    return None


def _from_long(table: Table, joint: int, columns: list[int]) -> Listing:
    header, *rows = table.rows
    _require_width(table, rows, 0, len(header.cells))
    if (camera := _column(header, ("camera",))) is not None and len({row[camera] for row in rows}) > 1:
        raise InputError(f"{table.path}: holds several cameras; give a file for each")
    names = {name: index for index, name in enumerate(dict.fromkeys(row[joint] for row in rows))}
    if len(names) > 1000:
        raise table.error(header, f"the column {header[joint]!r} names more than 1000 points")
    listing, owner = Listing(table.path, names=list(names)), _column(header, _OWNER)
    timed = _column(header, _FRAME + _IMAGE + _TIME) is not None
    keys: list[Key] = _frames(table, rows, listing) if timed else [0] * len(rows)
    people: dict[tuple[Key, str], np.ndarray] = {}
    for row, key, point in zip(rows, keys, _read_points(table, rows, {"": columns})[:, 0], strict=True):
        person = people.setdefault((key, "" if owner is None else row[owner]), np.zeros((len(names), 3)))
        if person[names[row[joint]]].any():
            raise table.error(row, f"{row[joint]} appears twice in frame {key}")
        person[names[row[joint]]] = point
    for (key, name), person in people.items():
        listing.add(key, person, name)
    return listing


def is_deeplabcut_header(cells: list[str]) -> bool:
    """Whether this row begins the useful part of DeepLabCut's header."""
    return cells[0] in ("individuals", "bodyparts")


def _is_header(cells: list[str]) -> bool:
    if any(separator in cell for cell in cells for separator in ",;\t|"):
        return is_deeplabcut_header(cells)
    camel = [re.sub(r"(?<=\w\w)[xy]$", lambda axis: axis[0].upper(), cell) for cell in cells]
    wide = max(len(_wide_columns(cells)), len(_wide_columns(camel)))
    return is_deeplabcut_header(cells) or wide > 1 or _long_columns(Row(0, cells)) is not None


def read_keypoint_table(path: Path) -> Listing:
    """Any table with a header, told apart by it."""
    table = read_table(path, _is_header, f"header that is known; {FORMATS}")
    if is_deeplabcut_header([table.rows[0][0].lower()]):
        return _from_deeplabcut(table)
    if plain(DEPTH_COLUMN) in (headings := [plain(cell) for cell in table.rows[0].cells]):
        return from_own_table(table, headings)
    if len(_wide_columns(table.rows[0].cells)) > 1:
        return _from_wide(table)
    if long := _long_columns(table.rows[0]):
        return _from_long(table, *long)
    raise InputError(f"{path}: has no header that is known; {FORMATS}")


def read_sports2d(path: Path) -> Listing:
    """A TRC file whose x and y are pixels, whatever unit its header states."""
    markers, _, began = read_trc_table(path)
    pixels, depths = markers.positions[..., :2], markers.positions[..., 2]
    if np.nan_to_num(depths).any() or not (np.abs(np.nan_to_num(pixels)) > 20).any():
        raise InputError(
            f"{path}: holds markers in metres, not pixels; of Sports2D's files, give the _px_ one"
        )
    first = max(0, round(began * markers.frame_rate))
    points = np.concatenate([pixels, np.ones_like(depths)[..., None]], -1)
    listing = from_individuals(
        path, list(range(first, first + len(points))), {"": (list(markers.names), points)}
    )
    listing.frame_rate = markers.frame_rate
    return listing


def is_yolo_labels(path: Path) -> bool:
    """Whether the file begins with a class number, a box and keypoints, and no header."""
    return bool(re.match(r"\s*\d+( +[-+\d.e]+){10,} *(\n|$)", read_text(path)))


def _yolo_points(values: np.ndarray) -> np.ndarray:
    """Triples, or pairs from a model without confidence; a score and a track number may follow."""
    rest = values[_YOLO_BOX:]
    if len(rest) in (34, 35, 36):
        return np.column_stack([rest[:34].reshape(-1, 2), np.ones(17)])
    return rest[: len(rest) // 3 * 3].reshape(-1, 3)


def read_yolo_labels(path: Path, files: list[Path]) -> Listing:
    """Ultralytics' text files, one for each frame that shows anybody."""
    listing = Listing(path)
    for file in files:
        key = 0 if file == path and number_in(file.name) is None else file.name
        listing.empty.append(key)
        for line in read_text(file).split("\n") if file.stat().st_size else ():
            try:
                values = np.array(line.split(), float)
            except ValueError:
                raise InputError(f"{file}: is not a list of numbers; {FORMATS}") from None
            if 0 < len(values) < _YOLO_BOX + 6:
                raise InputError(f"{file}: holds boxes but no keypoints; use a pose model")
            if len(values):
                listing.add(key, _yolo_points(values))
    # It counts a video's frames from 1 and does not pad the numbers; an image's labels take the image's name.
    listing.first_number = int(all(re.search(r"_[1-9]\d*$", file.stem) for file in files))
    return listing
