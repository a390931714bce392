"""The measures of walking and running, from the steps of every bout."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxtrack.measure import _figures as figures
from jaxtrack.measure._movement import Movement, half_width
from jaxtrack.measure._results import Results
from jaxtrack.measure._rows import Bout, CyclePoint, Measure
from jaxtrack.measure._signals import spans
from jaxtrack.measure._steps import ANGLES, PERCENTS, Steps
from jaxtrack.measure._stretch import SIDES
from jaxtrack.measure._swings import Swings

# Judgements.
_TURN = 20.0  # degrees in one step, beyond which it belongs to a turn
_CLOSING = (
    0.6  # a last step that is shorter than the one before by this share of the median only closes the feet
)
_FAR = 0.5  # the farness beyond which a leg's angles are not used: 30° from a view along the walk
_BRIEFEST = 0.1  # seconds; two strikes closer than this are a stumble or a fault, and no step
_SLOWEST_RUN = 100  # steps a minute
_FOR_ASYMMETRY, _FOR_VARIABILITY = 2, 5  # steps of each foot
_OF_A_STRIDE = ("stride_length", "stride_time", "stance_time", "stance", "swing", "double_support", "cycle")
_FAR_SIDE = (
    "This leg was always on the far side, where its bend reads too low. Film a pass in each direction."
)
_SLOW_MOTION = "Nobody runs so slowly. If this is slow motion, track it again with its true frame rate."

_Table = dict[str, np.ndarray]  # (paths, steps, ...) by name


def _read(swings: Swings, named: str | None) -> _Table:
    """A bout's steps on every path. Those left out of the means are NaN, but for their events."""
    steps = Steps.of(swings, named)
    hidden = steps.hidden()
    table = figures.stacked([steps.read(path, hidden) for path in swings.stretch.paths])
    table |= steps.times(table.pop("events"))
    overlap, length = table.pop("overlap"), table["step_length"][0]
    stride = np.maximum(table["stride_time"], _BRIEFEST)
    table["stance"] = 100 * table["stance_time"] / stride
    table["swing"] = 100 - table["stance"]
    table["double_support"] = 100 * (overlap + np.roll(overlap, 1, 1)) / stride
    table["flight_time"] = -overlap
    straight = (np.abs(table.pop("turn")[0]) <= _TURN) & (table["step_time"][0] > _BRIEFEST)
    straight[-1] &= not length[-2] - length[-1] > _CLOSING * np.ma.median(np.ma.masked_invalid(length))
    for name, values in table.items():
        if name not in ("off", "strike"):
            values[:, ~(straight & np.roll(straight, 1) if name in _OF_A_STRIDE else straight)] = np.nan
    table["far"] = (steps.farness > _FAR)[None]
    return table | {"side": swings.sides[None], "running": steps.running[None]}


def _by_side(table: _Table, name: str) -> list[np.ndarray]:
    return [table[name][:, (table["side"][0] == side) & np.isfinite(table[name][0])] for side in (0, 1)]


def _pace(table: _Table, activity: str) -> list[Measure]:
    length, time = (
        table[name][:, np.isfinite(table["step_time"][0])] for name in ("step_length", "step_time")
    )
    cadence = figures.figure("cadence", "both", activity, 60 / time.mean(1))
    speed = figures.figure("speed", "both", activity, length.sum(1) / time.sum(1))
    if activity == "run" and 60 / time[0].mean() < _SLOWEST_RUN:
        cadence, speed = (row._replace(note=row.note or _SLOW_MOTION) for row in (cadence, speed))
    return [figures.described(speed, length[0] / time[0]), figures.described(cadence, 60 / time[0])]


def _means(table: _Table, activity: str) -> Iterator[Measure]:
    names = ["step_length", "stride_length", "step_width", "step_time", "stride_time", "stance_time"]
    for name in (
        *names,
        "swing_time",
        "stance",
        "swing",
        "double_support" if activity == "walk" else "flight_time",
    ):
        yield from figures.mean(name, "both", activity, table[name])
        if name not in ("stride_length", "stride_time", "step_width", "double_support"):
            for side, values in zip(SIDES, _by_side(table, name), strict=True):
                yield from figures.mean(name, side, activity, values)


def _too_few(name: str, activity: str, fewest: int) -> Measure:
    return figures.withheld(
        name, "both", activity, f"It needs {fewest} of each foot. Film more straight steps."
    )


