"""Jumps: take-offs, landings, and the heights between them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxtrack.measure import _figures as figures
from jaxtrack.measure._results import Results
from jaxtrack.measure._rows import Bout
from jaxtrack.measure._signals import at, crossing, leftward, smoothed, turning_points, unit
from jaxtrack.measure._stretch import SIDES, Stretch

_GRAVITY = 9.81
# Lengths are in legs, from hip to ankle. A toe marker leaves and meets the floor this far above its rest, and
# the ankle, on tiptoe, this far; all from one jump on a force plate. A tracked foot points too little in the
# air, so without markers the ankle is used.
TIPTOE = 0.135
_TOE_REACH, _ANKLE_REACH = (0.033, 0.038), (TIPTOE, 0.09)
_REACH_SD = 0.02  # a judgement of how the ankle's differs between jumps
# Judgements.
_FLAT_ANKLE = 0.08  # the most that the ankle of a flat foot is above its toe
_RESTING = 0.02  # within this of its lowest a foot rests, and of their usual height the hips stand
_REST_TIME, _DIP_TIME, _STAND_TIME = 0.6, 1.5, 5.0  # seconds within which those are looked for
_SHORTEST_REST = 0.06  # seconds, at either end of a recording
_STRAIGHT, _STILL = 0.93, 0.12  # the hips of one who stands: their height over the ankles, and legs a second
_SLOWEST = 0.5  # metres a second: the hips' least speed at a take-off or landing
_FALLING = (0.45, 1.6)  # the hips' mean acceleration in a flight, in g; the tracker softens its corners
_LONGEST = 1.2  # seconds, of a flight, or of a contact between two
_STRIDING = 0.4  # one foot's lead over the other, beyond which a leap is a running step
_STEP_HEIGHT = 0.12  # a landing this much higher or lower than its take-off is on another level
_FOOT_TIME, _HIP_TIME = 0.005, 0.025  # seconds over which heights are smoothed; the apex loses 3 mm


class _Edge(NamedTuple):
    """A take-off or a landing: the frames from rest to the air, in that order, and those of the rest."""

    rising: bool
    frames: np.ndarray
    rest: np.ndarray
    toe: str
    frame: float


def _edge_frame(stretch: Stretch, edge: _Edge, path: int, sides: np.ndarray) -> tuple[float, float]:
    """When the last of these feet leaves, or the first lands, and the ankles' height at rest."""
    first, toe = edge.frames.min(), edge.toe
    own, rest = stretch[first : edge.frames.max() + 1], edge.rest - first
    ankles, toes = (own.pair(joint, path)[:, sides, 2].min(1) for joint in ("ankle", toe))
    level = float(np.fmin(ankles[rest].mean(), toes[rest].mean() + _FLAT_ANKLE * stretch.leg))
    which = 0 if edge.rising else 1
    if stretch.movement.markers and toe != "ankle":
        heights, reach = toes - toes[rest].mean(), _TOE_REACH[which]
    else:
        heights, reach = (
            ankles - level,
            _ANKLE_REACH[which] + _REACH_SD * figures.method_errors(path, 2)[which],
        )
    heights = smoothed(heights, _FOOT_TIME * stretch.rate)[edge.frames - first]
    return float(at(edge.frames.astype(float), crossing(heights, reach * stretch.leg))), level


def _edges(stretch: Stretch, speed: np.ndarray) -> Iterator[_Edge]:
    sides, toe = stretch.has("ankle"), stretch.feet()[1]
    lower = stretch.pair("ankle")[:, sides, 2].min(1)
    for a, b in itertools.pairwise(turning_points(lower, TIPTOE * stretch.leg)):
        rising = bool(lower[b] > lower[a])
        frames = np.arange(a, b + 1)[:: 1 if rising else -1]
        halfway = int(crossing(lower[frames], (lower[a] + lower[b]) / 2))
        frames = frames[max(halfway - round(_REST_TIME * stretch.rate), 0) :]
        rest = frames[lower[frames] < lower[frames].min() + _RESTING * stretch.leg]
        if min(rest.max(), len(stretch) - 1 - rest.min()) < _SHORTEST_REST * stretch.rate:
            continue  # the recording begins or ends in the air
        frame = _edge_frame(stretch, _Edge(rising, frames, rest, toe, np.nan), 0, sides)[0]
        if at(speed, frame) * (1 if rising else -1) > _SLOWEST:
            yield _Edge(rising, frames, rest, toe, frame)


