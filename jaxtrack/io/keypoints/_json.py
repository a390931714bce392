"""Keypoints in JSON. The tools nest the same three things under different words: frames, people, points."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._text import read_json, read_text
from jaxtrack.io.keypoints._joint_names import joint_index
from jaxtrack.io.keypoints._listing import FORMATS, Key, Listing, number_in

_FRAMES = ("instance_info", "annotations", "frames", "results", "data")
_PEOPLE = ("people", "instances", "predictions", "bodies", "poses", "persons", "detections")
_POINTS = (
    "pose_keypoints_2d",
    "pose_keypoints",
    "keypoints",
    "joints",
    "pose_landmarks",
    "landmarks",
    "landmark",
)
_FRAME_KEYS = (
    "image_id",
    "frame_id",
    "frame",
    "frame_idx",
    "frame_index",
    "frame_number",
    "file_name",
    "image",
)
_SCORES = ("keypoint_scores", "scores")
_CONFIDENCES = ("visibility", "visible", "confidence", "score", "likelihood", "conf", "presence")
_DEEPEST = 8  # levels of nesting


def _first(record: dict[str, Any], keys: tuple[str, ...], otherwise: Any = None) -> Any:
    return next((record[key] for key in keys if key in record), otherwise)


def _is_point(value: Any) -> bool:
    if isinstance(value, dict):
        return "x" in value and "y" in value and not isinstance(value["x"], list)
    return isinstance(value, list) and 2 <= len(value) <= 4 and not isinstance(value[0], list | dict)


def _is_person(value: Any) -> bool:
    """Whether this holds one person's points itself, in a list or by name."""
    if isinstance(value, dict):
        named = (_is_point(point) and joint_index(name) is not None for name, point in value.items())
        return (isinstance(value.get("x"), list) and "y" in value) or any(named)
    return (
        isinstance(value, list) and bool(value) and (_is_point(value[0]) or isinstance(value[0], int | float))
    )


def _point(point: Any) -> list[Any]:
    if isinstance(point, dict):
        sure = _first(point, _CONFIDENCES)
        return [point["x"], point["y"], 1 if sure is None else sure]
    # Of four numbers the third is MediaPipe's depth.
    return [np.nan] * 3 if point is None else [point[0], point[1], point[-1] if len(point) > 2 else 1]


def _points(value: Any, scores: Any) -> tuple[np.ndarray, list[str] | None]:
    names = None
    if isinstance(value, dict) and "x" in value:
        rows = np.array([value["x"], value["y"], _first(value, _CONFIDENCES, [1] * len(value["x"]))], float).T
    elif isinstance(value, dict):
        names = [name for name, point in value.items() if point is None or _is_point(point)]
        rows = np.array([_point(value[name]) for name in names], float)
    elif _is_point(value[0]):
        rows = np.array([_point(point) for point in value], float)
        if isinstance(value[0], dict) and isinstance(_first(value[0], ("name", "part")), str):
            names = [str(_first(point, ("name", "part"))) for point in value]
    else:
        rows = np.array(value, float).reshape(-1, 3)
    if rows.ndim != 2:
        raise ValueError
    if scores is not None and np.size(scores) == len(rows):
        rows[:, 2] = np.array(scores, float).ravel()
    return rows, names


