"""Any motion model, with the pose of the frame before kept in its state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack.body import Body
from jaxtrack.inference import Distribution, Normal
from jaxtrack.motion._base import Motion

# Metres and radians: a thirtieth of a crop's pixel. An exact copy would have no density, and a covariance
# that cannot be inverted.
_COPY_SD = 5e-4


class LaggedState(NamedTuple):
    """The inner model's state, and the pose of the frame before."""

    now: Any
    previous: Any


class _WithCopy(Distribution):
    now: Any
    previous: Normal

    @property
    def mean(self) -> LaggedState:
        return LaggedState(self.now.mean, self.previous.mean)

    @property
    def covariance(self) -> Float[Array, "state state"]:
        full = hasattr(type(self.now), "covariance")
        now = self.now.covariance if full else jnp.diag(ravel_pytree(self.now.variance)[0])
        return jax.scipy.linalg.block_diag(now, jnp.diag(self.previous.variance))

    def sample(self, key: PRNGKeyArray) -> LaggedState:
        first, second = jax.random.split(key)
        return LaggedState(self.now.sample(first), self.previous.sample(second))

    def log_prob(self, x: LaggedState) -> Float[Array, ""]:
        return self.now.log_prob(x.now) + self.previous.log_prob(x.previous)


class Lagged(Motion):
    """A motion model whose every particle remembers its pose in the frame before.

    Cues find that pose in `view.previous`, so each particle can have an appearance of its own.

    Attributes:
        motion: the model that moves the body.
    """

    motion: Motion

    def initial(self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]) -> _WithCopy:
        return _WithCopy(self.motion.initial(body, pose, spread), Normal(pose, _COPY_SD))

    def transition(self, body: Body, state: LaggedState, seconds: Float[Array, ""]) -> _WithCopy:
        copy = Normal(self.pose(body, state), _COPY_SD)
        return _WithCopy(self.motion.transition(body, state.now, seconds), copy)

    def pose(self, body: Body, state: LaggedState) -> Float[Array, "dofs"]:
        return self.motion.pose(body, state.now)

    def previous_pose(self, body: Body, state: LaggedState) -> Float[Array, "dofs"]:
        return state.previous

    @property
    def observed(self) -> PyTree:
        return LaggedState(self.motion.observed, True)
