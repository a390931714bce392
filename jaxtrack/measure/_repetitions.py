"""Repetitions of an exercise: one part of the body goes out from a rest and comes back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrack.measure import _figures as figures
from jaxtrack.measure._results import Results
from jaxtrack.measure._rows import Bout
from jaxtrack.measure._signals import at, known_mean, quickening, slowing, smoothed, turning_points, unit
from jaxtrack.measure._stretch import SIDES, Stretch

# Judgements. Lengths are in legs, from hip to ankle.
_TRUNK_TRAVEL, _LIMB_TRAVEL = 0.12, 0.3  # the least depth; a third as much if the activity is named
_TRUNK_COUNT, _LIMB_COUNT = 2, 4  # the fewest repetitions that are an exercise; one if it is named
_OF_THE_RANGE = 0.4  # a repetition spans at least this share of the whole range
_RETURNS = 0.7  # and its way out and way back are within this ratio
_ALIKE = 0.75  # the ratio within which neighbours' depths and periods lie
_IN_PLACE = 0.7  # the most that the hips may move over the floor from its start to its end
_LONGEST = 10.0  # seconds for one way, without the rests
_MOVING = 0.1  # the share of its peak speed at which a movement begins and ends
_SMOOTHING = 0.04  # seconds
_ON_ITS_FEET = 0.8  # the hips' greatest height over the ankles, in an exercise of the legs
_SEATED_THIGH, _SEATED_TRUNK = (
    0.5,
    0.8,
)  # sitting, the most and the least that they rise, in their own lengths
_SEATED_TIME = 0.3  # seconds of sitting before the first rise
_LEAST_RANGE = 20.0  # degrees; a joint that moves less takes no part
_BENDS = {
    "hip": ("shoulder", "hip", "knee"),
    "knee": ("hip", "knee", "ankle"),
    "shoulder": ("hip", "shoulder", "elbow"),
    "elbow": ("shoulder", "elbow", "wrist"),
}


class _Part(NamedTuple):
    """The middle of two joints, followed upwards; or one joint, from its `base` along its main line."""

    joint: str
    base: str | None = None
    side: int = 0

    @property
    def name(self) -> str:
        return f"{SIDES[self.side]} {self.joint}" if self.base else f"{self.joint}s"

    def place(self, stretch: Stretch, path: int = 0) -> np.ndarray:
        if self.base is None:
            return stretch.pair(self.joint, path)[:, stretch.has(self.joint)].mean(1)
        return (stretch.pair(self.joint, path) - stretch.pair(self.base, path))[:, self.side]


_LIMBS = [_Part(joint, base, s) for joint, base in (("wrist", "shoulder"), ("ankle", "hip")) for s in (0, 1)]


@dataclass(frozen=True)
class _Set:
    """Repetitions in one stretch.

    Attributes:
        outward: the direction of the way out.
        frames: (repetitions, 3) the rest before, the turn, and the rest after; -1 if it stays standing.
    """

    stretch: Stretch
    part: _Part
    outward: np.ndarray
    frames: np.ndarray
    seated: bool

    def signal(self, path: int) -> np.ndarray:
        return smoothed(self.part.place(self.stretch, path) @ self.outward, _SMOOTHING * self.stretch.rate)


def _way(signal: np.ndarray, start: int, stop: int, peak: float) -> tuple[float, float]:
    """When a signal that rises between two frames begins to move, and ends."""
    own, slope = signal[start : stop + 1], _MOVING * peak
    middle = int(np.argmax(own > (own[0] + own[-1]) / 2))
    return start + quickening(own[: middle + 1], slope), start + middle + slowing(own[middle:], slope)


def _is_seated(stretch: Stretch, signal: np.ndarray, start: int, stop: int) -> bool:
    """Whether a rise of the hips begins from sitting."""
    began = _way(signal, 0, stop, np.diff(signal[start : stop + 1]).max())[0]
    frame = int(began - _SEATED_TIME * stretch.rate)
    if frame < 0 or abs(signal[frame] - signal[start]) > _MOVING * (signal[stop] - signal[start]):
        return False
    knee, hip, shoulder = (stretch.middle(joint)[: frame + 1] for joint in ("knee", "hip", "shoulder"))
    leaning = unit(shoulder - hip)[:, 2] < _SEATED_TRUNK
    return bool(unit(hip - knee)[-1, 2] < _SEATED_THIGH and not leaning.all())


def _cycles(stretch: Stretch, signal: np.ndarray, points: list[int], seated: bool) -> np.ndarray:
    """The rises of a signal that come back, on one spot and soon enough."""
    hips, found = stretch.middle("hip")[:, :2], []
    for start, turn, end in zip(points, points[1:], [*points[2:], -1], strict=False):
        out, back = signal[turn] - signal[start], signal[turn] - signal[end]
        if out <= 0:
            continue
        began, arrived = _way(signal, start, turn, np.diff(signal[start : turn + 1]).max())
        if arrived - began > _LONGEST * stretch.rate:
            continue
        moved = np.linalg.norm(hips[end] - hips[start]) > _IN_PLACE * stretch.leg
        if end >= 0 and min(out, back) > _RETURNS * max(out, back) and not moved:
            found.append((start, turn, end))
        elif seated and out > _RETURNS * np.ptp(signal):
            found.append((start, turn, -1))
    return np.array(found, int).reshape(-1, 3)


def _sets(whole: Stretch, free: np.ndarray, part: _Part, least: float) -> Iterator[_Set]:
    if not whole.has(part.joint).any():
        return
    for stretch in whole.parts(free & np.isfinite(part.place(whole)[:, 0])):
        place, line = part.place(stretch), np.array([0.0, 0, 1])
        if part.base:
            line = np.linalg.svd(place - place.mean(0), full_matrices=False)[2][0]
            line *= np.sign(line[2]) or 1
        signal = smoothed(place @ line, _SMOOTHING * stretch.rate)
        points = turning_points(signal, max(least * stretch.leg, _OF_THE_RANGE * np.ptp(signal)))
        if not points:
            continue
        height = (stretch.middle("hip") - stretch.middle("ankle"))[:, 2]
        if part.joint == "hip" and not (height > _ON_ITS_FEET * stretch.leg).any():
            continue
        rises = part.joint == "hip" and signal[points[1]] > signal[points[0]]
        seated = bool(rises and _is_seated(stretch, signal, *points[:2]))
        # The rest is the end from which more repetitions are whole, or else where the part stays longer.
        signs = (1,) if seated else (1, -1) if np.median(signal) < signal[points].mean() else (-1, 1)
        sets = [
            _Set(stretch, part, s * line, _cycles(stretch, s * signal, points, seated), seated) for s in signs
        ]
        if len((best := max(sets, key=lambda own: len(own.frames))).frames):
            yield best


def _is_regular(own: _Set, fewest: int) -> bool:
    """Whether so many in a row are alike in depth and in pace, as gestures seldom are."""
    if len(own.frames) < fewest:
        return False
    depths, turns = np.diff(own.signal(0)[own.frames[:, :2]])[:, 0], own.frames[:, 1]
    rows = sliding_window_view(depths, fewest), sliding_window_view(np.diff(turns), fewest - 1)
    return bool(np.all([row.min(1) > _ALIKE * row.max(1) for row in rows], axis=0).any())


def find_sets(stretches: Sequence[tuple[Stretch, np.ndarray]], named: bool) -> list[_Set]:
    """In each stretch's free frames: the hips' repetitions, or else the shoulders', or the busiest limb's."""

    def of(part: _Part) -> list[_Set]:
        least, fewest = (_LIMB_TRAVEL, _LIMB_COUNT) if part.base else (_TRUNK_TRAVEL, _TRUNK_COUNT)
        sets = [own for pair in stretches for own in _sets(*pair, part, least / 3 if named else least)]
        return [own for own in sets if named or own.seated or _is_regular(own, fewest)]

    def travel(sets: list[_Set]) -> float:
        return sum(np.diff(own.signal(0)[own.frames[:, :2]]).sum() for own in sets)

    hips, shoulders, limb = of(_Part("hip")), of(_Part("shoulder")), max(map(of, _LIMBS), key=travel)
    busiest = max(map(travel, (hips, shoulders, limb)))
    return next((sets for sets in (hips, shoulders, limb) if travel(sets) > busiest / 4), [])


def _bend(stretch: Stretch, joints: tuple[str, str, str], path: int, frames: np.ndarray) -> np.ndarray:
    """(frames, 2) the angle at the middle one of three joints, in degrees."""
    first, middle, last = (at(stretch.pair(joint, path), frames) for joint in joints)
    return np.degrees(np.arccos((unit(first - middle) * unit(last - middle)).sum(-1).clip(-1, 1)))


def _read(own: _Set, path: int, estimate: np.ndarray) -> dict[str, np.ndarray]:
    """Extremes are read where the signal's `estimate` has them, since noise would add to a draw's own."""
    stretch, signal, rows = own.stretch, own.signal(path), []
    speed, usual, upwards = np.gradient(signal), np.gradient(estimate), own.outward[2] > 0
    for start, turn, end in own.frames:
        fastest = start + usual[start : turn + 1].argmax()
        back, returning = (np.nan, np.nan), fastest
        if end >= 0:
            returning = turn + usual[turn : end + 1].argmin()
            back = _way(-signal, turn, end, -usual[returning])
        rest = _way(estimate, start, turn, usual[fastest])[0]
        peak = abs(speed[fastest if upwards else returning]) * stretch.rate
        rows.append((*_way(signal, start, turn, usual[fastest]), *back, rest, peak))
    began, arrived, left, ended, rests, peaks = np.transpose(rows)
    turns = own.frames[:, 1]
    out, back = (arrived - began) / stretch.rate, (ended - left) / stretch.rate
    (rise, lowering), unknown = (out, back) if upwards else (back, out), np.full(len(rows), np.nan)
    found = {
        "start": stretch.time(began),
        "turn": stretch.time(arrived),
        "end": stretch.time(ended),
        "depth": signal[turns] - at(signal, rests),
        "duration": (ended - began) / stretch.rate,
        "rise_time": unknown if own.seated else rise,
        "lowering_time": unknown if own.seated else lowering,
        "sit_to_stand_time": rise if own.seated else unknown,
        "stand_to_sit_time": lowering if own.seated else unknown,
        "peak_speed": peaks,
    }
    sides = [own.part.side] if own.part.base else [0, 1]
    for name, joints in _BENDS.items():
        before, after = _bend(stretch, joints, path, np.stack([rests, turns]))
        found[f"{name}_range"] = known_mean(np.abs(after - before)[:, sides], 1)
    return found


def measure_repetitions(sets: Sequence[_Set]) -> Results:
    results, activity = Results(), "repetitions"
    if not sets:
        return results
    tables = []
    for own in sets:
        estimate = own.signal(0)
        tables.append(figures.stacked([_read(own, path, estimate) for path in own.stretch.paths]))
    spans = np.array([(t["start"][:, 0], np.fmax(t["end"], t["turn"])[:, -1]) for t in tables])
    results.bouts.extend(Bout(activity, *span[:, 0].tolist()) for span in spans)
    table = figures.joined(tables)
    count = table["start"].shape[1]
    for name in ("end", "turn", "start"):  # an end precedes a start at the same time
        results.events.extend(figures.events(name, ["both"] * count, activity, table.pop(name)))
    table = {n: v for n, v in table.items() if not n.endswith("range") or known_mean(v[0]) > _LEAST_RANGE}
    for name, values in table.items():
        results.measures.extend(figures.each(name, activity, values))
    results.measures.append(figures.counted("count", activity, count, f"Of the {sets[0].part.name}."))
    for name, values in table.items():
        results.measures.extend(figures.mean(name, "both", activity, values))
    results.measures.append(
        figures.figure("total_time", "both", activity, np.diff(spans, axis=1).sum((0, 1)))
    )
    return results