class _Reader:
    """Adds what it finds in one document to a listing."""

    def __init__(self, listing: Listing, path: Path) -> None:
        self.listing, self.path = listing, path
        self.images: dict[Any, str] = {}
        self.understood = False

    def _add(self, value: Any, key: Key, scores: Any) -> None:
        try:
            points, names = _points(value, scores)
            if names and self.listing.names and names != self.listing.names:
                points = self._in_listed_order(points, names)
        except (ValueError, TypeError, OverflowError, KeyError, IndexError):
            known = f"; {FORMATS}" * (not self.listing.points)
            raise InputError(
                f"{self.path}: a person's keypoints are not x, y and confidence{known}"
            ) from None
        if (np.abs(points) > 1e12).any():
            raise InputError(f"{self.path}: a keypoint is not a usable number")
        self.listing.names = self.listing.names or names
        self.listing.add(key, points)

    def _in_listed_order(self, points: np.ndarray, names: list[str]) -> np.ndarray:
        """A writer that names its points may leave out the ones that it missed."""
        listed = self.listing.names = list(dict.fromkeys([*(self.listing.names or ()), *names]))
        if self.listing.points and (extra := len(listed) - len(self.listing.points[0])):
            self.listing.points = [np.pad(earlier, ((0, extra), (0, 0))) for earlier in self.listing.points]
        ordered = np.zeros((len(listed), 3))
        ordered[[listed.index(name) for name in names]] = points
        return ordered

    def _key(self, record: dict[str, Any]) -> Key | None:
        key = _first(record, _FRAME_KEYS)
        if isinstance(key, int | str):
            key = self.images.get(key, key)
        if isinstance(key, str):
            return int(key) if key.isascii() and key.isdigit() and len(key) < 30 else key
        if key is not None and not (isinstance(key, int | float) and 0 <= key < 1e30 and key == int(key)):
            raise InputError(f"{self.path}: the image_id {str(key)[:40]!r} holds no frame number")
        return None if key is None else int(key)

    def _describe(self, document: dict[str, Any]) -> None:
        """Take what COCO's and MMPose's headers say of the images and the points."""
        with contextlib.suppress(KeyError, TypeError, IndexError, ValueError, OverflowError):
            self.images = {image["id"]: str(image["file_name"]) for image in document["images"]}
            self.listing.empty += self.images.values()
            (self.listing.size,) = {(int(i["width"]), int(i["height"])) for i in document["images"]}
        with contextlib.suppress(KeyError, TypeError, StopIteration, AttributeError):
            names = next(kind["keypoints"] for kind in document["categories"] if kind.get("keypoints"))
            self.listing.names = [str(name) for name in names]
        with contextlib.suppress(KeyError, TypeError):
            names = document["meta_info"]["keypoint_id2name"]
            self.listing.names = [str(names[str(index)]) for index in range(len(names))]

    def frame(self, value: Any, key: Key, depth: int = 0, scores: Any = None) -> None:
        """One person or several, all in one frame."""
        if _is_person(value):
            self.understood = True
            self._add(value, key, scores)
        elif isinstance(value, list) and depth < _DEEPEST:
            for item in value:
                self.frame(item, key, depth + 1)
        elif isinstance(value, dict) and depth < _DEEPEST and value.keys() & {*_PEOPLE, *_POINTS}:
            self.understood = True
            inner = _first(value, _PEOPLE + _POINTS)
            if not (inner is None or isinstance(inner, list | dict)):
                raise InputError(f"{self.path}: a person's keypoints are not x, y and confidence")
            self.frame(inner, key, depth + 1, _first(value, _SCORES))

    def clip(self, document: Any, key: Key) -> None:
        """A whole file; `key` serves if it holds a single frame."""
        if isinstance(document, dict) and isinstance(inner := _first(document, _FRAMES), list):
            self._describe(document)
            if "instance_info" in document and not any(
                isinstance(f, dict) and f.get("frame_id") == 0 for f in inner
            ):
                self.listing.first_number = 1  # MMPose's demo scripts
            document = inner
        if isinstance(document, dict) and not (
            _is_person(document) or document.keys() & {*_PEOPLE, *_POINTS}
        ):
            frames = [(self._key({"frame": name}), value) for name, value in document.items()]
        elif isinstance(document, list) and not _is_person(document) and not _is_one_frame(document):
            frames = [(self._key(item) if isinstance(item, dict) else None, item) for item in document]
            if any(own is None for own, _ in frames) and any(own is not None for own, _ in frames):
                raise InputError(f"{self.path}: some of its records have no image_id or frame number")
        else:
            frames = [(key, document)]
        for index, (own, value) in enumerate(frames):
            self.listing.empty.append(index if own is None else own)
            self.frame(value, self.listing.empty[-1])


def _is_one_frame(records: list[Any]) -> bool:
    """Whether these are the boxed people of one image, as Ultralytics and MMPose write them."""
    return all(
        isinstance(r, dict) and r.keys() & {"box", "bbox"} and not r.keys() & {*_FRAME_KEYS} for r in records
    )


def _document(path: Path) -> Any:
    try:
        return read_json(path)
    except InputError as error:
        with contextlib.suppress(ValueError, RecursionError):  # a value on each line
            if len(lines := [json.loads(line) for line in read_text(path).splitlines() if line.strip()]) > 1:
                return lines
        raise error


def read_json_file(path: Path) -> Listing:
    """A whole clip, or a single frame."""
    reader = _Reader(Listing(path), path)
    numbered = path.stem.lower().endswith("_keypoints")
    reader.clip(_document(path), (number_in(path.name) or 0) if numbered else 0)
    if not reader.understood:
        raise InputError(f"{path}: holds no keypoints that are known; {FORMATS}")
    return reader.listing


def read_json_folder(folder: Path, files: list[Path]) -> Listing:
    """A file for each frame."""
    listing = Listing(folder)
    for file in files:
        reader, document = _Reader(listing, file), _document(file)
        inside = isinstance(document, list) and {reader._key(r) for r in document if isinstance(r, dict)}
        if (inside and len(inside) > 1) or (isinstance(document, dict) and document.keys() & {*_FRAMES[:2]}):
            if len(files) == 1:
                return read_json_file(file)
            raise InputError(f"{file}: holds a whole clip; give that file, and not its folder")
        listing.empty.append(file.name)
        reader.frame(document, file.name)
        if document and isinstance(document, dict) and not reader.understood:
            raise InputError(f"{file}: holds no keypoints that are known; {FORMATS}")
    return listing
