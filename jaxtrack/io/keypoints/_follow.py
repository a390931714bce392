"""Following everyone whom a detector saw by position, and choosing among them."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.keypoints._comparing import bone_ratio, distance, extent, size_ratio
from jaxtrack.io.keypoints._detections import Detections
from jaxtrack.io.keypoints._own_table import SUBJECT, own_numbers

# In heights of the person: how far they may stray from their course, and the extra for each frame.
_REACH, _REACH_PER_FRAME = 0.35, 0.03
_MEMORY = 30  # frames for which someone unseen is expected to hold their course
_SIZE_CHANGE = 1.6  # a factor; someone who comes back is within this of the size that they left at
_GROWTH_PER_FRAME = 0.015  # a further share for each frame unseen: a brisk walk, 3 m from a 30 Hz camera
_LEAP = 1.0  # heights from one frame to the next, which is several times a sprinter's
_FEWEST_SHARED = 4  # joints, by which two sizes can be compared
_SAME_LABEL = 0.5  # a file's own identity halves the distance, which settles close calls and no others
_PASSING = 0.05  # share of the main subject's presence, below which a track is a false detection

_T = TypeVar("_T")
Person = dict[int, np.ndarray]
"""Keypoints by frame number, in order."""


@dataclass(eq=False)
class _Track:
    """One person so far. `body` is their last place, with unseen joints carried along."""

    found: Person
    body: np.ndarray
    last: int
    labels: list[int]
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(2))

    @property
    def first(self) -> int:
        return next(iter(self.found))

    def miss(self, person: np.ndarray, frame: int) -> float:
        """The distance from where this track was heading, in its heights; infinite if out of reach."""
        gap = frame - self.last
        miss = distance(self.body, person, self.velocity * min(gap, _MEMORY)) / extent(self.body)
        return miss if miss < _REACH + _REACH_PER_FRAME * gap else np.inf

    def move(self, person: np.ndarray, frame: int, label: int) -> None:
        shared = self.body[:, 2] * person[:, 2] > 0
        step = np.median(person[shared, :2] - self.body[shared, :2], axis=0) / (frame - self.last)
        self.velocity = 0.7 * self.velocity + 0.3 * step
        # A joint that is not seen keeps its place on the body, so a partial view does not shrink the track.
        carried = self.body + np.append(step * (frame - self.last), 0) * (self.body[:, 2:] > 0)
        self.body, self.last = np.where(person[:, 2:] > 0, person, carried), frame
        self.found[frame] = person
        self.labels.append(label)

    def absorb(self, later: "_Track") -> None:
        self.found |= later.found
        self.labels += later.labels
        self.body, self.last = later.body, later.last


def _linked(detections: Detections) -> list[_Track]:
    """Everyone matched from each frame to the next, so that nobody is taken for someone who is hidden."""
    tracks: list[_Track] = []
    active: list[_Track] = []
    for frame in sorted(detections.frames):
        people = {label: person for label, person in enumerate(detections.frames[frame]) if person.any()}
        active = [track for track in active if frame - track.last <= _MEMORY]
        pairs = []
        for index, track in enumerate(active):
            for label, person in people.items():
                miss = track.miss(person, frame)
                if miss < np.inf and (
                    frame - track.last < 3 or size_ratio(track.body, person) < _SIZE_CHANGE
                ):
                    named = bool(detections.individuals) and label == track.labels[-1]
                    pairs.append((miss * (_SAME_LABEL if named else 1), index, label))
        for _, index, label in sorted(pairs):
            if label in people and active[index].last < frame:
                active[index].move(people.pop(label), frame, label)
        for label, person in people.items():
            tracks.append(_Track({frame: person}, person, frame, [label]))
            active.append(tracks[-1])
    return tracks


def _rejoined(tracks: list[_Track]) -> list[_Track]:
    """Join each track to an earlier one of its size that was never seen with it: someone has come back."""
    joined: list[_Track] = []
    for track in tracks:
        person, costs = track.found[track.first], {}
        for earlier in sorted(joined, key=lambda other: -len(other.found))[:50]:
            if earlier.last < track.first and size_ratio(earlier.body, person) < _SIZE_CHANGE:
                # Having been lost for a moment, they may be found a while later than they reappeared.
                reach = _REACH + _REACH_PER_FRAME * (
                    track.first + min(len(track.found), _MEMORY) - earlier.last
                )
                if (miss := distance(earlier.body, person) / extent(earlier.body)) < reach:
                    costs[earlier] = miss / np.sqrt(len(earlier.found))
        if costs:
            min(costs, key=costs.__getitem__).absorb(track)
        else:
            joined.append(track)
    return joined


def _presence(track: _Track, frames: range | None = None) -> float:
    """How much of the clip someone fills: their area and the detector's confidence, summed over frames."""
    seen = (person for frame, person in track.found.items() if frames is None or frame in frames)
    return sum(extent(person) ** 2 * float(person[:, 2].sum()) for person in seen)


