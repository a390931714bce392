"""How well gait, jumps and repetitions are measured, and how often their intervals hold the truth.

    python -m experiments.measures --data DATA

The picture shows the frames of the events that were found in four real videos, which have no reference.
"""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxtrack
from experiments._clips import Clip
from experiments._laboratory import JUMP, JUMP_FLIGHT, WALKS, labelled_events
from experiments._measured_runs import GAITS, JUMPS, SETUPS, clip_folder, tracked_clip, tracked_walks
from experiments._report import Options, command, publish, table
from jaxtrack.body import JOINTS
from jaxtrack.io import open_video, read_movement
from jaxtrack.measure import Event, Measure, Movement, Results, analyse

_NEAR = 0.2  # seconds within which an event is the labelled one
_PICTURED = ("outdoor", "circle", "treadmill_walk", "pan_run")
_STEPLESS = ("pushup", "upper_sign", "squat", "jump cam01")
_MAIN = ("cadence", "step_length", "speed")
_COVERED = (*_MAIN, "step_width", "stance", "double_support", "step_length_asymmetry", "knee_range")
_Labels = list[tuple[float, str, str]]
_Scores = dict[str, Any]


def event_scores(labels: _Labels, events: list[Event]) -> _Scores:
    """`extra` counts the events between the first and last label that have none."""
    gaps = np.array(
        [[abs(e.time - t) if [e.side, e.event] == kind else np.inf for e in events] for t, *kind in labels]
    )
    errors, strikes = gaps.min(1), np.array([kind == "strike" for *_, kind in labels])
    inside, near = np.array([labels[0][0] <= e.time <= labels[-1][0] for e in events]), errors < _NEAR
    return {
        "labelled": len(labels),
        "missed": int((~near).sum()),
        "extra": int((inside & (gaps.min(0) >= _NEAR)).sum()),
        "strike_ms": 1000 * errors[near & strikes].mean(),
        "off_ms": 1000 * errors[near & ~strikes].mean(),
        "mean_ms": 1000 * errors[near].mean(),
    }


def _row(results: Results, name: str) -> Any:
    return results.get(name) or Measure(name, "both", np.nan, np.nan, np.nan, "")


def _reference(folder: Path, rate: float) -> Movement:
    joints = Clip(folder).reference
    return Movement(np.arange(len(joints)) / rate, joints)


def gait_scores(folder: Path, run: jaxtrack.Run) -> _Scores:
    """Against the reference's heels at the laboratory's own strikes."""
    lines = csv.DictReader((folder / "reference_events.csv").read_text().splitlines())
    labels = sorted((float(line["time"]), line["side"], line["event"]) for line in lines)
    reference, results = _reference(folder, run.frame_rate), analyse(run.movement())

    def place(joint: str, time: float) -> np.ndarray:
        return np.array(
            [np.interp(time, reference.times, x) for x in reference.joints[:, JOINTS.index(joint), :2].T]
        )

    strikes = [(time, side) for time, side, kind in labels if kind == "strike"]
    (start, first), (stop, last), steps = strikes[0], strikes[-1], len(strikes) - 1
    way = sum(place(hip, stop) - place(hip, start) for hip in ("left_hip", "right_hip"))
    distance = (place(f"{last}_heel", stop) - place(f"{first}_heel", start)) @ way / np.linalg.norm(way)
    true = np.array([60 * steps / (stop - start), distance / steps, distance / (stop - start)])
    value, low, high = np.array([_row(results, name)[2:5] for name in _MAIN], float).T
    errors = np.abs(value - true) * [100 / true[0], 1000, 1000]
    found = dict(zip(("cadence_pct", "step_length_mm", "speed_mm_s"), errors, strict=True))
    return (
        event_scores(labels, results.events)
        | found
        | {"covered_of_3": int(((low <= true) & (true <= high)).sum())}
    )


def _against(name: str, measure: str, true: float, row: Measure, scale: float = 1000) -> dict[str, _Scores]:
    value, low, high = scale * np.array(row[2:5], float)
    scores = {"reference": scale * true, "found": value, "error": value - scale * true}
    return {f"{name}: {measure}": scores | {"half_interval": "" if np.isnan(low) else (high - low) / 2}}


def jump_and_squat_scores(data: Path, cache: Path) -> dict[str, _Scores]:
    """A video's reference is measured by the same code, from its hips and ankles."""
    markers = analyse(read_movement(data / "gait" / JUMP))
    found = _against(JUMP, "flight_time, ms", JUMP_FLIGHT[1] - JUMP_FLIGHT[0], _row(markers, "flight_time"))
    wanted = {name: ["hip_rise, mm"] for name in JUMPS}
    wanted |= {"dropjump": ["contact_time, ms", "dip, mm"], "squat": ["count", "depth, mm"]}
    for name, measures in wanted.items():
        run = tracked_clip(data, name, cache)
        own, true = analyse(run.movement()), analyse(_reference(clip_folder(data, name), run.frame_rate))
        for label in measures:
            measure, _, unit = label.partition(", ")
            found |= _against(name, label, _row(true, measure).value, _row(own, measure), 1000 if unit else 1)
        depths = (
            [r for r in results.measures if r.measure == "depth" and r.number] for results in (true, own)
        )
        for reference, row in zip(*depths, strict=False):
            found |= _against(name, f"depth {row.number}, mm", reference.value or np.nan, row)
    return found


