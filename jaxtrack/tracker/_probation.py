"""Whether a track that began from a silhouette has shown that it began well.

A silhouette tells neither front from back nor, from the side, left from right. People mostly walk forwards,
which settles the first; a view from the front or the back then settles the second.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

PROBATION = 5.0  # seconds for which estimates wait for the proof
_TRAVEL = 0.4  # metres forwards, less any backwards
_SQUARE_ON = 0.6  # the least cosine between the heading and the line of sight, either way
_SQUARE_SECONDS = 0.5


class Probation(NamedTuple):
    """The proof so far.

    Attributes:
        travel: metres forwards.
        square_on: seconds for which the person was seen from the front or the back.
        from_start: whether they were seen so at the start, so that the proof holds from there.
    """

    travel: Any
    square_on: Any
    from_start: Any

    @classmethod
    def begin(
        cls, pose: Float[np.ndarray, "dofs"], camera: Float[np.ndarray, "3"], needed: bool
    ) -> "Probation":
        """For a track that starts at this pose, seen from this place."""
        given = np.array(0.0 if needed else np.inf)
        return cls(given, given, np.array(_is_square_on(pose, camera)))

    @property
    def passed(self) -> bool:
        return bool(self.travel >= _TRAVEL and self.square_on >= _SQUARE_SECONDS)

    def after(self, before: np.ndarray, pose: np.ndarray, camera: np.ndarray, seconds: float) -> "Probation":
        """With one more step, from the pose `before`."""
        if self.passed:
            return self
        step = float((pose[:2] - before[:2]) @ _facing(pose))
        square_on = self.square_on + seconds * _is_square_on(pose, camera)
        return self._replace(travel=np.array(self.travel + step), square_on=np.array(square_on))


def _facing(pose: np.ndarray) -> Float[np.ndarray, "2"]:
    return np.array([np.cos(pose[3]), np.sin(pose[3])])


def _is_square_on(pose: np.ndarray, camera: np.ndarray) -> bool:
    sight = camera[:2] - pose[:2]
    return bool(abs(sight @ _facing(pose)) >= _SQUARE_ON * np.linalg.norm(sight))
