"""What the tracker carries from frame to frame: a pytree of arrays whose shapes never change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrack.tracker._smoother import Steps

OUT = np.array(-np.inf)  # the score of a hypothesis that has dropped out
RETRY = (0.25, 2.0)  # the first and the longest wait, in seconds, before an attempt to recover a lost track


class Doubt(NamedTuple):
    """Seconds for which a track has been lost, and blind; and the `lost` at which to try to recover it."""

    lost: Any
    blind: Any
    retry: Any

    @classmethod
    def none(cls) -> "Doubt":
        return cls(np.array(0.0), np.array(0.0), np.array(RETRY[0]))


class Track(NamedTuple):
    """One hypothesis."""

    score: Float[np.ndarray, ""]
    belief: list
    ahead: Float[np.ndarray, "cameras joints 3"]
    steps: Steps
    doubt: Doubt


class State(NamedTuple):
    """The frames taken so far, and the times of the last one, the last filtered one and the last start."""

    frames: Any
    seen: Any
    filtered: Any
    started: Any
    tracks: tuple[Track, ...]

    @property
    def best(self) -> Track:
        return max(self.tracks, key=lambda track: track.score)

    def with_each(self, change: Callable[[Track], Track]) -> "State":
        """Change the tracks that have not dropped out."""
        return self._replace(tracks=tuple(change(t) if t.score > OUT else t for t in self.tracks))
