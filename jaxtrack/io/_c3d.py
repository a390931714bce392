"""Marker trajectories in C3D files, through ezc3d."""

from pathlib import Path
from typing import Any

from jaxtrack._errors import InputError
from jaxtrack.io._capture import METRES_PER, MotionCapture
from jaxtrack.io._text import read_bytes

_BLOCK = 512  # bytes
_SIGNATURE = 0x50
# Plug-in Gait stores its results as if they were markers, and lists them under these parameters.
_NOT_POSITIONS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")


def _ezc3d(path: Path) -> Any:
    try:
        import ezc3d
    except ImportError:
        raise InputError(f"{path}: C3D files need the `mocap` extra; run `pip install ezc3d`") from None
    return ezc3d


def read_c3d(path: Path) -> tuple[MotionCapture, float | None]:
    """The markers in the file's own units and axes, and the metres in one unit if the file says."""
    content = read_bytes(path)
    if len(content) < 2 * _BLOCK or content[1] != _SIGNATURE:
        raise InputError(f"{path}: is not a C3D file")
    library = _ezc3d(path)
    try:
        file = library.c3d(str(path))
        point = {
            name: entry["value"] for name, entry in file["parameters"]["POINT"].items() if "value" in entry
        }
        positions = file["data"]["points"][:3].transpose(2, 1, 0)
        rate = float(file["header"]["points"]["frame_rate"])
    except Exception as error:  # the C++ library's errors arrive as several Python types
        raise InputError(f"{path}: is not a readable C3D file ({error})") from error
    labels = [label for suffix in ("", *"23456789") for label in point.get(f"LABELS{suffix}", [])]
    derived = {label for kind in _NOT_POSITIONS for label in point.get(kind, [])}
    kept = [index for index, label in enumerate(labels[: positions.shape[1]]) if label not in derived]
    if not kept or not len(positions) or not rate > 0:
        raise InputError(f"{path}: holds no marker trajectories")
    unit = "".join(point.get("UNITS", [])[:1]).strip().lower()
    return MotionCapture(tuple(labels[index] for index in kept), positions[:, kept], rate), METRES_PER.get(
        unit
    )
