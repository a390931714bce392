"""The stored form of a run: `run.json` describes it, and `estimates.bin` has a record for each frame.

So has `details.bin`, which a run may lack.
"""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._writing import replacing
from jaxtrack.body import Body, Dof, Part, Point, Segment, Skeleton
from jaxtrack.io._text import read_json
from jaxtrack.io.runs._schema import check_description
from jaxtrack.tracker import Estimate
from jaxtrack.vision import Camera

FORMAT_VERSION = 1
DESCRIPTION, ESTIMATES, OVERLAY, CHECKPOINT = "run.json", "estimates.bin", "overlay.mp4", "checkpoint.npz"
DETAILS = "details.bin"
_FORMAT = "jaxtrack run"
_CAMERA_ARRAYS = ("size", "focal", "centre", "rotation", "translation", "distortion")


def write_description(folder: Path, description: dict[str, Any]) -> None:
    """Replace `run.json`."""
    entries = {"format": _FORMAT, "format_version": FORMAT_VERSION} | description
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries.items())
    with replacing(folder / DESCRIPTION) as partial:
        partial.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def read_description(folder: Path) -> dict[str, Any]:
    """Read `run.json`, refusing another program's file, a newer format or a wrong value."""
    path = folder / DESCRIPTION
    if not path.exists():
        raise InputError(
            f"{folder}: " + (f"holds no run ({DESCRIPTION})" if folder.exists() else "no such folder")
        )
    description = read_json(path, 16 * 2**20)
    if not isinstance(description, dict) or description.get("format") != _FORMAT:
        raise InputError(f"{path}: does not describe a jaxtrack run")
    if (version := description.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this jaxtrack reads version {FORMAT_VERSION}"
        )
    try:
        check_description(description)
    except ValueError as error:
        raise InputError(f"{path}: is damaged ({error})") from None
    return description


def record_type(description: dict[str, Any]) -> np.dtype:
    """The layout of one frame in `estimates.bin`."""
    dofs, joints = len(description["dofs"]), len(description["joints"])
    return np.dtype(
        [
            ("index", "<i8"),
            ("time", "<f8"),
            ("lost", "<i8"),
            ("diagnostics", "<f8", (len(description["diagnostics"]),)),
            ("pose", "<f4", (dofs,)),
            ("pose_sd", "<f4", (dofs,)),
            ("joints", "<f4", (joints, 3)),
            ("joints_sd", "<f4", (joints, 3)),
            ("samples", "<f4", (description["samples"], dofs)),
        ]
    )


def to_records(estimates: Sequence[Estimate], description: dict[str, Any]) -> np.ndarray:
    """Estimates as they are stored."""
    records = np.zeros(len(estimates), record_type(description))
    for name in ("index", "time", "lost", "pose", "pose_sd", "joints", "joints_sd", "samples"):
        records[name] = [np.asarray(getattr(estimate, name)) for estimate in estimates]
    records["diagnostics"] = [[e.diagnostics[name] for name in description["diagnostics"]] for e in estimates]
    records["lost"] |= ~np.isfinite(records["joints"]).all(axis=(1, 2))
    return records


def details_type(description: dict[str, Any]) -> np.dtype:
    """The layout of one frame in `details.bin`."""
    joints, cameras = len(description["joints"]), len(description["cameras"])
    return np.dtype(
        [
            ("unseen", "?", (joints,)),
            ("lost_joints", "?", (joints,)),
            ("rotation", "<f4", (cameras, 3, 3)),
            ("zoom", "<f4", (cameras,)),
        ]
    )


def plain_details(records: np.ndarray, description: dict[str, Any]) -> np.ndarray:
    """The details of frames for which none are known: still cameras, and joints that are lost together."""
    details = np.zeros(len(records), details_type(description))
    details["lost_joints"], details["rotation"], details["zoom"] = records["lost"][:, None], np.eye(3), 1
    return details


def describe_pairing(frames: range, own: np.ndarray) -> list[list[int]]:
    """A camera's `own` numbers for the run's frames, as the corners [frame, own] of a broken line."""
    corners = np.unique([0, *(np.flatnonzero(np.diff(own, 2)) + 1), len(own) - 1])
    return [[frames[corner], int(own[corner])] for corner in corners]


def restore_pairing(description: dict[str, Any], frames: np.ndarray) -> np.ndarray | None:
    """(frames, cameras) each camera's own numbers, if the run recorded them."""
    if "camera_frames" not in description:
        return None
    lines = [np.interp(frames, *np.transpose(corners)) for corners in description["camera_frames"]]
    return np.stack(lines, 1).round().astype(np.int64)


def describe_camera(camera: Camera) -> dict[str, Any]:
    """A camera as JSON values."""
    names = _CAMERA_ARRAYS + ("fisheye",) * (camera.fisheye is not None)
    return {"name": camera.name} | {name: np.asarray(getattr(camera, name)).tolist() for name in names}


def describe_body(body: Body) -> dict[str, Any]:
    """A body as JSON values. The skeleton goes too, so that a run outlives changes to the default one."""
    skeleton = dataclasses.asdict(body.skeleton)
    del skeleton["dimensions"]
    for segment in skeleton["segments"]:
        for dof in segment["dofs"]:
            dof["limits"] = [limit if math.isfinite(limit) else None for limit in dof["limits"]]
    dimensions = dict(zip(body.dimension_names, np.asarray(body.dimensions).tolist(), strict=True))
    return {"dimensions": dimensions, "skeleton": skeleton}


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _build(kind: type, fields: dict[str, Any]) -> Any:
    return kind(**{name: _frozen(value) for name, value in fields.items()})


def _dof(fields: dict[str, Any]) -> Dof:
    low, high = fields["limits"]
    return _build(
        Dof, fields | {"limits": (-math.inf if low is None else low, math.inf if high is None else high)}
    )


def restore_body(description: dict[str, Any]) -> Body:
    """The inverse of `describe_body`."""
    dimensions, stored = description["dimensions"], description["skeleton"]
    skeleton = Skeleton(
        tuple(dimensions),
        tuple(_build(Segment, s | {"dofs": tuple(map(_dof, s["dofs"]))}) for s in stored["segments"]),
        tuple(_build(Point, point) for point in stored["points"]),
        tuple(_build(Part, part) for part in stored["parts"]),
    )
    return Body(jnp.asarray(np.array(list(dimensions.values()), np.float32)), skeleton)
