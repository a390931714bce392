"""Turning a stream of frames into tracks, with any detector or with BlazePose's two models apart.

BlazePose's landmark model places one person's joints, and says where to look in the next frame. Its person
model searches one view now and then, and one in every frame while somebody is missing. A newcomer must give
the same pose in a mirrored look, which things seldom do, and is then traced back through the latest frames.
Where people overlap, a mirrored look and a closer one lower the confidence of the joints on which either
disagrees.
"""

import abc
import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxtrack.body import JOINTS
from jaxtrack.detect._answers import checked_people
from jaxtrack.detect._blazepose import BlazePose, close_views, explained, views
from jaxtrack.detect._lookout import Lookout
from jaxtrack.detect._recall import Recall
from jaxtrack.detect._region import Region
from jaxtrack.detect._sighting import Sighting
from jaxtrack.detect._track import Candidate, Frame, Track, Trail, match

_PATIENCE = 1.0  # seconds for which an unseen person is expected along their path
_SEARCH_INTERVAL, _SEARCH_INTERVAL_FOR_ALL = 0.25, 0.1  # seconds between two views, while nobody is missing
_PAST_SECONDS, _PAST_BYTES = 1.5, 160e6  # how far back a newcomer is traced; longer than a round of the views
_FIRST_SWEEP_WAIT, _LONGEST_SWEEP_WAIT = 0.15, 5.0  # seconds between two close searches of an empty scene
_REGAINED = 0.9  # the score at which a missing person counts as found on their path
_EMERGING = 0.3  # seconds after being hidden, in which a limb may still be taken from whoever passed in front
# Who is worth following when only the main subject is wanted.
_RIVALS = 3  # people at once
_RIVAL_SIZE, _RIVAL_WEIGHT = 0.6, 0.25  # of the largest person in view, and of the weightiest


class Follower(abc.ABC):
    """Takes frames in order. `tracks` holds every track so far."""

    def __init__(self) -> None:
        self.tracks: list[Track] = []
        self._live: list[Track] = []
        self._time = -np.inf

    def follow(self, frames: Iterable[Frame]) -> None:
        """Take all the frames."""
        for frame in frames:
            self._add(frame)

    def _add(self, frame: Frame) -> None:
        self._live = [
            track
            for track in self._live
            if track.shot == frame.shot and self._time - track.trail.time < _PATIENCE
        ]
        self._detect(frame)
        self._time = frame.time

    @abc.abstractmethod
    def _detect(self, frame: Frame) -> None: ...

    def _missing(self, frame: Frame) -> list[Track]:
        return [track for track in self._live if frame.index not in track.sightings]

    def _start(self, candidate: Candidate) -> Track:
        track = Track(candidate)
        self.tracks.append(track)
        self._live.append(track)
        return track


class FunctionFollower(Follower):
    """Calls a detector on every frame, and sorts out who is who."""

    def __init__(self, detector: Callable[[np.ndarray], Any], recall: Recall | None) -> None:
        super().__init__()
        self._detector, self._recall = detector, recall

    def _detect(self, frame: Frame) -> None:
        def work() -> np.ndarray:
            return checked_people(self._detector(np.ascontiguousarray(frame.image)), frame.index)

        found = self._recall(f"image {frame.index}", work) if self._recall else work()
        people = found.astype(np.float32).reshape(-1, len(JOINTS), 3)
        candidates = [Candidate(frame, Sighting(points)) for points in people]
        for track, candidate in match(self._live, candidates):
            track.extend(candidate)
        for candidate in candidates:
            if candidate.fresh:
                self._start(candidate)


