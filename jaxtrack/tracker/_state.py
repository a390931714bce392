"""What the tracker carries from frame to frame: a pytree of arrays whose shapes never change."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrack.tracker._audit import Record
from jaxtrack.tracker._probation import Probation
from jaxtrack.tracker._smoother import Steps
from jaxtrack.tracker._window import Window

OUT = np.array(-np.inf)  # the score of a hypothesis that has dropped out
_DISTINCT = 0.8  # radians in some angle, from which two hypotheses are different readings


class Track(NamedTuple):
    """One hypothesis.

    Attributes:
        score: its log evidence.
        start: the pose from which it began, and that pose's covariance.
        belief: the leaves of the filter's state.
        pose: the latest estimate.
        ahead: where the body is expected in the next frame.
        plans: the windows for the next frame, as planned a step sooner, and for the one after.
        probation: what it has shown, if it began from the tracker's own search.
    """

    score: Float[np.ndarray, ""]
    start: tuple
    belief: list
    pose: Float[np.ndarray, "dofs"]
    ahead: Float[np.ndarray, "cameras landmarks 3"]
    plans: tuple[Window, Window]
    steps: Steps
    record: Record
    probation: Probation

    def differs(self, other: "Track") -> bool:
        return bool(np.abs(self.pose - other.pose)[3:].max() > _DISTINCT)


class State(NamedTuple):
    """The hypotheses, and how far the tracker has come.

    Attributes:
        frames: how many it has taken.
        seen, filtered, started: the times of the last frame, the last filtered one and the last start.
        decision: the time after which a hypothesis goes on only while it differs from the best, and is close
            to it in evidence.
        retry: the time before which it will not try to recover a lost track.
        broken: the track ended at a cut or when the person left, and waits for a new start.
        had_keypoints: the last filtered frame had some.
    """

    frames: Any
    seen: Any
    filtered: Any
    started: Any
    decision: Any
    retry: Any
    broken: Any
    had_keypoints: Any
    tracks: tuple[Track, ...]

    @property
    def leader(self) -> int:
        return int(np.argmax([track.score for track in self.tracks]))

    @property
    def best(self) -> Track:
        return self.tracks[self.leader]

    def with_each(self, change: Callable[[Track], Track]) -> "State":
        """Change the tracks that have not dropped out."""
        return self._replace(tracks=tuple(change(t) if t.score > OUT else t for t in self.tracks))

    def with_steps(self, change: Callable[[Steps], Steps]) -> "State":
        """Change those tracks' steps."""
        return self.with_each(lambda track: track._replace(steps=change(track.steps)))

    def without_those_behind(self, margin: float, patience: float = 0.0) -> "State":
        """Drop the hypotheses this far below the best in log evidence, once apart for so many seconds."""
        best = self.best

        def stays(track: Track) -> bool:
            return bool(track.score > best.score - margin or (patience and track.record.apart < patience))

        return self.with_each(lambda t: t if t is best or stays(t) else t._replace(score=OUT))

    def without_repeats(self) -> "State":
        """Drop the hypotheses that have come to agree with the best."""
        best = self.best
        return self.with_each(lambda t: t if t is best or t.differs(best) else t._replace(score=OUT))

    def with_repeats_tied(self, leader: int) -> "State":
        """Put the hypotheses that agree with this one level with it, since only chance has parted them.

        It moves to the front, where it wins ties, so that the estimates do not hop between runs that agree.
        """
        leader = leader if self.tracks[leader].score > OUT else self.leader
        first, others = self.tracks[leader], self.tracks[:leader] + self.tracks[leader + 1 :]
        state = self._replace(tracks=(first, *others))

        def tied(track: Track) -> Track:
            return track._replace(score=first.score, record=replace(track.record, apart=np.array(0.0)))

        return state.with_each(lambda t: t if t.differs(first) else tied(t))

    def branched(self) -> "State":
        """Copies of the best track take the places of those that have dropped out."""
        best = self.best
        return self._replace(tracks=tuple(t if t.score > OUT else best._replace() for t in self.tracks))
