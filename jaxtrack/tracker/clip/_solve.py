"""Gauss-Newton over a stretch of frames, with the weights of the heavy tails renewed at each step."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxtrack.body import Body
from jaxtrack.motion import PosePrior
from jaxtrack.tracker.clip._banded import Normal
from jaxtrack.tracker.clip._links import add_links
from jaxtrack.tracker.clip._terms import Sighted, linearised

_BLOCK = 16  # frames in one compiled call
_DAMPING = (1.0, 15.0)  # precisions of a step in the root's position, and in an angle
_LONGEST_STEP = 0.5  # radians


class Linear(NamedTuple):
    """Each frame's own JᵀJ and Jᵀr, its joints and their Jacobian; over its pose and then the shared unknowns."""

    curvature: Float[np.ndarray, "frames unknowns unknowns"]
    gradient: Float[np.ndarray, "frames unknowns"]
    joints: Float[np.ndarray, "frames joints 3"]
    levers: Float[np.ndarray, "frames joints 3 unknowns"]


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
    prior: PosePrior
    place: np.ndarray
    times: np.ndarray
    seen: Sighted
    planted: np.ndarray
    states: np.ndarray
    shared: np.ndarray

    def linear(self, seen: Sighted | None = None) -> Linear:
        count = len(self.times)
        unknowns = np.hstack([self.states, np.tile(self.shared, (count, 1))])
        given = jax.tree.map(lambda rows: np.asarray(rows, np.float32), (unknowns, seen or self.seen))
        blocks = np.minimum(np.arange(-(-count // _BLOCK) * _BLOCK), count - 1).reshape(-1, _BLOCK)
        fixed = self.body, self.prior, self.place.astype(np.float32)
        found = [linearised(*fixed, *jax.tree.map(lambda all, rows=rows: all[rows], given)) for rows in blocks]
        return Linear(*(np.concatenate(column)[:count] for column in zip(*jax.device_get(found), strict=True)))

    def improve(self, steps: int, mean: np.ndarray, sd: np.ndarray) -> tuple[Linear, np.ndarray]:
        """Take some steps under a normal prior on the shared unknowns.

        Returns the last linearisation, and the shared unknowns' posterior precision.
        """
        damping = np.where(np.arange(self.states.shape[1]) < 3, *_DAMPING)
        for _ in range(steps):
            linear = self.linear()
            normal = Normal.of(linear.curvature, linear.gradient)
            add_links(normal, np.diff(self.times), self.states, linear.joints, linear.levers, self.planted)
            own, shared, precision = normal.solve(damping, sd**-2, (self.shared - mean) / sd**2)
            own[:, 3:] /= np.maximum(np.abs(own[:, 3:]).max(1, keepdims=True) / _LONGEST_STEP, 1)
            self.states, self.shared = self.states + own, self.shared + shared
        return linear, precision
