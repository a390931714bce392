"""A laboratory's markers, as joints to measure."""

import struct
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.mocap._read import read_motion
from jaxtrack.io.mocap._trc import read_trc_table
from jaxtrack.measure import Movement


def _first_time(path: Path, rate: float) -> float:
    """On the capture's clock, which its labelled events and force plates share."""
    if path.suffix.lower() == ".trc":
        return read_trc_table(path)[2]
    with path.open("rb") as file:
        (first,) = struct.unpack_from("<H", file.read(8), 6)
    return max(first - 1, 0) / rate


def read_movement(path: str | Path, *, scale: float | None = None, up: str | None = None) -> Movement:
    """The joints that a C3D or TRC file's markers show, to be measured. Options as in `read_motion`."""
    path = Path(path)
    if path.suffix.lower() not in (".c3d", ".trc"):
        raise InputError(f"{path}: is not a C3D or TRC file")
    capture = read_motion(path, scale=scale, up=up)
    times = _first_time(path, capture.frame_rate) + np.arange(len(capture.positions)) / capture.frame_rate
    try:
        return Movement.from_markers(capture.names, capture.positions, times)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