def _evenness(table: _Table, activity: str) -> Iterator[Measure]:
    """Left less right, and the spread about each foot's own mean, both as a percentage of the mean."""
    for of in ("step_length", "step_time", "stance_time"):
        name, (left, right) = f"{of}_asymmetry", _by_side(table, of)
        if min(counts := (left.shape[1], right.shape[1])) < _FOR_ASYMMETRY:
            yield _too_few(name, activity, _FOR_ASYMMETRY)
            continue
        scale = 200 / (left.mean(1) + right.mean(1))
        row = figures.figure(name, "both", activity, scale * (left.mean(1) - right.mean(1)))
        spread = scale[0] * np.hypot(left[0].std(ddof=1), right[0].std(ddof=1))
        yield row._replace(n=min(counts), sd=None if row.value is None else float(spread))
    for of in ("step_length", "stride_time"):
        name, sides = f"{of}_variability", _by_side(table, of)
        if min(side.shape[1] for side in sides) < _FOR_VARIABILITY:
            yield _too_few(name, activity, _FOR_VARIABILITY)
            continue
        spread = np.hstack([side - side.mean(1, keepdims=True) for side in sides]).std(1, ddof=2)
        row = figures.figure(name, "both", activity, 100 * spread / np.hstack(sides).mean(1))
        count = sum(side.shape[1] for side in sides)
        # A normal sample's sd is as uncertain as the mean of items with that sd over root 2.
        yield row._replace(n=count, sd=None if row.value is None else row.value / np.sqrt(2))


def _angles(table: _Table, activity: str) -> tuple[list[Measure], list[CyclePoint]]:
    rows, points = [], []
    for (index, angle), (number, side) in ((a, s) for a in enumerate(ANGLES) for s in enumerate(SIDES)):
        curves = table["cycle"][..., index]
        own = (table["side"][0] == number) & np.isfinite(curves[0]).all(1)
        names = [f"{angle.partition('_')[0]}_range", *["peak_knee_flexion"] * (angle == "knee_flexion")]
        if not (near := own & ~table["far"][0]).any():
            rows += [figures.withheld(name, side, activity, _FAR_SIDE) for name in names if own.any()]
            continue
        curves = curves[:, near]
        mean = curves.mean(1)
        # Every draw is read where the estimate has its extremes, since noise would add to its own.
        peak, trough = curves[..., mean[0].argmax()], curves[..., mean[0].argmin()]
        for name, values in zip(names, (peak - trough, peak), strict=False):
            rows += figures.mean(name, side, activity, values)
        half = half_width(mean).tolist() if len(mean) > 1 else [None] * len(PERCENTS)
        for percent, value, reach in zip(PERCENTS.tolist(), mean[0].tolist(), half, strict=True):
            low, high = (None, None) if reach is None else (value - reach, value + reach)
            points.append(CyclePoint(angle, side, percent, value, low, high, activity))
    return rows, points


def _summary(table: _Table, activity: str, movement: Movement) -> tuple[list[Measure], list[CyclePoint]]:
    count = int(np.isfinite(table["step_time"][0]).sum())
    rows = [figures.counted("steps", activity, count)]
    if not count:
        reason = "There was no whole step outside a turn. Film at least four steps in a straight line."
        return rows + [
            figures.withheld(n, "both", activity, reason) for n in ("speed", "cadence", "step_length")
        ], []
    angles, points = _angles(table, activity)
    rows += [*_pace(table, activity), *_means(table, activity), *_evenness(table, activity), *angles]
    if movement.draws is None and movement.camera is not None:
        reason = "From one camera, it means nothing without an interval. Track the clip again."
        delicate = ("asymmetry", "variability", "width")
        rows = [
            figures.withheld(*r[:2], activity, reason) if r.measure.endswith(delicate) else r for r in rows
        ]
    return rows, points


def measure_gait(bouts: Sequence[Swings], named: str | None) -> Results:
    """Walking and running are told apart by the hips' bounce, unless one is `named`."""
    results, tables = Results(), [_read(swings, named) for swings in bouts]
    for activity in ("run", "walk") if tables else ():
        for table in tables:
            for rows in spans(table["running"][0] == (activity == "run")):
                sides = [SIDES[side] for side in table["side"][0, rows]]
                found = [
                    e
                    for n in ("off", "strike")
                    for e in figures.events(n, sides, activity, table[n][:, rows])
                ]
                results.events.extend(found)
                results.bouts.extend([Bout(activity, min(found).time, max(found).time)] if found else [])
        whole = figures.joined(tables)
        if (own := whole["running"][0] == (activity == "run")).any():
            measures, points = _summary(
                {n: v[:, own] for n, v in whole.items()}, activity, bouts[0].stretch.movement
            )
            results.measures.extend(measures)
            results.cycles.extend(points)
    return results
