"""The walking model at the size that Sidenbladh, Black and Fleet (2000, section 6.2) give it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import cholesky, solve_factored
from jaxtrack.body import Body
from jaxtrack.inference import MultivariateNormal, Normal
from jaxtrack.motion._activity import drift, nearest_start
from jaxtrack.motion._base import Motion
from jaxtrack.motion._gait import PHASES, Gait, GaitState
from jaxtrack.motion._mixture import DOFS, POSTURE

_TILTS = np.array([DOFS.index("pelvis_pitch"), DOFS.index("pelvis_roll")])
_TILT_SD, _TILT_MEMORY = 0.1, 8.0  # radians and seconds: about a stoop, or a camera held level by eye
_JOINT_MISFIT, _ANGLE_MISFIT = 0.06, 0.3  # metres and radians; round figures for what five modes miss


class EigenGaitState(NamedTuple):
    """The paper's twelve numbers, and three rates. All but `tilt` are as in `Gait`.

    Attributes:
        tilt: the trunk's pitch and roll beyond those of the cycle, in standard deviations.
    """

    root: Any
    tilt: Any
    phase: Any
    style: Any
    pace: Any
    turning: Any


def _misfit(body: Body, pose: Array) -> Float[Array, "dofs dofs"]:
    """The covariance of a pose about the model's nearest. Errors that cancel along a limb count little."""
    slope = jax.jacfwd(lambda pose: body.joints(pose).ravel())(pose) / _JOINT_MISFIT
    identity = jnp.eye(len(pose))
    precision = jnp.matmul(slope.T, slope, precision="highest") + identity / _ANGLE_MISFIT**2
    return solve_factored(cholesky(precision), identity)


class EigenGait(Motion):
    """A walk whose pose is set by twelve numbers: position, orientation, phase and five modes.

    Joint angles never leave the curves, which leaves few enough dimensions for a particle filter.

    Attributes:
        gait: the cycle, its modes and the noise.
        modes: how many of its modes are used.
    """

    gait: Gait = eqx.field(default_factory=Gait.load)
    modes: int = eqx.field(static=True, default=5)

    def __check_init__(self) -> None:
        if not 0 <= self.modes < len(self.gait.curves):
            raise InputError(f"modes must be from 0 to {len(self.gait.curves) - 1}, not {self.modes}")

    def _within_gait(self, state: EigenGaitState) -> tuple[Gait, GaitState]:
        gait, used = self.gait, slice(1 + self.modes)
        offsets = jnp.zeros(len(DOFS[POSTURE]))
        return (
            Gait(gait.curves[used], gait.log_cadence[used], gait.noise, 0.0),
            GaitState(state.root, state.phase, state.style, state.pace, state.turning, offsets),
        )

    def pose(self, body: Body, state: EigenGaitState) -> Float[Array, "dofs"]:
        gait, inner = self._within_gait(state)
        return gait.pose(body, inner).at[_TILTS].add(_TILT_SD * state.tilt)

    def initial(
        self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]
    ) -> MultivariateNormal:
        """The phase and style that best explain the start pose."""

        def candidate(phase: Array) -> EigenGaitState:
            return EigenGaitState(pose[:4], jnp.zeros(2), phase, *map(jnp.zeros, (self.modes, 2, ())))

        candidates = jax.vmap(candidate)(jnp.linspace(0, 1, PHASES, endpoint=False))
        sd = EigenGaitState(0.5, 1, 1.5 / PHASES, 1, 1, 1)
        spread = spread + _misfit(body, pose)
        return nearest_start(lambda state: self.pose(body, state), candidates, sd, pose, spread)

    def transition(self, body: Body, state: EigenGaitState, seconds: Float[Array, ""]) -> Normal:
        """Equations (14) to (17)."""
        gait, inner = self._within_gait(state)
        step = gait.transition(body, inner, seconds)
        return Normal(
            *(
                EigenGaitState(part.root, tilt, part.phase, part.style, part.pace, part.turning)
                for part, tilt in zip(
                    (step.mean, step.sd), drift(state.tilt, seconds, _TILT_MEMORY), strict=True
                )
            )
        )

    @property
    def observed(self) -> EigenGaitState:
        return EigenGaitState(True, True, True, True, False, False)
