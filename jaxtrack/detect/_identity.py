"""Which tracks are people, which are the same person, and who matters most.

A track is furniture if its pixels never stir and the detector is also unsure, intermittent or jittery. The
main subject has the most size and confidence, summed over the clip; one who never stirs counts for less.
"""

import numpy as np

from jaxtrack._pauses import running_rate
from jaxtrack.detect._colours import difference
from jaxtrack.detect._sighting import Sighting
from jaxtrack.detect._track import Track

# Differences of colours up to which two tracks are one person; set on the test clips' people.
_ALIKE, _ALIKE_ACROSS_A_CUT, _ALIKE_IN_PLACE = 0.3, 0.45, 0.55
_ALIKE_LEADS = 0.6  # for the main subjects of two shots, who are one person more often than not
_IN_PLACE, _IN_PLACE_SECONDS = 0.3, 0.5  # sizes and seconds between the end of one track and the next
_LEAP, _TOP_SPEED = 0.4, 3.0  # sizes, and sizes a second: how far a person can get during a gap
_GROWTH, _GROWTH_RATE = 0.45, 1.0  # the same for the logarithm of their size
_SETTLED = 1.0  # seconds; between two tracks this long, a leap is a jump cut and not a detector's slip
_GLIMPSE = 0.25  # seconds; whoever is seen for less is noise
# What never stirs is furniture if the detector also has doubts, of any of these kinds.
_SURE_SCORE, _SURE_JOINTS = 0.98, 0.7  # the median score, and the mean confidence of the seen joints
_STEADY_SHARE = 0.7  # of the frames in its span
_JITTER = 0.06  # sizes: the median second difference of a joint
# How much a person who never stirs counts: one who may be a poster, and one who may also be a chair.
_STILL_CONFIRMED, _STILL_UNCONFIRMED = 0.3, 0.03


class Identity:
    """The tracks of one person."""

    def __init__(self, track: Track, weight: float) -> None:
        self.sightings: dict[int, Sighting] = dict(track.sightings)
        self.frames = np.array(sorted(track.sightings))
        self.colours, self.shots, self.weight = track.colours, {track.shot}, weight
        self.leads = False  # whether they are the main subject of a shot

    def absorb(self, other: "Identity") -> None:
        """Take over the tracks of another, who turned out to be the same."""
        self.sightings |= other.sightings
        self.frames = np.union1d(self.frames, other.frames)
        self.colours, self.shots = self.colours + other.colours, self.shots | other.shots
        self.weight, self.leads = self.weight + other.weight, self.leads or other.leads


def identify(
    tracks: list[Track], times: np.ndarray, shots: np.ndarray, stride: int, confirmed: bool
) -> list[Identity]:
    """The people among the tracks, the main subject first.

    Args:
        tracks: all that were followed.
        times: each frame's time, in seconds.
        shots: each frame's count of the cuts and pauses before it.
        stride: how many frames apart the detector ran.
        confirmed: whether each track began with a test that furniture seldom passes.
    """
    interval = stride / running_rate(times) if len(times) > 1 else 0.0
    still = _STILL_CONFIRMED if confirmed else _STILL_UNCONFIRMED
    pieces = [
        Identity(track, track.weight * (still if track.stillness.lifeless else 1))
        for track in tracks
        if not (track.stillness.lifeless and _doubted(track, stride))
    ]
    people: list[Identity] = []
    for piece in sorted(pieces, key=lambda piece: -piece.weight):
        piece.leads = not any(piece.shots & person.shots for person in people)
        costs = [_joining_cost(person, piece, times, shots, interval) for person in people]
        if min(costs, default=np.inf) < np.inf:
            people[int(np.argmin(costs))].absorb(piece)
        else:
            people.append(piece)
    fewest = min(_GLIMPSE / max(interval, 1e-9), len(times) / stride / 3)
    return sorted((person for person in people if len(person.frames) >= fewest), key=lambda p: -p.weight)


def _doubted(track: Track, stride: int) -> bool:
    frames = sorted(track.sightings)
    sightings = [track.sightings[frame] for frame in frames]
    points = np.stack([sighting.points for sighting in sightings])
    seen = np.stack([sighting.seen for sighting in sightings])
    bends = np.linalg.norm(np.diff(points[..., :2], 2, axis=0), axis=-1)[seen[2:] & seen[1:-1] & seen[:-2]]
    return bool(
        np.median([sighting.score for sighting in sightings]) < _SURE_SCORE
        or points[seen, 2].mean() < _SURE_JOINTS
        or len(frames) < _STEADY_SHARE * ((frames[-1] - frames[0]) / stride + 1)
        or (bends.size and np.median(bends) > _JITTER * track.trail.size)
    )


def _joining_cost(
    person: Identity, piece: Identity, times: np.ndarray, shots: np.ndarray, interval: float
) -> float:
    """How unlike a person a further track is; infinite if it cannot be theirs."""
    unlike = difference(person.colours, piece.colours)
    unlike = _ALIKE_ACROSS_A_CUT if unlike is None else unlike
    if unlike > _ALIKE_LEADS or any(frame in person.sightings for frame in piece.sightings):
        return np.inf
    frames = np.concatenate([person.frames, piece.frames])
    order = np.argsort(frames)
    changes = np.flatnonzero(np.diff(order < len(person.frames)))
    settled = min(len(person.frames), len(piece.frames)) * interval >= _SETTLED
    limit = _ALIKE if person.shots & piece.shots else _ALIKE_ACROSS_A_CUT
    if settled and person.leads and piece.leads:
        limit = _ALIKE_LEADS
    strains = []
    for ends in zip(frames[order[changes]], frames[order[changes + 1]], strict=True):
        before, after = (person.sightings.get(frame) or piece.sightings[frame] for frame in ends)
        elapsed = times[ends[1]] - times[ends[0]]
        distance = np.linalg.norm(after.centre - before.centre) / max(before.size, after.size)
        growth = abs(np.log(after.size / before.size))
        if settled and distance < _IN_PLACE and growth < _IN_PLACE and elapsed < _IN_PLACE_SECONDS:
            limit = max(limit, _ALIKE_IN_PLACE)  # The light changed.
        if shots[ends[0]] != shots[ends[1]]:
            continue
        strain = max(
            distance / (_LEAP + _TOP_SPEED * elapsed), growth / np.hypot(_GROWTH, _GROWTH_RATE * elapsed)
        )
        if strain > 1 and not (settled and len(changes) <= 2):
            return np.inf
        strains.append(min(strain, 1))
    return unlike + 0.2 * float(np.mean(strains or [0.5])) if unlike <= limit else np.inf
