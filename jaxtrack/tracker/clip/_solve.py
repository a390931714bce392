"""Gauss-Newton over a stretch of frames, with the weights of the heavy tails renewed at each step."""

import dataclasses

import numpy as np

from jaxtrack.body import Body
from jaxtrack.motion import CentredPosePrior
from jaxtrack.tracker.clip._banded import Normal
from jaxtrack.tracker.clip._links import add_links
from jaxtrack.tracker.clip._shared import Shared
from jaxtrack.tracker.clip._terms import DOFS, Posed, Sighted, frame_terms

# Precisions of a step in the root's position, its turn, and a joint's angle. The root must follow the camera
# freely.
_DAMPING = np.repeat([1e-3, 0.3, 8.0], [3, 3, DOFS - 6])
_LONGEST_STEP = 0.5  # radians


@dataclasses.dataclass
class Problem:
    """A stretch of frames, and the present estimate of its unknowns.

    Attributes:
        place: the camera's position.
        planted: the belief that each heel and toe stays put.
        states: centred poses.
        shared: the vector of a `Shared`.
    """

    body: Body
    prior: CentredPosePrior
    place: np.ndarray
    times: np.ndarray
    seen: Sighted
    planted: np.ndarray
    states: np.ndarray
    shared: np.ndarray

    def terms(self, seen: Sighted | None = None) -> tuple[Posed, np.ndarray, np.ndarray]:
        """`frame_terms` at the present estimate, of its own evidence or of other."""
        shared = Shared.of(self.shared)
        body = shared.resized(self.body)
        return frame_terms(body, self.prior, self.place, seen or self.seen, self.states, shared)

    def misses(self, at: Posed) -> np.ndarray:
        """The median distance in each frame from a keypoint to its joint, in metres."""
        shared = Shared.of(self.shared)
        local = (shared.detecting @ at.joints - self.place) @ (self.seen.rotation @ shared.turn).mT
        apart = local[..., :2] - self.seen.rays / np.exp(shared.focal) * np.abs(local[..., 2:])
        return np.nanmedian(
            np.where(self.seen.ray_weight > 0, np.linalg.norm(apart, axis=-1), np.nan), axis=1
        )

    def improve(self, steps: int, mean: np.ndarray, sd: np.ndarray) -> tuple[Posed, np.ndarray]:
        """Take some steps under a normal prior on the shared unknowns.

        Returns the kinematics before the last step, and the shared unknowns' posterior precision.
        """
        for _ in range(steps):
            at, *own_terms = self.terms()
            normal = Normal.of(*own_terms)
            add_links(normal, np.diff(self.times), self.states, at.joints, at.levers, self.planted)
            own, shared, precision = normal.solve(_DAMPING, sd**-2, (self.shared - mean) / sd**2)
            own[:, 3:] /= np.maximum(np.abs(own[:, 3:]).max(1, keepdims=True) / _LONGEST_STEP, 1)
            self.states, self.shared = self.states + own, self.shared + shared
        return at, precision