def _keeps_size(track: _Track, person: np.ndarray, gap: int = 1) -> bool:
    """Whether someone seen `gap` frames on is of any recent size of the track; its last may be a slip."""
    most = np.log(_SIZE_CHANGE) + _GROWTH_PER_FRAME * (gap - 1)
    return any(
        np.count_nonzero(before[:, 2] * person[:, 2]) < _FEWEST_SHARED
        or np.log(size_ratio(before, person)) < most
        or np.log(bone_ratio(before, person)) < most
        for before in _some(reversed(track.found.values()))
    )


def _some(sightings: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    return itertools.islice(sightings, 0, _MEMORY // 2, _MEMORY // 10)


def _continues(track: _Track, person: np.ndarray, gap: int) -> bool:
    leap = distance(track.body, person) / max(extent(track.body), extent(person))
    return not _LEAP + _REACH_PER_FRAME * gap < leap < np.inf and _keeps_size(track, person)


def _one_at_a_time(sightings: Iterable[tuple[int, int, np.ndarray]]) -> list[_Track]:
    """The people behind the (frame, label, keypoints) of a detector that reports one person a frame.

    They are one person, however they jump, but for those who stand in while the detector misses the subject:
    someone of another size, or someone far off from whom it soon comes back.
    """
    tracks: list[_Track] = []
    active: list[_Track] = []
    for frame, label, person in sightings:
        active = [track for track in active if frame - track.last <= _MEMORY]
        if near := [track for track in active if _continues(track, person, frame - track.last)]:
            track = max(near, key=lambda track: len(track.found))
            track.found[frame], track.body, track.last = person, person, frame
            track.labels.append(label)
        else:
            tracks.append(_Track({frame: person}, person, frame, [label]))
            active.append(tracks[-1])
    joined: list[_Track] = []
    for track in tracks:
        earlier = [other for other in joined if other.last < track.first]
        first = list(_some(track.found.values()))
        alike = [other for other in earlier if any(_keeps_size(other, p) for p in first)] or [
            other for other in earlier if any(_keeps_size(other, p, track.first - other.last) for p in first)
        ]
        if same := max(alike, key=lambda other: len(other.found), default=None):
            same.absorb(track)
        else:
            joined.append(track)
    return joined


def _labelled(detections: Detections, label: int) -> Person:
    own = {f: people[label] for f, people in sorted(detections.frames.items()) if label < len(people)}
    return {frame: person for frame, person in own.items() if person.any()}


def _tracks(detections: Detections) -> list[_Track]:
    if detections.settled:
        people = {label: _labelled(detections, label) for label in range(len(detections.individuals))}
        return [_Track(own, own[max(own)], max(own), [label]) for label, own in people.items() if own]
    if is_crowded(detections):
        return _rejoined(_linked(detections))
    return _one_at_a_time(
        (frame, label, person)
        for frame in sorted(detections.frames)
        for label, person in enumerate(detections.frames[frame])
        if person.any()
    )


def _by_name(detections: Detections, name: str) -> Person:
    """The track that this individual's columns hold at first, wherever the file puts it later."""
    label = detections.individuals.index(name)
    if not (own := _labelled(detections, label)) or detections.settled:
        return own
    if not is_crowded(detections):
        return max(_one_at_a_time((frame, label, p) for frame, p in own.items()), key=_presence).found
    tracks = [track for track in _tracks(detections) if label in track.labels]
    # A name is the user's word, so it also joins tracks that position alone would leave apart.
    first = min(tracks, key=lambda t: (t.labels[0] != label, list(t.found)[t.labels.index(label)]))
    found = dict(first.found)
    for track in tracks:
        if set(track.labels) == {label}:
            found = track.found | found
    return dict(sorted(found.items()))


def numbered(name: object, people: Mapping[int, _T], number: int) -> _T:
    """The person with this number, among those whom the source of this name shows."""
    if number not in people:
        raise InputError(f"{name}: has no person {number}; they count from 0, and it shows {len(people)}")
    return people[number]


def numbers_of(firsts: Sequence[tuple[int, np.ndarray]]) -> list[int]:
    """Each person's number: in the order of their first frames, and within a frame from the left."""
    places = [(frame, np.average(points[:, 0], weights=points[:, 2] + 1e-9)) for frame, points in firsts]
    return np.argsort(sorted(range(len(places)), key=places.__getitem__)).tolist()


def _nearest(detections: Detections, tracks: list[_Track], near: np.ndarray, frames: list[int]) -> _Track:
    for frame in frames:
        misses = {t: distance(near, t.found[frame]) / extent(near) for t in tracks if frame in t.found}
        if misses and min(misses.values()) < _REACH + _REACH_PER_FRAME * (frame - frames[0]):
            return min(misses, key=misses.__getitem__)
    raise InputError(f"{detections.path}: shows nobody near the start pose in the chosen frames")


def is_crowded(detections: Detections) -> bool:
    """Whether any frame shows more than one person."""
    return any(
        len(people) > 1 and sum(bool(p.any()) for p in people) > 1 for people in detections.frames.values()
    )


def people_in_order(detections: Detections, frames: range | None = None) -> dict[int, Person]:
    """Everyone in `frames` by their number, from the most to the least present, less those who flicker."""
    shown = {t: [f for f in t.found if frames is None or f in frames] for t in _tracks(detections)}
    if detections.settled:
        own = own_numbers(detections.individuals)
        present = sorted(filter(shown.get, shown), key=lambda track: -_presence(track, frames))
        return {own[track.labels[0]]: track.found for track in present}
    tracks = sorted(filter(shown.get, shown), key=lambda track: -_presence(track, frames))
    fewest = _PASSING * max((len(shown[track]) for track in tracks[:1]), default=0)
    tracks = [track for track in tracks if len(shown[track]) >= fewest]
    # Where a file shows one person at a time, whoever comes first may only stand in for the subject.
    firsts = [(shown[track][0], track.found[shown[track][0]]) for track in tracks]
    numbers = numbers_of(firsts) if is_crowded(detections) else range(len(tracks))
    return {number: track.found for number, track in zip(numbers, tracks, strict=True)}


def follow(
    detections: Detections,
    person: int | str | None = None,
    near: np.ndarray | None = None,
    frames: range | None = None,
) -> Person:
    """One person's keypoints by frame, through the whole file.

    The person is the one named or numbered, else the nearest to the keypoints `near` as `frames` begin,
    else the one who fills most of `frames`.
    """
    if str(person) in detections.individuals:
        return _by_name(detections, str(person))
    if isinstance(person, str):
        names = ", ".join(detections.individuals) or "none, so give a number"
        raise InputError(f"{detections.path}: has no individual {person!r}; it names {names}")
    if person is not None:
        people = people_in_order(detections, frames)
        return numbered(detections.path, people, person) if people else {}
    tracks = _tracks(detections)
    numbers = sorted(frame for frame in detections.frames if frames is None or frame in frames)
    if not tracks or not numbers:
        return {}
    if near is not None and len(tracks) > 1:
        try:
            return _nearest(detections, tracks, near, numbers).found
        except InputError:
            if is_crowded(detections):
                raise
    if detections.settled and SUBJECT in detections.individuals:
        return _by_name(detections, SUBJECT)
    return max(tracks, key=lambda track: _presence(track, frames)).found
