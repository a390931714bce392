"""Damped second-order dynamics with Beta noise inside the joint limits (Poon and Fleet 2002, section 3.3)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrack.body import Body
from jaxtrack.inference import Beta, Distribution, Normal, WrappedNormal, wrap_angle
from jaxtrack.motion._base import Motion, Moving, per_dof

# Standard deviation of the change in velocity over one second, in m/s or rad/s, if nothing damped it.
_NOISE = {"root": 1.2, "heading": 3.5, "pelvis": 2.0, "spine": 2.5, "neck": 2.5, "shrug": 1.5, "knee": 10.0}
_NOISE |= {"elbow": 8.0, "flexion": 7.0}
_MARGIN = 0.02  # radians over which the predicted angle is eased inside its limit


def _groups(limits: np.ndarray) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The indices of the angles that wrap, and of those with limits."""
    bounded = np.isfinite(limits).all(0)
    return tuple(np.flatnonzero(~bounded)[3:].tolist()), tuple(np.flatnonzero(bounded).tolist())


class _Step(Distribution):
    """Independent noise on each entry of the pose, and a velocity that follows part of that noise."""

    position: Normal
    wrapped: WrappedNormal
    bounded: Beta
    coasting: Moving  # the state without noise or limits
    coupling: Float[Array, ""]
    velocity_sd: Float[Array, "dofs"]
    groups: tuple[tuple[int, ...], tuple[int, ...]] = eqx.field(static=True)

    @classmethod
    def around(cls, body: Body, coasting: Moving, sd: Array, coupling: Array, velocity_sd: Array) -> "_Step":
        groups = _groups(body.skeleton.limits)
        wrapped, bounded = (np.array(group, int) for group in groups)
        low, high = body.skeleton.limits[:, bounded]
        angle = coasting.pose[bounded]
        mode = low + _MARGIN * (
            jax.nn.softplus((angle - low) / _MARGIN) - jax.nn.softplus((angle - high) / _MARGIN)
        )
        return cls(
            Normal(coasting.pose[:3], sd[:3]),
            WrappedNormal(coasting.pose[wrapped], sd[wrapped]),
            Beta.from_mode(mode, sd[bounded], low, high),
            coasting,
            coupling,
            velocity_sd,
            groups,
        )

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.position, self.wrapped, self.bounded

    def _join(self, *pieces: Array) -> Array:
        return jnp.concatenate(pieces)[np.argsort([0, 1, 2, *self.groups[0], *self.groups[1]])]

    def _split(self, pose: Array) -> tuple[Array, ...]:
        return pose[:3], *(pose[np.array(group, int)] for group in self.groups)

    def _velocity(self, pose: Array) -> Normal:
        position, wrapped, bounded = self._split(pose - self.coasting.pose)
        noise = self._join(position, wrap_angle(wrapped), bounded)
        return Normal(self.coasting.velocity + self.coupling * noise, self.velocity_sd)

    @property
    def mean(self) -> Moving:
        pose = self._join(*(part.mean for part in self._parts))
        return Moving(pose, self._velocity(pose).mean)

    @property
    def covariance(self) -> Float[Array, "state state"]:
        pose = jnp.diag(self._join(*(part.variance for part in self._parts)))
        cross = self.coupling * pose
        return jnp.block([[pose, cross], [cross, self.coupling * cross + jnp.diag(self.velocity_sd**2)]])

    def sample(self, key: PRNGKeyArray) -> Moving:
        *keys, last = jax.random.split(key, 4)
        pose = self._join(*(part.sample(key) for part, key in zip(self._parts, keys, strict=True)))
        return Moving(pose, self._velocity(pose).sample(last))

    def log_prob(self, x: Moving) -> Float[Array, ""]:
        terms = (part.log_prob(piece) for part, piece in zip(self._parts, self._split(x.pose), strict=True))
        return sum(terms, start=self._velocity(x.pose).log_prob(x.velocity))

    def unconstrain(self, x: Moving) -> tuple[Array, ...]:
        position, wrapped, bounded = self._split(x.pose)
        return position, wrapped, self.bounded.unconstrain(bounded), x.velocity

    def constrain(self, free: tuple[Array, ...]) -> tuple[Moving, Float[Array, ""]]:
        bounded, log_jacobian = self.bounded.constrain(free[2])
        return Moving(self._join(free[0], self.wrapped.constrain(free[1])[0], bounded), free[3]), log_jacobian


class SecondOrder(Motion):
    """Each degree of freedom coasts, slows, and is shaken by white noise in its acceleration.

    The state is `Moving(pose, velocity)`. The root's position has normal noise, angles without limits have
    wrapped normal noise, and the rest have Beta noise whose mode is the prediction eased inside the limits.

    Attributes:
        noise: a factor on the acceleration noise: one number, or one for each degree of freedom.
        memory: seconds in which an angle's velocity decays by a factor e. The root's takes ten times as long.
    """

    noise: Float[Array, "*dofs"] | float = 1.0
    memory: Float[Array, ""] | float = 0.25

    def _acceleration(self, body: Body) -> Array:
        return self.noise * jnp.asarray(per_dof(body, _NOISE, 4.0))

    def initial(self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]) -> _Step:
        speed = self._acceleration(body) * per_dof(body, {"root_z": 0.3, "root": 0.8}, 0.3)
        at_rest = Moving(pose, jnp.zeros_like(pose))
        return _Step.around(body, at_rest, jnp.sqrt(jnp.diag(spread)), jnp.zeros(()), speed)

    def transition(self, body: Body, state: Moving, seconds: Float[Array, ""]) -> _Step:
        memory = self.memory * jnp.asarray(per_dof(body, {"root": 10.0}, 1.0))
        lost = -jnp.expm1(-seconds / memory)
        coasting = Moving(state.pose + state.velocity * memory * lost, state.velocity * (1 - lost))
        # White noise of strength σ, integrated twice, has variances σ²t³/3 and σ²t and covariance σ²t²/2.
        shake = self._acceleration(body) * jnp.sqrt(seconds)
        return _Step.around(body, coasting, shake * seconds / 3**0.5, 1.5 / jnp.asarray(seconds), shake / 2)

    def pose(self, body: Body, state: Moving) -> Float[Array, "dofs"]:
        return state.pose

    @property
    def observed(self) -> Moving:
        return Moving(True, False)
