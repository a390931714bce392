"""From a figure's value on every path to its row: the unit, the interval, and whether to withhold it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrack.measure._movement import half_width
from jaxtrack.measure._rows import Event, Measure

_SIDE_ON = "Film from the side with a still camera, with the whole body large in the picture"
_LENGTH = f"{_SIDE_ON}, and give the person's height."
_TIME = f"{_SIDE_ON}, at 60 frames a second or more."
_ANGLE = f"{_SIDE_ON}."
_WIDTH = "Film many steps from in front or behind, or add a second camera."
_EVEN = "Film more steps, walking both ways past the camera, or add a second camera."
_STEADY = "It needs markers, or two cameras at 60 frames a second or more."


class _Kind(NamedTuple):
    """A measure is withheld if half its interval exceeds both `widest` and `share` of its value."""

    unit: str
    widest: float
    share: float
    advice: str


_DISTANCE, _DURATION = _Kind("m", 0.04, 0.3, _LENGTH), _Kind("s", 0.05, 0.25, _TIME)
_SPEED, _PHASE = _Kind("m/s", 0.1, 0.3, _LENGTH), _Kind("%", 10, 0, _TIME)
_DEGREES = _Kind("deg", 15, 0.25, _ANGLE)
# Judgements: the width at which an interval no longer tells an ordinary value from a plainly unusual one.
KINDS = {
    "cadence": _Kind("steps/min", 0, 0.2, _TIME),
    "step_width": _Kind("m", 0.05, 0, _WIDTH),
    **dict.fromkeys(("steps", "jumps", "count"), _Kind("", 0, 0, "")),
    **dict.fromkeys(("speed", "peak_speed"), _SPEED),
    **dict.fromkeys(("step_length", "stride_length", "hip_rise", "flight_height", "dip", "depth"), _DISTANCE),
    **dict.fromkeys(("stance", "swing", "double_support"), _PHASE),
    **{f"{name}_time": _DURATION for name in ("step", "stride", "stance", "swing", "flight", "contact")},
    **{f"{name}_time": _DURATION for name in ("rise", "lowering", "sit_to_stand", "stand_to_sit", "total")},
    "duration": _DURATION,
    **{
        f"{name}_asymmetry": _Kind("%", 15, 0.5, _EVEN)
        for name in ("step_length", "step_time", "stance_time")
    },
    **{f"{name}_variability": _Kind("%", 2, 0.4, _STEADY) for name in ("step_length", "stride_time")},
    **{f"{joint}_range": _DEGREES for joint in ("hip", "knee", "ankle", "shoulder", "elbow")},
    "peak_knee_flexion": _DEGREES,
}


def withheld(name: str, side: str, activity: str, reason: str, number: int | None = None) -> Measure:
    return Measure(name, side, None, None, None, KINDS[name].unit, activity, reason, number)


def figure(name: str, side: str, activity: str, values: np.ndarray, number: int | None = None) -> Measure:
    """The row for a figure's `values` on the estimate and on each draw."""
    kind, value = KINDS[name], float(values[0])
    if len(values) == 1:
        return Measure(name, side, value, None, None, kind.unit, activity, "", number)
    if name.endswith("variability"):  # noise adds to a variance, and not to its root
        low, high = np.sqrt(np.maximum(value**2 + half_width(values**2) * np.array([-1, 1]), 0))
    else:
        low, high = value + half_width(values) * np.array([-1, 1])
    if not (half := (high - low) / 2) <= max(kind.widest, kind.share * abs(value)):
        size = f" (± {half:.3g} {kind.unit})" if np.isfinite(half) else ""
        return withheld(name, side, activity, f"Too uncertain{size}. {kind.advice}", number)
    return Measure(name, side, value, float(low), float(high), kind.unit, activity, "", number)


def counted(name: str, activity: str, count: int, note: str = "") -> Measure:
    return Measure(name, "both", count, count, count, "", activity, note)


def described(row: Measure, items: np.ndarray) -> Measure:
    """A row, with the number and the spread of the items that it sums up."""
    spread = float(items.std(ddof=1)) if len(items) > 1 and row.value is not None else None
    return row._replace(n=len(items), sd=spread)


def mean(name: str, side: str, activity: str, items: np.ndarray) -> list[Measure]:
    """The row for the mean of (paths, items), without those that the estimate lacks; none if it lacks all."""
    items = items[:, np.isfinite(items[0])]
    return [described(figure(name, side, activity, items.mean(1)), items[0])] if items.size else []


def each(name: str, activity: str, items: np.ndarray) -> list[Measure]:
    """A numbered row for each of (paths, items), if there are several."""
    known = np.flatnonzero(np.isfinite(items[0])) if items.shape[1] > 1 else ()
    return [figure(name, "both", activity, items[:, index], int(index) + 1) for index in known]


def events(name: str, sides: Sequence[str], activity: str, times: np.ndarray) -> Iterator[Event]:
    """The rows for (paths, events) times."""
    for side, own in zip(sides, times.T, strict=True):
        if np.isfinite(own[0]):
            spread = float(np.sqrt(np.mean((own[1:] - own[0]) ** 2))) if len(own) > 1 else None
            yield Event(float(own[0]), side, name, spread, activity)


def stacked(readings: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Each path's reading, as one with the paths along the first axis."""
    return {name: np.stack([reading[name] for reading in readings]) for name in readings[0]}


def joined(readings: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Several bouts' `stacked` readings, end to end."""
    return {name: np.concatenate([reading[name] for reading in readings], 1) for name in readings[0]}


def method_errors(path: int, count: int) -> np.ndarray:
    """Standard normal errors of the method itself, which last through a path; none on the estimate."""
    return np.random.default_rng(path).standard_normal(count) * (path > 0)
