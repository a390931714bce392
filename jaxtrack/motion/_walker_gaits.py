"""Cyclic gaits of the anthropomorphic walker, and the step-to-step feedback that keeps it on them.

At human speeds these gaits are at best marginally stable, so a walker with noisy controls soon falls. A
linear-quadratic regulator on the map from one heel strike to the next supplies the missing balance.

The tutorial has no such regulator. Even with it some simulated walkers fall, and a filter discards those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrack.motion._walker_physics import INERTIA, MOMENT, State, collide, derivative, flow, hip_position

_STEPS = 16  # of integration, in one step of the walker
_CONTROL_COST = (3.0, 1.0)  # of stiffness and impulse, against 1 for each entry of the state


class Cycle(NamedTuple):
    """A gait that repeats.

    Attributes:
        start: the state just after a heel strike.
        controls: the stiffness κ and the impulse ι.
        period: the duration of one step.
        gains: the change in the controls for each unit by which a state departs from `end`.
    """

    start: State
    controls: Float[Array, "2"]
    period: Float[Array, ""]
    gains: Float[Array, "2 4"]

    @property
    def end(self) -> State:
        """The state just before a heel strike."""
        return _reversed(self.start)


def _reversed(state: State) -> State:
    return jnp.concatenate([-state[..., :2], state[..., 2:]], axis=-1)


def _gains(end: State, controls: Array, period: Array) -> Float[Array, "2 4"]:
    def next_strike(both: Array) -> State:
        state = flow(collide(both[:4], both[5]), both[4], period, _STEPS)
        rate = derivative(end, controls[0])
        return state - rate * (state[0] + state[1]) / (rate[0] + rate[1])  # on to the ground, to first order

    slopes = jax.jacfwd(next_strike)(jnp.concatenate([end, controls]))
    costs = jnp.diag(jnp.float32([1, 1, 1, 1, *_CONTROL_COST]))

    def riccati(value: Array, _: None) -> tuple[Array, Array]:
        total = costs + slopes.T @ value @ slopes
        (a, b), (c, d) = total[4:, 4:]
        gains = jnp.array([[-d, b], [c, -a]]) @ total[4:, :4] / (a * d - b * c)
        value = total[:4, :4] + total[:4, 4:] @ gains
        return (value + value.T) / 2, gains

    return jax.lax.scan(riccati, jnp.eye(4), length=20)[1][-1]


def cyclic_gait(speed: Float[Array, ""], step_length: Float[Array, ""]) -> Cycle:
    """Solve by Newton's method for the gait with this speed and step length.

    It is the one that looks the same played backwards, so both legs are upright halfway through the step.
    """

    def reach(angle: Array, _: None) -> tuple[Array, None]:
        return angle + hip_position(angle)[0] + step_length / 2, None

    angle = jax.lax.scan(reach, step_length / 2, length=8)[0]
    period = step_length / speed

    def start(unknowns: Array) -> State:
        return jnp.stack([angle, -angle, unknowns[0], unknowns[1]])

    def mismatch(unknowns: Array) -> tuple[Array, Array]:
        state = start(unknowns)
        halfway = flow(state, unknowns[2], period / 2, _STEPS // 2)
        error = jnp.concatenate([halfway[:2], (collide(_reversed(state), unknowns[3]) - state)[2:]])
        return error, error

    def improve(unknowns: Array, _: None) -> tuple[Array, None]:
        jacobian, error = jax.jacfwd(mismatch, has_aux=True)(unknowns)
        change = jnp.linalg.solve(jacobian, error)
        return unknowns - change / jnp.maximum(1, 5 * jnp.abs(change).max()), None

    # Start from a swing that lasts a little over half a period of the leg on its spring.
    stiffness = INERTIA * (1.2 * jnp.pi / period) ** 2 - MOMENT
    guess = jnp.stack([-1.2 * speed, -0.8 * speed, stiffness, 0.8 * speed * angle])
    with jax.default_matmul_precision("highest"):
        unknowns = jax.lax.scan(improve, guess, length=10)[0]
        return Cycle(
            start(unknowns), unknowns[2:], period, _gains(_reversed(start(unknowns)), unknowns[2:], period)
        )