def coverage(data: Path, count: int, cache: Path) -> tuple[dict[str, _Scores], str]:
    """The truth is the same measure of the true joints, which may count a step more or less at either end."""
    held: list[tuple[str, str, bool, float]] = []
    walks = 0
    for setup, truth, run in tracked_walks(data, count, cache):
        true, own = analyse(truth), analyse(run.movement())
        walks += own.get("steps", activity="walk") is not None
        for row in own.measures:
            reference = true.get(row.measure, row.side, row.activity)
            if row.unit and row.value is not None and reference and reference.value is not None:
                error = abs(row.value - reference.value)
                name = row.measure if row.side == "both" or "range" in row.measure else "one side's"
                held.append((name, setup, (row.low or 0) <= reference.value <= (row.high or 0), error))
    names, setups, covered, errors = map(np.array, zip(*held, strict=True))

    def scores(rows: np.ndarray) -> _Scores:
        each = {s: 100 * covered[its].mean() if (its := rows & (setups == s)).any() else "" for s in SETUPS}
        return {"given": int(rows.sum()), "covered_pct": 100 * covered[rows].mean(), **each}

    found = {
        n: scores(names == n) | {"median_error": np.median(errors[names == n])}
        for n in _COVERED
        if n in names
    }
    found["every measure"] = scores(np.ones(len(held), bool)) | {"median_error": ""}
    return found, f"A walk was found in {walks} of the {count} that were simulated; some hide the legs."


def _pictures(runs: dict[str, jaxtrack.Run]) -> Figure:
    figure = Figure(figsize=(18, 4.4 * len(runs)), layout="constrained")
    grid = figure.subplots(2 * len(runs), 9).reshape(len(runs), 2, -1)
    for axes in grid.flat:
        axes.set_axis_off()
    for rows, (name, run) in zip(grid, runs.items(), strict=True):
        video, pixels = open_video(run.inputs["videos"][0]), run.joints_2d[:, 0]
        events = analyse(run.movement()).events
        for row, kind in zip(rows, ("strike", "off"), strict=True):
            for axes, event in zip(row, (event for event in events if event.event == kind), strict=False):
                index = np.abs(run.times - event.time).argmin()
                legs = pixels[index, JOINTS.index("left_hip") :]
                (x, y), reach = legs.mean(0), 0.75 * np.ptp(legs[:, 1])
                axes.imshow(video[int(run.frames[index])])
                axes.plot(*pixels[index, JOINTS.index(f"{event.side}_ankle")], "r.")
                axes.set(xlim=(x - reach, x + reach), ylim=(y + reach, y - reach))
                axes.set_title(f"{name} {run.frames[index]}: {event.side} {kind}", fontsize=8)
    return figure


def _table(title: str, rows: dict[str, _Scores]) -> str:
    return table([title, *next(iter(rows.values()))], [[name, *row.values()] for name, row in rows.items()])


def main(options: Options, walks: int = 300, cache: Path = Path("results") / "measures") -> None:
    """Track what is not yet in the cache, and score it.

    Args:
        options: the data folder and where to write.
        walks: how many to simulate.
        cache: where the runs are kept; empty it after a change to the tracker.
    """
    data, few = options.data, slice(1 if options.quick else None)
    files = [data / "gait" / name for name in WALKS]
    stepless = {name: analyse(tracked_clip(data, name, cache).movement()) for name in _STEPLESS[few]}
    covered, remark = coverage(data, 6 if options.quick else walks, cache)
    found = {
        "Markers": {
            f.name: event_scores(labelled_events(f), analyse(read_movement(f)).events) for f in files
        },
        "Simulated keypoints": {
            name: gait_scores(clip_folder(data, name), tracked_clip(data, name, cache)) for name in GAITS[few]
        },
        "Jumps and squats": jump_and_squat_scores(data, cache),
        "No walking": {
            name: {"steps": sum(e.activity in ("walk", "run") for e in own.events)}
            for name, own in stepless.items()
        },
        "Simulated walks": covered,
    }
    figure = _pictures({name: tracked_clip(data, name, cache) for name in _PICTURED[few]})
    publish(options, "measures", figure, [*(_table(*item) for item in found.items()), remark], found)


if __name__ == "__main__":
    command(main)
