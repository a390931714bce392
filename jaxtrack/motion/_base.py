"""What the tracker asks of a motion model."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtrack.body import Body


class Motion(eqx.Module):
    """A Markov process in continuous time whose state determines a pose.

    The state is any pytree of floats. Distributions need `sample` and `log_prob`; with `mean` and
    `variance` (or `covariance`) as well, the model also suits the default filter and the smoother.
    """

    @abc.abstractmethod
    def initial(self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]) -> Any:
        """The distribution of the first state, given the start pose and its covariance."""

    @abc.abstractmethod
    def transition(self, body: Body, state: PyTree, seconds: Float[Array, ""]) -> Any:
        """The distribution of the state this many seconds later."""

    @abc.abstractmethod
    def pose(self, body: Body, state: PyTree) -> Float[Array, "dofs"]:
        """The pose in this state."""

    def previous_pose(self, body: Body, state: PyTree) -> Float[Array, "dofs"] | None:
        """The pose one frame earlier, if the state keeps it; see `Lagged`."""
        return None

    @property
    def observed(self) -> PyTree:
        """Which leaves of the state `pose` reads, as a prefix pytree of booleans."""
        return True


class Moving(NamedTuple):
    """A pose and its rate of change per second."""

    pose: Any
    velocity: Any


def per_dof(body: Body, values: dict[str, float], default: float) -> np.ndarray:
    """A figure for each degree of freedom: that of the first word in `values` that its name holds."""
    found = [next((value for word, value in values.items() if word in name), default) for name in body.dofs]
    return np.array(found, np.float32)
