"""Choosing one person among a detector's several, and staying with them."""

from dataclasses import dataclass, field

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.keypoints._detections import Detections

# In heights of the person: how far they may stray from their course, and the extra for each frame.
_REACH, _REACH_PER_FRAME = 0.35, 0.03
_MEMORY = 30  # frames for which an unseen bystander is remembered


def _extent(person: np.ndarray) -> float:
    seen = person[person[:, 2] > 0, :2]
    return max(float(np.ptp(seen, axis=0).max()), 1.0) if len(seen) else 1.0


def _distance(a: np.ndarray, b: np.ndarray, shift: np.ndarray | float = 0.0) -> float:
    weights = a[:, 2] * b[:, 2]
    if not weights.any():
        return np.inf
    return float(np.average(np.linalg.norm(a[:, :2] + shift - b[:, :2], axis=1), weights=weights))


@dataclass(eq=False)
class _Track:
    person: np.ndarray
    first: int
    last: int
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def miss(self, person: np.ndarray, frame: int) -> float:
        """The distance from where this track was heading, in its heights; infinite if out of reach."""
        gap = frame - self.last
        miss = _distance(self.person, person, self.velocity * min(gap, _MEMORY)) / _extent(self.person)
        return miss if miss < _REACH + _REACH_PER_FRAME * gap else np.inf

    def move(self, person: np.ndarray, frame: int) -> None:
        shared = self.person[:, 2] * person[:, 2] > 0
        step = np.median(person[shared, :2] - self.person[shared, :2], axis=0) / (frame - self.last)
        self.velocity = 0.7 * self.velocity + 0.3 * step
        # A joint that is not seen keeps its place on the body, so a partial view does not shrink the track.
        carried = self.person + np.append(step * (frame - self.last), 0) * (self.person[:, 2:] > 0)
        self.person, self.last = np.where(person[:, 2:] > 0, person, carried), frame


def _choose(
    detections: Detections, frames: list[int], person: int | None, near: np.ndarray | None
) -> tuple[int, int]:
    """The frame in which the person is picked, and their place in its list."""
    most = 0
    for frame in frames:
        people = {i: p for i, p in enumerate(detections.frames[frame]) if p.any()}
        most = max(most, len(people))
        if person is not None:
            if 0 <= person < len(people):
                across = {i: np.average(p[:, 0], weights=p[:, 2]) for i, p in people.items()}
                return frame, sorted(people, key=across.__getitem__)[person]
        elif near is not None and people:
            misses = {i: _distance(near, p) / _extent(near) for i, p in people.items()}
            if min(misses.values()) < _REACH + _REACH_PER_FRAME * (frame - frames[0]):
                return frame, min(misses, key=misses.__getitem__)
        elif people:
            return frame, max(people, key=lambda i: _extent(people[i]) * people[i][:, 2].mean())
    if person is not None:
        raise InputError(
            f"{detections.path}: has no person {person}; they count from 0, and it shows {most} at most"
        )
    raise InputError(
        f"{detections.path}: shows nobody{' near the start pose' * (most > 0)} in the chosen frames"
    )


def _stay_with(detections: Detections, frames: list[int], chosen: int) -> dict[int, np.ndarray]:
    """Bystanders are followed too, so that none is taken for the person while the person is hidden."""
    people = detections.frames[frames[0]]
    tracks = [_Track(person, frames[0], frames[0]) for person in people]
    target, found = tracks[chosen], {frames[0]: people[chosen]}
    for frame in frames[1:]:
        people = [person for person in detections.frames[frame] if person.any()]
        tracks = [track for track in tracks if track is target or frame - track.last <= _MEMORY]
        pairs = [(track.miss(p, frame), t, i) for t, track in enumerate(tracks) for i, p in enumerate(people)]
        owners: dict[int, _Track] = {}
        for miss, t, i in sorted(pairs):
            if miss < np.inf and i not in owners and tracks[t].last < frame:
                owners[i] = tracks[t]
                tracks[t].move(people[i], frame)
        for i, person in enumerate(people):
            if i not in owners:
                tracks.append(_Track(person, frame, frame))
            elif owners[i].first > target.last and target.miss(person, frame) < np.inf:
                # Never seen together with the person, and now within their reach: they have come back.
                tracks.remove(target)
                target = owners[i]
            if owners.get(i) is target:
                found[frame] = person
    return found


def is_crowded(detections: Detections) -> bool:
    """Whether any frame shows more than one person."""
    return any(sum(bool(p.any()) for p in people) > 1 for people in detections.frames.values())


def follow(
    detections: Detections, person: int | str | None = None, near: np.ndarray | None = None, first: int = 0
) -> dict[int, np.ndarray]:
    """One person's keypoints by frame, from frame `first` on.

    The person is the one named or numbered, else the nearest to the keypoints `near`, else the largest.
    """
    frames = sorted(frame for frame in detections.frames if frame >= first)
    if str(person) in detections.individuals:
        chosen = detections.individuals.index(str(person))
    elif isinstance(person, str):
        names = ", ".join(detections.individuals) or "none, so give a number"
        raise InputError(f"{detections.path}: has no individual {person!r}; it names {names}")
    else:
        crowded = is_crowded(detections)
        frame, chosen = _choose(detections, frames, person, near if crowded else None)
        if crowded and not detections.individuals:
            return _stay_with(detections, frames[frames.index(frame) :], chosen)
    if detections.individuals:
        return {frame: detections.frames[frame][chosen] for frame in frames}
    return {frame: person for frame in frames for person in detections.frames[frame] if person.any()}
