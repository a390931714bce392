"""Cameras from a calibration's values, with none passed over that looks as if it matters."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.cameras._tables import KEYS, Fields, read_tables, table_fields
from jaxtrack.io.mocap._capture import TO_Z_UP, metres_per
from jaxtrack.vision import Camera

_ORDINARY_MODELS = (
    r"plumbbob|rationalpolynomial|radtan|radialtangential|opencv|pinhole|brown.*|standard|perspective|none|"
)
_FISHEYE_MODELS = r".*fisheye.*|equi(distant)?|kannala.*|kb4"
_ORDINARY_TERMS, _FISHEYE_TERMS = ("k1", "k2", "p1", "p2", "k3"), ("k1", "k2", "k3", "k4")
_NOT_DISTORTION = r"distance|undist|model|type|err|std|deviation|flag|fix|zero"
_LIKE_DISTORTION = rf"(?!.*({_NOT_DISTORTION}))(.*(dist|radial|tangential|coef).*|[kpsd]\d|xi)"
_LIKE_PLACEMENT = (
    r"(?!.*(count|err|std))(.*(extrinsic|rot|trans|position|orientation|quat|pose).*|[rt]vecs|rt)"
)


@dataclass
class Calibration:
    """What a file says.

    Attributes:
        placed: whether it says where the cameras stand. If not, they stand like `Camera.phone`.
        unsized: the names of cameras with no image size, which is then guessed from the principal point.
        unit: metres in one unit of the translations, if it says; they are not converted.
    """

    cameras: list[Camera]
    placed: bool
    unsized: set[str] = field(default_factory=set)
    unit: float | None = None
    notes: list[str] = field(default_factory=list)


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


def _holds_numbers(value: Any) -> bool:
    """Whether any number in it is not zero."""
    if isinstance(value, Mapping):
        return _holds_numbers(value.get("data", list(value.values())))
    if isinstance(value, list):
        return any(map(_holds_numbers, value))
    try:
        return not isinstance(value, bool) and float(value) != 0
    except (ValueError, TypeError, OverflowError):
        return False


def _lens_values(fields: Fields) -> Fields:
    """Those that describe a lens, which a file may state once for all its cameras, or in an inner table."""
    return {
        k: v
        for k, v in fields.items()
        if re.fullmatch(rf"{_LIKE_DISTORTION}|.*fisheye.*|(distortion|lens)model", k)
    }


def _with_inner_lens(fields: Fields) -> Fields:
    inner = [
        table_fields(value)
        for key, value in fields.items()
        if not re.fullmatch(_LIKE_DISTORTION, key) and key not in KEYS["distortions"]
    ]
    return {key: value for table in inner for key, value in _lens_values(table).items()} | fields


def _is_fisheye(fields: Fields) -> bool:
    flags = [
        str(value).lower() for key, value in fields.items() if re.fullmatch(r"(is|use)?fisheye(model)?", key)
    ]
    fisheye = any(flag not in ("", "0", "false", "no") for flag in flags)
    for key in ("distortionmodel", "distortiontype", "lensmodel", "cameramodel", "model"):
        model = re.sub(r"[\W_]", "", value.lower()) if isinstance(value := fields.get(key), str) else ""
        if re.fullmatch(_FISHEYE_MODELS, model):
            fisheye = True
        elif key.startswith("distortion") and not re.fullmatch(_ORDINARY_MODELS, model):
            raise ValueError(
                f"has the lens model {str(value)[:40]!r}; only OpenCV's ordinary and fisheye ones are known"
            )
    return fisheye


def _distortion(fields: Fields, fisheye: bool) -> np.ndarray:
    """The terms under whatever key holds them: as a list, one by one, or as radial and tangential."""
    terms = _FISHEYE_TERMS if fisheye else _ORDINARY_TERMS
    keys = [key for key in fields if re.fullmatch(_LIKE_DISTORTION, key) or key in KEYS["distortions"]]
    given = {key: fields[key] for key in keys if _holds_numbers(fields[key]) or key == "distortions"}
    if isinstance(named := given.get("distortions"), Mapping) and "data" not in named:
        given = {key: value for key, value in given.items() if value is not named}
        given |= {str(key).lower(): value for key, value in named.items() if _holds_numbers(value)}
    found = []
    if any(key in terms for key in given):
        found.append(np.array([_numbers(given, term, [1])[0] if term in given else 0 for term in terms]))
    parts = np.zeros(5)
    for key in given.keys() - {*terms}:
        if "radial" in key and not fisheye:
            values = _numbers(given, key, [1, 2, 3])
            parts[[0, 1, 4][: len(values)]] = values
        elif "tangential" in key and not fisheye:
            parts[2:4] = _numbers(given, key, [2])
        elif re.fullmatch(r"[kpsd]\d|xi", key):
            raise ValueError(
                f"uses distortion terms beyond {', '.join(terms)} (`{key}`), which are not supported"
            )
        else:
            found.append(_numbers(given, key, [0, 1, 2, 4, 5, 8, 12, 14]))
    padded = np.array([np.pad(values, (0, 14 - len(values))) for values in (*found, parts)])
    padded = padded[padded.any(axis=1)]
    if len(np.unique(padded, axis=0)) > 1:
        raise ValueError(f"has distortions that differ, under {', '.join(sorted(given))}; keep one")
    if padded[:, len(terms) :].any():
        raise ValueError(f"uses distortion terms beyond {', '.join(terms)}, which are not supported")
    return padded[0, :5] if len(padded) else np.zeros(5)


def _camera(name: str, fields: Fields, placed: bool) -> Camera:
    matrix = _numbers(fields, "matrix", [9]).reshape(3, 3)
    (fx, skew, cx), (zero, fy, cy), last = matrix
    if min(fx, fy) <= 0 or max(abs(skew), abs(zero)) > 1e-3 * fx or not np.allclose(last, [0, 0, 1]):
        raise ValueError("needs a `matrix` of the form [[fx, 0, cx], [0, fy, cy], [0, 0, 1]] with fx, fy > 0")
    size = _numbers(fields, "size", [2]) if "size" in fields else np.round([2 * cx + 1, 2 * cy + 1])
    if size.min() < 1:
        raise ValueError("has a `size` that is not positive")
    if placed:
        rotation, translation = (
            _rotation(_numbers(fields, "rotation", [3, 9])),
            _numbers(fields, "translation", [3]),
        )
    else:
        level = Camera.phone(*size)
        rotation, translation = np.asarray(level.rotation), np.asarray(level.translation)
    fisheye = _is_fisheye(fields)
    return Camera(
        size, (fx, fy), (cx, cy), rotation, translation, _distortion(fields, fisheye), name, fisheye
    )


def _is_placed(fields: Fields) -> bool:
    return "rotation" in fields or "translation" in fields


def is_at_origin(camera: Camera) -> bool:
    """Whether the world is this camera's own frame, or the camera's place was simply left at zero."""
    return np.allclose(camera.rotation, np.eye(3), atol=1e-6) and not np.asarray(camera.translation).any()


def _unit(path: Path, tables: list[Fields]) -> float | None:
    words = {
        str(t[key])
        for t in tables
        for key in ("unit", "units", "lengthunit", "translationunit", "translationunits")
        if key in t
    }
    units = {metres_per(word) for word in words if not re.match(r"(?i)px|pixel|rad", word)}
    if None in units or len(units) > 1:
        raise InputError(
            f"{path}: its unit ({', '.join(sorted(words))[:40]}) is not one of m, cm, mm, in and ft"
        )
    return next(iter(units), None)


def read_calibration(path: Path) -> Calibration:
    """The cameras in the file's own units and axes."""
    try:
        tables, shared = read_tables(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    placed = any(map(_is_placed, tables.values()))
    found = Calibration([], placed, unit=_unit(path, [shared, *tables.values()]))
    lens = {key: value for key, value in _lens_values(shared).items() if "matrix" not in table_fields(value)}
    for key, fields in tables.items():
        name = next(
            (fields[k] for k in ("name", "cameraname") if isinstance(fields.get(k), str) and fields[k]), key
        )
        try:
            if any(camera.name == name for camera in found.cameras):
                raise ValueError("has the same name as another")
            found.cameras.append(_camera(name, lens | _with_inner_lens(fields), placed))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: camera {name!r} {error}") from error
        if "size" not in fields:
            found.unsized.add(name)
        unread = [
            k for k, v in fields.items() if re.fullmatch(_LIKE_PLACEMENT, k) and isinstance(v, list | Mapping)
        ]
        if unread and not placed:
            found.notes.append(
                f"In {path}, `{unread[0]}` of camera {name!r} is not used; to place a camera, give a "
                f"`rotation` and a `translation` from the world to the camera."
            )
    return found


def moved(camera: Camera, scale: float, turn: np.ndarray, origin: np.ndarray | None = None) -> Camera:
    """The camera in a world whose points are `turn @ (scale * old) - origin`."""
    rotation = np.asarray(camera.rotation, float) @ turn.T
    translation = scale * np.asarray(camera.translation, float) + (0 if origin is None else rotation @ origin)
    return dataclasses.replace(camera, rotation=rotation, translation=translation)  # type: ignore[arg-type]


def read_cameras(path: str | Path, *, scale: float = 1.0, up: str = "z") -> list[Camera]:
    """Read a calibration of Anipose, Pose2Sim, FreeMoCap, Caliscope, EasyMocap or OpenCV.

    A camera without a rotation and a translation is placed like `Camera.phone`. One without an image size
    gets the size whose middle is its principal point.

    Args:
        path: the calibration; for EasyMocap, either file or their folder.
        scale: metres in one unit of its translations; 0.001 for millimetres. If it is left at 1, a unit
            that the file states is used.
        up: its world's upward axis, which becomes z as in `read_motion`.
    """
    if up not in TO_Z_UP or not 0 < scale < np.inf:
        raise InputError(f"{path}: `scale` must be positive, and `up` one of {', '.join(TO_Z_UP)}")
    found = read_calibration(Path(path))
    scale = found.unit if scale == 1 and found.unit else scale
    return [moved(camera, scale, TO_Z_UP[up]) if found.placed else camera for camera in found.cameras]
