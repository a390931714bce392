"""Marker trajectories in the TRC layout of Motion Analysis and OpenSim."""

import re
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._table import read_table
from jaxtrack.io.mocap._capture import METRES_PER, MOST_JOINTS, MotionCapture


def read_trc(path: Path) -> tuple[MotionCapture, float | None]:
    """The markers in the file's own units and axes, and the metres in one unit if the file says."""
    table = read_table(path, lambda cells: cells[0] == "datarate", "TRC header row starting with 'DataRate'")
    if len(table.rows) < 5:
        raise InputError(f"{path}: has no frames")
    keys, values, labels, _, *rows = table.rows
    header = {key.lower(): column for column, key in enumerate(keys.cells)}
    rate = table.number(values, header["datarate"])
    if not rate > 0:
        raise table.error(values, "DataRate must be positive")
    names = tuple(name for name in labels.cells[2:] if name)
    if not labels[0].lower().startswith("frame") or not 0 < len(names) <= MOST_JOINTS:
        raise table.error(labels, f"expected 'Frame#', 'Time' and 1 to {MOST_JOINTS} marker names")
    width = 2 + 3 * len(names)
    first = table.frame(rows[0], 0)
    for index, row in enumerate(rows):
        if any(row.cells[width:]):
            raise table.error(row, f"has more values than its {len(names)} markers take")
        if table.frame(row, 0) != first + index:
            raise table.error(row, f"frame {row[0]} follows frame {first + index - 1}")
    positions = table.numbers(rows, range(2, width)).reshape(len(rows), len(names), 3)
    unit = values[header["units"]].lower() if "units" in header else ""
    return MotionCapture(names, positions, rate), METRES_PER.get(unit)


def write_trc(path: Path, name: str, markers: MotionCapture, times: np.ndarray) -> None:
    """Write markers in metres, in the axes that they have; `name` goes in the header."""
    count, rate = len(markers.names), f"{markers.frame_rate:.8g}"
    header: list[list] = [
        ["PathFileType", "4", "(X/Y/Z)", re.sub(r"^[-=+@]|[^\w.+-]", "_", name, flags=re.ASCII)],
        [
            "DataRate",
            "CameraRate",
            "NumFrames",
            "NumMarkers",
            "Units",
            "OrigDataRate",
            "OrigDataStartFrame",
            "OrigNumFrames",
        ],
        [rate, rate, len(times), count, "m", rate, 1, len(times)],
        ["Frame#", "Time", *(f"{marker}\t\t" for marker in markers.names)],
        ["", "", *(f"{axis}{number}" for number in range(1, count + 1) for axis in "XYZ")],
        [],
    ]
    values = np.column_stack([1 + np.arange(len(times)), times, markers.positions.reshape(len(times), -1)])
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines("\t".join(map(str, row)) + "\n" for row in header)
        np.savetxt(file, values, ["%d"] + ["%.6f"] * (1 + 3 * count), "\t")