def _is_stride(stretch: Stretch, edges: Sequence[_Edge]) -> bool:
    """Whether one foot is well ahead, and it is no hop on the other."""
    frames = np.array([edge.frame for edge in edges])
    own = stretch[(first := max(int(frames.min()) - 1, 0)) : int(frames.max()) + 2]
    ankles, hips = (at(own.pair(joint), frames - first) for joint in ("ankle", "hip"))
    forward = unit(leftward((hips[:, 1] - hips[:, 0])[:, :2]))
    lead = np.abs(((ankles[:, 0] - ankles[:, 1])[:, :2] * forward).sum(1))
    hop = len(edges) == 2 and len(set(ankles[..., 2].argmin(1))) == 1
    return bool((lead > _STRIDING * stretch.leg).any()) and not hop


@dataclass(frozen=True)
class Flight:
    """A time in the air. A drop may have no take-off, and the recording may end before a landing."""

    stretch: Stretch
    off: _Edge | None
    landing: _Edge | None
    earlier: _Edge | None = None  # the landing from which this one rebounds

    @property
    def span(self) -> tuple[float, float]:
        """In seconds."""
        frames = [edge.frame for edge in (self.off, self.landing) if edge]
        return tuple(self.stretch.time(np.array([frames[0], frames[-1]])).tolist())


def _flights(stretch: Stretch) -> list[Flight]:
    speed = np.gradient(smoothed(stretch.middle("hip")[:, 2], _HIP_TIME * stretch.rate)) * stretch.rate
    edges, longest = list(_edges(stretch, speed)), _LONGEST * stretch.rate
    found: list[Flight] = []
    while edges:
        own = [edges.pop(0)]
        if own[0].rising and edges and not edges[0].rising and edges[0].frame - own[0].frame < longest:
            own.append(edges.pop(0))
            (up, down), frames = (
                at(speed, np.array([edge.frame for edge in own])),
                own[1].frame - own[0].frame,
            )
            if frames <= 0 or not _FALLING[0] < (up - down) * stretch.rate / frames / _GRAVITY < _FALLING[1]:
                continue
        if not _is_stride(stretch, own):
            off, landing = (own[0] if own[0].rising else None), (None if own[-1].rising else own[-1])
            earlier = found[-1].landing if found else None
            rebounds = off and earlier and off.frame - earlier.frame < longest
            found.append(Flight(stretch, off, landing, earlier if rebounds else None))
    rebounded = [flight.earlier for flight in found if flight.earlier]
    return [f for f in found if (f.off and f.landing) or f.earlier or any(f.landing is e for e in rebounded)]


def find_flights(whole: Stretch) -> list[Flight]:
    """Those seen whole, and the parts of others that begin or end a rebound."""
    return [
        f for stretch in whole.parts(whole.known("hip", "ankle", whole.feet()[1])) for f in _flights(stretch)
    ]


def _standing(stretch: Stretch, off: _Edge, hips: np.ndarray, level: float) -> np.ndarray:
    """The frames in which the person stands on the take-off's level: before it, or else after."""
    ankles = stretch.pair("ankle")[:, stretch.has("ankle"), 2].min(1)
    still = np.abs(np.gradient(hips)) * stretch.rate < _STILL * stretch.leg
    upright = (
        still & (hips - ankles > _STRAIGHT * stretch.leg) & (abs(ankles - level) < 2 * _RESTING * stretch.leg)
    )
    frames = np.flatnonzero(upright)
    frames = frames[frames < off.frame] if (frames < off.frame).any() else frames
    usual = np.quantile(hips[frames], 0.75) if len(frames) else 0
    return frames[np.abs(hips[frames] - usual) < _RESTING * stretch.leg]