class BlazePoseFollower(Follower):
    """Follows each person with the landmark model, and searches with the person model now and then."""

    def __init__(self, model: BlazePose, everyone: bool, closer: bool) -> None:
        super().__init__()
        self._model, self._everyone = model, everyone
        self._past: collections.deque[Frame] = collections.deque()
        self._searches, self._searched = 0, -np.inf
        self._lookout = Lookout(model)
        self._swept: set[Track] = set()
        self._sweep_due, self._sweep_wait = -np.inf if closer else np.inf, _FIRST_SWEEP_WAIT

    def follow(self, frames: Iterable[Frame]) -> None:
        # A camera's driver may reuse its buffer.
        copies = (dataclasses.replace(frame, image=frame.image.copy("K")) for frame in frames)
        for frame, following in itertools.pairwise(itertools.chain(copies, [None])):
            assert frame
            if following:
                seen = (track for track in self._live if track.trail.time == self._time)
                trails = (track.trail for track in seen if track.shot == following.shot)
                self._lookout.look_past(trails, frame, following)
            self._add(frame)
        # Among so many views some thing passes for a person, so whoever a sweep found must also stir.
        self.tracks = [t for t in self.tracks if not (t in self._swept and t.stillness.lifeless)]

    def _detect(self, frame: Frame) -> None:
        if self._past and self._past[-1].shot != frame.shot:
            self._past.clear()
        if not self._everyone:
            self._drop_bystanders()
        self._continue(frame)
        self._sweep(frame)
        if not self._past:
            upright, turned = views(frame.image.shape)
            for view in upright:
                self._search(frame, view)
            for view in turned:
                if not frame.taken:
                    self._search(frame, view)
        elif view_due := self._view_due(frame):
            self._search(frame, view_due)
        for track in self._live:
            if frame.index not in track.sightings:
                track.missed = frame.time
            elif frame.time - track.missed < _EMERGING or _crowded(track.trail.last, frame):
                track.doubt(frame.index, self._model._support(frame.image, track.trail.last))
        self._remember(frame)

    def _drop_bystanders(self) -> None:
        size = max((track.trail.size for track in self._live), default=0.0)
        weight = max((track.weight for track in self._live), default=0.0)
        self._live = [
            track
            for track in self._live
            if track.trail.size > 0.8 * _RIVAL_SIZE * size or track.weight > _RIVAL_WEIGHT * weight
        ]

    def _continue(self, frame: Frame) -> None:
        """Look for each person where they are expected. A look that slid onto someone else is dropped."""
        found: list[Sighting] = []
        for track in sorted(self._live, key=lambda track: -track.trail.time):
            sighting = self._lookout.look(track.trail, frame)
            sure = sighting and (track.trail.time == self._time or sighting.score > _REGAINED)
            if sighting and sure and not any(sighting.repeats(other) for other in found):
                found.append(sighting)
        for track, candidate in match(self._live, [Candidate(frame, sighting) for sighting in found]):
            track.extend(candidate)

    def _sweep(self, frame: Frame) -> None:
        """Search an empty frame closely. It takes hundreds of views, so each failure doubles the wait."""
        if frame.taken or frame.time < self._sweep_due:
            return
        known = len(self.tracks)
        for parts in close_views(frame.image.shape):
            for view in parts:
                self._search(frame, view)
            if frame.taken:
                break
        self._swept.update(self.tracks[known:])
        self._sweep_wait = (
            _FIRST_SWEEP_WAIT if frame.taken else min(2 * self._sweep_wait, _LONGEST_SWEEP_WAIT)
        )
        self._sweep_due = frame.time + self._sweep_wait

    def _view_due(self, frame: Frame) -> Region | None:
        """The next view of the round, if it is time for one."""
        interval = _SEARCH_INTERVAL_FOR_ALL if self._everyone else _SEARCH_INTERVAL
        if frame.taken and not self._missing(frame) and frame.time - self._searched < interval:
            return None
        upright, turned = views(frame.image.shape)
        self._searches += 1
        # Turned views find the few whom upright ones miss, so they get one turn a round, in an empty scene.
        rounds, turn = divmod(self._searches, len(upright) + (not frame.taken))
        return upright[turn] if turn < len(upright) else turned[rounds % len(turned)]

    def _search(self, frame: Frame, view: Region) -> None:
        self._searched = frame.time
        for proposal in self._model._propose(frame.image, view):
            missing = self._missing(frame)
            if explained(proposal, frame.taken) or not (missing or self._wanted(frame, proposal.region)):
                continue
            sighting = self._model._settle(frame.image, proposal.region)
            if not sighting or not (candidate := Candidate(frame, sighting)).fresh:
                continue
            if pairs := match(missing, [candidate]):
                pairs[0][0].extend(candidate)
                self._trace_back(pairs[0][0], candidate)
            elif self._wanted(frame, proposal.region) and self._model._confirms(
                frame.image, proposal, sighting
            ):
                self._trace_back(self._start(candidate), candidate)

    def _wanted(self, frame: Frame, region: Region) -> bool:
        """Whether a newcomer of this size could turn out to be the main subject, or everyone is wanted."""
        sides = [sighting.region.side for sighting in frame.taken if sighting.region]
        if self._everyone or not sides:
            return True
        return region.side > (_RIVAL_SIZE if len(sides) < _RIVALS else 1.2) * max(sides)

    def _trace_back(self, track: Track, found: Candidate) -> None:
        """Fill in the frames that passed before a person was found."""
        trail = Trail(found)
        for frame in reversed(self._past):
            sighting = None if frame.index in track.sightings else self._lookout.look(trail, frame)
            if not sighting or sighting.score < _REGAINED:
                return
            candidate = Candidate(frame, sighting)
            if not (candidate.fresh and trail.admits(candidate)):
                return
            trail.advance(candidate)
            track.record(candidate)
            if frame.time <= track.missed:
                track.doubt(frame.index, self._model._support(frame.image, sighting))

    def _remember(self, frame: Frame) -> None:
        self._past.append(frame)
        while len(self._past) > 1 and (
            frame.time - self._past[0].time > _PAST_SECONDS
            or len(self._past) * frame.image.nbytes > _PAST_BYTES
        ):
            self._past.popleft()


def _crowded(sighting: Sighting, frame: Frame) -> bool:
    """Whether someone else is so near in the image that the model may borrow their limbs."""
    others = (other.box for other in frame.taken if other is not sighting)
    return any((box[:2] < sighting.box[2:]).all() and (sighting.box[:2] < box[2:]).all() for box in others)
