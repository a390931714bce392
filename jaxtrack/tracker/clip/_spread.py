"""How unsure a fitted clip is.

The fit's own curvature would count each frame as fresh evidence, though a detector and the network err in the
same way for seconds on end. So each frame is judged alone, and errors that no frame reveals are added.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrack.body import DOF_SUBSETS
from jaxtrack.tracker.clip._links import LONGEST_LINK
from jaxtrack.tracker.clip._solve import Problem
from jaxtrack.tracker.clip._terms import DOFS, HIPS, Sighted

_LIMITED = np.array(["root" not in name for name in DOF_SUBSETS["all"]])


# Set on the clips of `experiments.accuracy_3d`, which also refits the widths with each clip left out.
_SHAPE = 0.007  # every joint's error from the body's shape, as a share of the stature
_TIMING = 0.01  # seconds; a moving joint is this far from where it is thought to be
_ANGLE = 0.02  # radians; every angle's error from where its joint's axis is taken to lie
_ANGLE_SHARE = 0.7  # of a frame's own variance in an angle, which its neighbours leave
# The keypoints' typical miss for which those hold, as a share of the stature, and the range of the factor by
# which a better or worse detection scales them.
_USUAL_MISS, _ROUGHNESS = 0.008, (0.8, 1.8)


class Spread(NamedTuple):
    """Each frame's own uncertainty, with the person's distance held.

    Attributes:
        sight: the unit vector from the camera to the person, who is `distance` metres away.
    """

    pose_variance: Float[np.ndarray, "frames dofs"]
    joints_variance: Float[np.ndarray, "frames joints 3"]
    pose_speed: Float[np.ndarray, "frames dofs"]
    joints_speed: Float[np.ndarray, "frames joints 3"]
    sight: Float[np.ndarray, "frames 3"]
    distance: Float[np.ndarray, "frames"]

    def variances(self, stature: float, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the poses and of the joints, given the metres by which the fit misses a typical keypoint."""
        rough = np.clip(misses / stature / _USUAL_MISS, *_ROUGHNESS)[:, None] ** 2
        shape = (_SHAPE * stature * rough) ** 2
        pose = _ANGLE_SHARE * rough * self.pose_variance + (_TIMING * self.pose_speed) ** 2
        joints = rough[..., None] * self.joints_variance + (_TIMING * self.joints_speed) ** 2
        return pose + np.where(_LIMITED, _ANGLE**2, shape), joints + shape[..., None]


def _speeds(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The greater of the speeds before and after each frame."""
    gaps = np.diff(times)
    steps = np.abs(np.diff(values, axis=0).T * (gaps <= LONGEST_LINK) / gaps).T
    ends = np.zeros((1, *values.shape[1:]))
    return np.maximum(np.concatenate([ends, steps]), np.concatenate([steps, ends]))


def spread(problem: Problem, alone: Sighted) -> Spread:
    """From the curvature of `alone`, the evidence as it would count in a single frame.

    Heavy tails leave little curvature where the fit misses its keypoints, so the spread widens there.
    """
    at, curvature, _ = problem.terms(alone)
    offsets = at.joints[:, HIPS].mean(1) - problem.place
    distance = np.linalg.norm(offsets, axis=1)
    sight = offsets / distance[:, None]
    precision = curvature[:, :DOFS, :DOFS].astype(float) + np.eye(DOFS)
    precision[:, :3, :3] += 1e6 * sight[:, :, None] * sight[:, None]
    covariance, levers = np.linalg.inv(precision).astype(np.float32), at.levers[..., :DOFS]
    return Spread(
        np.sum(at.slopes @ covariance * at.slopes, -1),
        np.sum(levers @ covariance[:, None] * levers, -1),
        _speeds(problem.states, problem.times),
        _speeds(at.joints, problem.times),
        sight,
        distance,
    )