def _nearby(flight: Flight) -> Flight:
    """The same in a short stretch, so that the cost of a jump does not grow with the recording."""
    edges, reach = (flight.off, flight.landing, flight.earlier), _STAND_TIME * flight.stretch.rate
    frames = [edge.frames for edge in edges if edge]
    start, stop = max(int(min(map(min, frames)) - reach), 0), int(max(map(max, frames)) + reach)
    moved = (
        e and e._replace(frames=e.frames - start, rest=e.rest - start, frame=e.frame - start) for e in edges
    )
    return Flight(flight.stretch[start:stop], *moved)


def _read(flight: Flight) -> dict[str, np.ndarray]:
    """(paths, 1) of each figure, and (paths, 2) of each foot's events; NaN for what this flight lacks."""
    stretch, off, sides = flight.stretch, flight.off, flight.stretch.has("ankle")

    def timed(edge: _Edge | None, sides: np.ndarray) -> np.ndarray:
        found = [
            _edge_frame(stretch, edge, path, sides) if edge else (np.nan, np.nan) for path in stretch.paths
        ]
        frames, levels = np.transpose(found)
        return np.stack([stretch.time(frames), levels])

    def each_foot(edge: _Edge | None) -> np.ndarray:
        heights = stretch.pair("ankle")[edge.rest if edge else [0], :, 2].mean(0)
        down = sides & (heights < np.nanmin(heights) + _STEP_HEIGHT * stretch.leg)
        return np.stack([timed(edge if down[s] else None, np.arange(2) == s)[0] for s in (0, 1)], 1)

    (left, start), (landed, end), (earlier, _) = (
        timed(e, sides) for e in (off, flight.landing, flight.earlier)
    )
    time, unknown = landed - left, np.full(len(left), np.nan)
    found = {"hip_rise": unknown, "flight_height": unknown, "flight_time": time, "dip": unknown}
    if off and not end[0] < start[0] - _STEP_HEIGHT * stretch.leg:
        hips = np.array(
            [smoothed(stretch.middle("hip", p)[:, 2], _HIP_TIME * stretch.rate) for p in stretch.paths]
        )
        frames = _standing(stretch, off, hips[0], start[0])
        standing = hips[:, frames].mean(1) if len(frames) else start + stretch.leg
        first = int(off.frame)
        last = int(flight.landing.frame if flight.landing else first + _LONGEST * stretch.rate / 2)
        apex = first + hips[0, first : last + 1].argmax()
        since = max(int(flight.earlier.frame if flight.earlier else first - _DIP_TIME * stretch.rate), 0)
        found["dip"] = standing - hips[:, since + hips[0, since : first + 1].argmin()]
        found["hip_rise"] = hips[:, apex] - standing if apex < len(stretch) - 1 else unknown
        if abs(end[0] - start[0]) < _STEP_HEIGHT * stretch.leg:
            found["flight_height"] = _GRAVITY * time**2 / 8
    else:
        found["flight_time"] = unknown  # a drop is no jump
    found["contact_time"] = left - earlier
    events = {"off": each_foot(off), "strike": each_foot(flight.landing)}
    return {name: values[:, None] for name, values in found.items()} | events


def measure_jumps(flights: Sequence[Flight]) -> Results:
    results = Results()
    if not flights:
        return results
    table = figures.joined([_read(_nearby(flight)) for flight in flights])
    for name in ("off", "strike"):
        results.events.extend(figures.events(name, SIDES * len(flights), "jump", table.pop(name)))
    results.bouts.extend(Bout("jump", *flight.span) for flight in flights)
    if (jumps := np.isfinite(table["dip"][0])).any():
        for name, values in table.items():
            results.measures.extend(figures.each(name, "jump", values[:, jumps]))
        results.measures.append(figures.counted("jumps", "jump", int(jumps.sum())))
        for name, values in table.items():
            results.measures.extend(figures.mean(name, "both", "jump", values[:, jumps]))
    return results
