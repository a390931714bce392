"""Calibrations as Anipose, Pose2Sim and OpenCV write them."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._text import read_json, read_text
from jaxtrack.io.mocap._capture import TO_Z_UP
from jaxtrack.vision import Camera

_LARGEST_FILE = 4 * 2**20  # bytes
_MOST_CAMERAS = 256
# Lower case, without underscores; the first is the one that messages use.
_KEYS = {
    "matrix": ("matrix", "cameramatrix", "k", "intrinsics", "intrinsicmatrix"),
    "distortions": (
        "distortions",
        "distortioncoefficients",
        "distcoeffs",
        "distcoeff",
        "distortion",
        "dist",
        "d",
    ),
    "rotation": ("rotation", "rvec", "r", "rotationmatrix", "rotationvector"),
    "translation": ("translation", "tvec", "t", "translationvector"),
    "size": ("size", "imagesize", "resolution"),
}


def _yaml(text: str) -> Any:
    import yaml

    text = re.sub(r"\A\s*%YAML.*", "", text)  # OpenCV's first line is not valid YAML
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > 32 or isinstance(event, yaml.AliasEvent):
                raise ValueError("it has aliases, or is nested more than 32 deep")
        return yaml.load(text, yaml.BaseLoader)  # builds only strings, lists and dicts
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from error


def _xml(element: ElementTree.Element) -> Any:
    if len(element):
        return {child.tag: _xml(child) for child in element}
    words = (element.text or "").split()
    return words[0] if len(words) == 1 else words


def _document(path: Path) -> Any:
    if path.suffix.lower() == ".json":
        return read_json(path, _LARGEST_FILE)
    text = read_text(path, _LARGEST_FILE)
    try:
        if text.lstrip().startswith("<"):
            if "<!ENTITY" in text:
                raise ValueError("it defines XML entities")
            return _xml(ElementTree.fromstring(text.strip()))
        if path.suffix.lower() in (".yml", ".yaml") or text.startswith("%YAML"):
            return _yaml(text)
        return tomllib.loads(text)
    except (ValueError, ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{path}: is not a readable calibration in TOML, YAML or XML ({error})") from error


def _fields(table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        return {}
    fields = {str(key).lower().replace("_", ""): value for key, value in table.items()}
    if "imagewidth" in fields and "imageheight" in fields:
        fields["size"] = [fields["imagewidth"], fields["imageheight"]]
    return fields | {name: fields[key] for name, keys in _KEYS.items() for key in keys[::-1] if key in fields}


def _numbers(fields: dict[str, Any], name: str, counts: Sequence[int]) -> np.ndarray:
    if name not in fields:
        raise ValueError(f"has no `{name}`")
    value = fields[name]
    try:
        numbers = np.array(value.get("data") if isinstance(value, Mapping) else value, dtype=float).ravel()
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"has a `{name}` that is not an array of numbers") from None
    if len(numbers) not in counts:
        raise ValueError(f"has {len(numbers)} numbers in `{name}`, not {' or '.join(map(str, counts))}")
    if not (np.abs(numbers) < 1e12).all():
        raise ValueError(f"has a value in `{name}` that is not finite")
    return numbers


def _rotation(numbers: np.ndarray) -> np.ndarray:
    if len(numbers) == 3:
        angle = np.linalg.norm(numbers)
        if angle > 2 * np.pi + 0.1:
            raise ValueError(
                "has a `rotation` of more than a full turn; it must be a Rodrigues vector in radians"
            )
        cross = np.cross(np.eye(3), numbers / max(float(angle), 1e-12))
        return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
    matrix = numbers.reshape(3, 3)
    if not np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-2) or np.linalg.det(matrix) < 0:
        raise ValueError("has a `rotation` that is not a rotation matrix")
    return matrix


def _camera(name: str, fields: dict[str, Any], scale: float, turn: np.ndarray) -> Camera:
    flag = str(fields.get("fisheye", fields.get("fisheyemodel", 0))).lower()
    if flag not in ("0", "false") or str(fields.get("distortionmodel")).lower() in ("fisheye", "equidistant"):
        raise ValueError(
            "is a fisheye, which is not supported; undistort the video and give its pinhole camera"
        )
    size, matrix = _numbers(fields, "size", [2]), _numbers(fields, "matrix", [9]).reshape(3, 3)
    if size.min() < 1:
        raise ValueError("has a `size` that is not positive")
    (fx, skew, cx), (zero, fy, cy), last = matrix
    if min(fx, fy) <= 0 or max(abs(skew), abs(zero)) > 1e-3 * fx or not np.allclose(last, [0, 0, 1]):
        raise ValueError("needs a `matrix` of the form [[fx, 0, cx], [0, fy, cy], [0, 0, 1]] with fx, fy > 0")
    distortion = _numbers({"distortions": []} | fields, "distortions", [0, 1, 2, 4, 5, 8, 12, 14])
    if distortion[5:].any():
        raise ValueError("uses distortion terms beyond k1, k2, p1, p2 and k3, which are not supported")
    if _is_placed(fields):
        rotation = _rotation(_numbers(fields, "rotation", [3, 9])) @ turn.T
        translation = scale * _numbers(fields, "translation", [3])
    else:
        level = Camera.phone(*size)
        rotation, translation = np.asarray(level.rotation), np.asarray(level.translation)
    return Camera(size, (fx, fy), (cx, cy), rotation, translation, distortion[:5], name)


def _is_placed(fields: dict[str, Any]) -> bool:
    return "rotation" in fields or "translation" in fields


def read_calibration(path: Path, scale: float = 1.0, up: str = "z") -> tuple[list[Camera], bool]:
    """The cameras, and whether the file says where they stand."""
    document = _document(path)
    if "matrix" in _fields(document):
        tables = {"cam_01": _fields(document)}
    else:
        nested = document.items() if isinstance(document, Mapping) else ()
        tables = {str(key): _fields(table) for key, table in nested if _fields(table).keys() & _KEYS.keys()}
        # Anipose writes cam_10 before cam_2.
        if all(re.fullmatch(r"cam_\d{1,9}", key) for key in tables) and list(tables) == sorted(tables):
            tables = dict(sorted(tables.items(), key=lambda item: int(item[0][4:])))
    if not 0 < len(tables) <= _MOST_CAMERAS:
        raise InputError(
            f"{path}: must hold 1 to {_MOST_CAMERAS} cameras, each with a `matrix` or `camera_matrix`"
        )
    placed = all(map(_is_placed, tables.values()))
    if not placed and len(tables) > 1:
        raise InputError(f"{path}: each of several cameras needs a `rotation` and a `translation`")
    cameras: list[Camera] = []
    for key, fields in tables.items():
        name = fields["name"] if isinstance(fields.get("name"), str) and fields["name"] else key
        try:
            if any(camera.name == name for camera in cameras):
                raise ValueError("has the same name as another")
            cameras.append(_camera(name, fields, scale, TO_Z_UP[up]))
        except ValueError as error:
            raise InputError(f"{path}: camera {name!r} {error}") from error
    return cameras, placed


def read_cameras(path: str | Path, *, scale: float = 1.0, up: str = "z") -> list[Camera]:
    """Read Anipose's or Pose2Sim's TOML, or OpenCV's YAML, XML or JSON.

    A camera without a rotation and a translation is placed like `Camera.phone`.

    Args:
        path: the calibration.
        scale: metres in one unit of its translations; 0.001 for millimetres.
        up: its world's upward axis, which becomes z as in `read_motion`.
    """
    if up not in TO_Z_UP or not 0 < scale < np.inf:
        raise InputError(f"{path}: `scale` must be positive, and `up` one of {', '.join(TO_Z_UP)}")
    return read_calibration(Path(path), scale, up)[0]
