"""An unbroken stretch of one person's sightings, and which new sighting continues which stretch."""

import dataclasses
from functools import cached_property

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Float, UInt8

from jaxtrack.detect._colours import Colours, colours_of, difference
from jaxtrack.detect._sighting import Sighting
from jaxtrack.detect._stillness import Stillness

# How far a sighting may depart from its track, set to clear the test clips' fastest motion and worst frames.
_NEAR = 0.15  # sizes, at once
_DASH, _DASH_SECONDS, _DRIFT = 2.5, 0.15, 0.8  # sizes a second at first; for how long; and after that
_RESIZE, _RESIZE_RATE = 0.42, 0.5  # the logarithm of a ratio of sizes, at once and for each second
_RECOLOUR = 0.55  # a difference of colours
_MOTION_MEMORY, _COLOUR_MEMORY = 0.15, 0.7  # seconds
_UNPAIRED, _REFUSED = 20.0, 1e6  # costs


@dataclasses.dataclass
class Frame:
    """An image, its place in the video, and the sightings in it that tracks have taken."""

    image: UInt8[np.ndarray, "height width 3"]
    index: int
    time: float
    shot: int
    taken: list[Sighting] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A sighting in its frame."""

    frame: Frame
    sighting: Sighting

    @cached_property
    def colours(self) -> Colours:
        """The person's colours in this frame."""
        return colours_of(self.frame.image, self.sighting)

    @property
    def fresh(self) -> bool:
        """Whether no track has taken this person in this frame."""
        return not any(self.sighting.repeats(other) for other in self.frame.taken)


class Trail:
    """Where someone was last seen, how they moved and what they looked like. It runs either way in time."""

    def __init__(self, first: Candidate) -> None:
        self.last, self.time = first.sighting, first.frame.time
        self.size, self.colours = first.sighting.size, first.colours
        self.velocity = np.zeros(2)  # pixels a second
        self.pace = _DASH  # sizes a second: the quickest that any joint has lately moved
        self._steps = 0

    def shift(self, time: float) -> Float[np.ndarray, "2"]:
        """How far the person is expected to have moved by then."""
        return self.velocity * (time - self.time)

    def cost(self, candidate: Candidate) -> float:
        """About twice the negative log probability that the candidate is this person, or `_REFUSED`."""
        sighting, time = candidate.sighting, candidate.frame.time
        elapsed = abs(time - self.time)
        reach = _NEAR + _DASH * min(elapsed, _DASH_SECONDS) + _DRIFT * max(elapsed - _DASH_SECONDS, 0)
        shift = self.shift(time)
        gaps = self.last.distances(sighting.points - np.append(shift, 0))[self.last.seen & sighting.seen]
        gap = gaps.mean() if gaps.size else np.linalg.norm(sighting.centre - shift - self.last.centre)
        recolour = difference(self.colours, candidate.colours)
        departures = np.array(
            [
                gap / self.size / reach,
                np.log(sighting.size / self.size) / np.hypot(_RESIZE, _RESIZE_RATE * elapsed),
                0.5 if recolour is None else recolour / _RECOLOUR,
            ]
        )
        if np.abs(departures).max() > 1:
            return _REFUSED
        return float(np.sum((3 * departures) ** 2) + 4 * np.log(reach / _NEAR))  # A limit is 3 sd.

    def admits(self, candidate: Candidate) -> bool:
        """Whether the candidate could be this person."""
        return self.cost(candidate) < _REFUSED

    def advance(self, candidate: Candidate) -> None:
        """Move on to the person's next sighting."""
        sighting, elapsed = candidate.sighting, candidate.frame.time - self.time
        self._steps += 1
        quick, slow = -np.expm1(-abs(elapsed) / np.array([_MOTION_MEMORY, _COLOUR_MEMORY]))
        if (shared := sighting.seen & self.last.seen).any():
            velocity = np.median((sighting.points - self.last.points)[shared, :2], axis=0) / elapsed
            self.velocity += max(quick, 1 / self._steps) * (velocity - self.velocity)
        self.pace = max((1 - quick) * self.pace, self.last.stride_to(sighting) / self.size / abs(elapsed))
        self.size += quick * (sighting.size - self.size)
        self.colours = self.colours + max(slow, 1 / (self._steps + 1)) * (candidate.colours - self.colours)
        self.last, self.time = sighting, candidate.frame.time


class Track:
    """One person's sightings within a shot, with no long gap.

    Attributes:
        sightings: by the frame's position in the video.
        colours: summed over the sightings.
        weight: summed over the sightings.
        missed: the last time at which the person was looked for in vain.
    """

    def __init__(self, first: Candidate) -> None:
        self.trail, self.shot = Trail(first), first.frame.shot
        self.sightings: dict[int, Sighting] = {}
        self.colours, self.weight = np.zeros_like(first.colours), 0.0
        self.stillness, self.missed = Stillness(), -np.inf
        self.record(first)

    def extend(self, candidate: Candidate) -> None:
        """Add the person's latest sighting."""
        self.trail.advance(candidate)
        self.stillness.watch(candidate.frame.image, candidate.frame.time, candidate.sighting)
        self.record(candidate)

    def record(self, candidate: Candidate) -> None:
        """Add a sighting of any time."""
        sighting = candidate.sighting
        self.sightings[candidate.frame.index] = Sighting(sighting.points, sighting.score, sighting.world)
        self.colours += candidate.colours
        self.weight += sighting.weight
        candidate.frame.taken.append(sighting)

    def doubt(self, index: int, support: Float[np.ndarray, " joints"]) -> None:
        """Scale the confidences that are recorded for a frame."""
        points = self.sightings[index].points.copy()
        points[:, 2] *= support
        self.sightings[index] = dataclasses.replace(self.sightings[index], points=points)


def match(tracks: list[Track], candidates: list[Candidate]) -> list[tuple[Track, Candidate]]:
    """The likeliest pairing of tracks with candidates. Some of each may be left over."""
    costs = np.array([[track.trail.cost(candidate) for candidate in candidates] for track in tracks])
    costs = costs.reshape(len(tracks), len(candidates))
    if costs.size <= 1:  # as usual, which spares importing the solver
        return [(tracks[0], candidates[0])] if (costs < _REFUSED).any() else []
    # The cap keeps a poor pairing of all from beating a good pairing of most.
    rows, columns = scipy.optimize.linear_sum_assignment(
        np.minimum(costs, _UNPAIRED + 1e-6 * np.minimum(costs, 1e3))
    )
    return [(tracks[i], candidates[j]) for i, j in zip(rows, columns, strict=True) if costs[i, j] < _REFUSED]
