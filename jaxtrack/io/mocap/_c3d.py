"""Marker trajectories in C3D files, through ezc3d."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._text import read_bytes
from jaxtrack.io.mocap._capture import MotionCapture, metres_per, with_gaps

_BLOCK = 512  # bytes
_SIGNATURE = 0x50
# Plug-in Gait stores its results as if they were markers, and lists them under these parameters.
_NOT_POSITIONS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")


def _ezc3d() -> Any:
    try:
        import ezc3d
    except ImportError:
        raise InputError("C3D files need the `mocap` extra; run `pip install ezc3d`") from None
    return ezc3d


def read_c3d(path: Path) -> tuple[MotionCapture, float | None]:
    """The markers in the file's own units and axes, and the metres in one unit if the file says."""
    content = read_bytes(path)
    if len(content) < 2 * _BLOCK or content[1] != _SIGNATURE:
        raise InputError(f"{path}: is not a C3D file")
    library = _ezc3d()
    try:
        file = library.c3d(str(path))
        point = {
            name: entry["value"] for name, entry in file["parameters"]["POINT"].items() if "value" in entry
        }
        positions = file["data"]["points"][:3].transpose(2, 1, 0)
        rate = float(file["header"]["points"]["frame_rate"])
    except Exception as error:  # the C++ library's errors arrive as several Python types
        raise InputError(f"{path}: is not a readable C3D file ({str(error).partition('. ')[0]})") from error
    first, last = struct.unpack_from("<HH", content, 6)  # ezc3d reads only little-endian files
    if last < 0xFFFF and len(positions) < last - first + 1:
        raise InputError(f"{path}: is cut short, after {len(positions)} of its {last - first + 1} frames")
    labels = [label for suffix in ("", *"23456789") for label in point.get(f"LABELS{suffix}", [])]
    derived = {label for kind in _NOT_POSITIONS for label in point.get(kind, [])}
    kept = [index for index, label in enumerate(labels[: positions.shape[1]]) if label not in derived]
    if not kept or not len(positions) or not rate > 0:
        raise InputError(f"{path}: holds no marker trajectories")
    names, unit = tuple(labels[index] for index in kept), "".join(point.get("UNITS", [])[:1])
    return MotionCapture(names, with_gaps(positions[:, kept]), rate), metres_per(unit)


def write_c3d(path: Path, markers: MotionCapture, first: int = 0) -> None:
    """Write markers in millimetres, with z up. `first` counts frames from time 0."""
    file = _ezc3d().c3d()
    point = file["parameters"]["POINT"]
    point["RATE"]["value"], point["UNITS"]["value"] = [markers.frame_rate], ["mm"]
    point["LABELS"]["value"] = list(markers.names)
    file["header"]["points"]["first_frame"] = first
    file.add_parameter("POINT", "X_SCREEN", ["+X"])
    file.add_parameter("POINT", "Y_SCREEN", ["+Z"])
    file["data"]["points"] = np.ascontiguousarray(1000.0 * markers.positions.transpose(2, 1, 0), float)
    file.write(str(path))
    if not path.is_file() or path.stat().st_size < 16 * markers.positions[..., 0].size + 2 * _BLOCK:
        raise OSError("only part of it reached the disk")  # ezc3d does not report failed writes
