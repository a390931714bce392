"""Marker trajectories in the TRC layout of Motion Analysis and OpenSim."""

import re
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._table import Row, Table, read_table
from jaxtrack.io.mocap._capture import MOST_JOINTS, MotionCapture, check_size, metres_per, with_gaps

_LONGEST_GAP = 10_000  # frames


def _slots(table: Table, rows: list[Row], rate: float) -> tuple[np.ndarray, float, float]:
    """Each row's place on an even clock, the clock's rate, and the time of the first row."""
    frames = np.array([table.frame(row, 0) for row in rows])
    slots, times = frames - frames[0], table.numbers(rows, [1])[:, 0]
    elapsed = times - times[0]
    rounding = 10.0 ** -max(len(re.split(r"[.,]", row[1] + ".")[1]) for row in rows)
    agreeing = np.abs(elapsed - slots / rate).max() <= max(1.01 * min(rounding, 0.01), 0.1 / rate)
    for row, step, earlier in zip(rows[1:], np.diff(frames), frames, strict=False):
        if not 0 < step <= (_LONGEST_GAP if agreeing else 1):  # rows may be left out, if Time says so too
            raise table.error(row, f"frame {row[0]} follows frame {earlier}")
    # Some writers leave the column blank or zero.
    if agreeing or not np.isfinite(times).all() or not times[-1] > times[0]:
        return slots, rate, float(np.nan_to_num(times[0]))
    # The Time column is what OpenSim goes by. Rows that were dropped show there as longer steps.
    steps = np.diff(times)
    if np.abs(elapsed - slots * elapsed[-1] / slots[-1]).max() > max(rounding, 0.5 * elapsed[-1] / slots[-1]):
        counts = np.round(steps / np.median(steps)) if steps.min() > 0 else np.zeros(1)
        if not 1 <= counts.min() <= counts.max() <= _LONGEST_GAP:
            raise table.error(rows[1 + steps.argmin()], "the Time column does not advance at a steady rate")
        slots = np.concatenate([[0], np.cumsum(counts)]).astype(int)
    found = slots[-1] / elapsed[-1]
    for simple in (rate, round(found)):
        if simple and abs(slots[-1] / simple - elapsed[-1]) <= rounding:
            return slots, float(simple), times[0]
    return slots, float(found), times[0]


def read_trc_table(path: Path) -> tuple[MotionCapture, str, float]:
    """The markers in the file's own units and axes, its word for that unit, and the first frame's time."""
    table = read_table(path, lambda cells: cells[0] == "datarate", "TRC header row starting with 'DataRate'")
    if len(table.rows) < 5:
        raise InputError(f"{path}: has no frames")
    keys, values, labels, _, *rows = table.rows
    if sum(map(bool, keys.cells)) == sum(map(bool, values.cells)):  # some writers line them up with more tabs
        keys, values = (Row(row.line, [cell for cell in row.cells if cell]) for row in (keys, values))
    header = {key.lower(): column for column, key in enumerate(keys.cells)}
    rate = table.number(values, header["datarate"])
    if not rate > 0:
        raise table.error(values, "DataRate must be positive")
    names = tuple(name for name in labels.cells if name)[2:]
    if not labels[0].lower().startswith("frame") or not 0 < len(names) <= MOST_JOINTS:
        raise table.error(labels, f"expected 'Frame#', 'Time' and 1 to {MOST_JOINTS} marker names")
    width = 2 + 3 * len(names)
    for index, row in enumerate(rows):
        if any(row.cells[width:]):
            if sum(map(bool, row.cells)) != width:
                raise table.error(row, f"has more values than its {len(names)} markers take")
            rows[index] = Row(row.line, [cell for cell in row.cells if cell])
    slots, rate, began = _slots(table, rows, rate)
    try:
        check_size(slots[-1] + 1, len(names))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    positions = np.full((slots[-1] + 1, len(names), 3), np.nan)
    positions[slots] = table.numbers(rows, range(2, width)).reshape(len(rows), len(names), 3)
    unit = values[header["units"]] if "units" in header else ""
    return MotionCapture(names, with_gaps(positions), rate), unit, began


def read_trc(path: Path) -> tuple[MotionCapture, float | None]:
    """The markers in the file's own units and axes, and the metres in one unit if the file says."""
    markers, unit, _ = read_trc_table(path)
    return markers, metres_per(unit)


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
