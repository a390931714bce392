"""The anthropomorphic walker of McGeer and Kuo, as Brubaker's tutorial presents it.

Two straight legs with rounded feet swing in a plane from a hip that carries the torso as a point mass. A
spring between the legs sets the cadence, and an impulse at toe-off restores the energy that each heel
strike takes. Total mass, leg length and gravity are all 1, so one solution serves a person of any size:
lengths scale by the leg length L, and times by √(L / g).

A state is (φ₁, φ₂, φ₁', φ₂'): the angles of the stance leg and the swing leg from the vertical, positive
with the foot ahead of the hip, and their rates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

State = Float[Array, "4"]

FOOT_RADIUS = 0.3
LEG_MASS = 0.161  # each; the torso has the rest
LEG_CENTRE = 0.355  # from the hip to the leg's centre of mass
LEG_GYRATION = 0.326  # radius of gyration about that centre
_SHAFT = 1 - FOOT_RADIUS  # from the hip to the centre of the foot's arc
MOMENT = LEG_MASS * LEG_CENTRE
INERTIA = LEG_MASS * (LEG_GYRATION**2 + LEG_CENTRE**2)  # about the hip
_SHORTEST_STEP = 0.05  # radians; a straight swing leg grazes the ground as it passes, and that is no strike


def hip_position(stance: Array) -> tuple[Array, Array]:
    """Forward and up, from where the stance foot touches the ground when its leg is upright."""
    return -FOOT_RADIUS * stance - _SHAFT * jnp.sin(stance), FOOT_RADIUS + _SHAFT * jnp.cos(stance)


def _hip_rate(stance: Array) -> tuple[Array, Array]:
    """The derivative of `hip_position`."""
    return -FOOT_RADIUS - _SHAFT * jnp.cos(stance), -_SHAFT * jnp.sin(stance)


def _solve_mass(stance: Array, swing: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The inverse of the generalised mass matrix, applied to (first, second)."""
    constant = FOOT_RADIUS**2 + _SHAFT**2 + INERTIA - 2 * MOMENT * _SHAFT
    own = constant + 2 * FOOT_RADIUS * (_SHAFT - MOMENT) * jnp.cos(stance)
    shared = -MOMENT * (FOOT_RADIUS * jnp.cos(swing) + _SHAFT * jnp.cos(stance - swing))
    determinant = own * INERTIA - shared**2
    return (INERTIA * first - shared * second) / determinant, (own * second - shared * first) / determinant


def derivative(state: State, stiffness: ArrayLike) -> State:
    """Lagrange's equations of motion between collisions, with gravity and the spring κ."""
    stance, swing, stance_rate, swing_rate = state
    spring, between = stiffness * (swing - stance), _SHAFT * jnp.sin(stance - swing)
    on_stance = (_SHAFT - MOMENT) * jnp.sin(stance) * (1 + FOOT_RADIUS * stance_rate**2) + spring
    on_stance -= MOMENT * (FOOT_RADIUS * jnp.sin(swing) - between) * swing_rate**2
    on_swing = -MOMENT * (jnp.sin(swing) + between * stance_rate**2) - spring
    return jnp.stack([stance_rate, swing_rate, *_solve_mass(stance, swing, on_stance, on_swing)])


def flow(state: State, stiffness: ArrayLike, duration: ArrayLike, steps: int) -> State:
    """The state after `duration` without a collision, by steps of the classical Runge-Kutta method."""
    step = jnp.asarray(duration) / steps

    def one_step(state: State, _: None) -> tuple[State, None]:
        def stage(slope: State, fraction: Array) -> tuple[State, State]:
            slope = derivative(state + fraction * step * slope, stiffness)
            return slope, slope

        first, second, third, last = jax.lax.scan(stage, 0 * state, jnp.float32([0, 0.5, 0.5, 1]))[1]
        return state + step / 6 * (first + 2 * (second + third) + last), None

    return jax.lax.scan(one_step, state, length=steps)[0]


def collide(state: State, impulse: ArrayLike) -> State:
    """Toe-off with the impulse ι towards the hip, then an inelastic heel strike; the legs change roles.

    The strike's own impulse acts at the new contact, so it does no work in any motion that rolls on that
    contact: momentum along those motions is conserved.
    """
    trailing, leading, trailing_rate, leading_rate = state
    forward, up = (rate * trailing_rate for rate in _hip_rate(trailing))

    def about_hip(angle: Array, rate: Array) -> Array:
        return MOMENT * (forward * jnp.cos(angle) + up * jnp.sin(angle)) + INERTIA * rate

    push = jnp.stack([-_SHAFT * jnp.sin(trailing), hip_position(trailing)[1]])
    momentum = jnp.stack([forward, up]) + impulse * push / jnp.linalg.norm(push)
    for angle, rate in ((trailing, trailing_rate), (leading, leading_rate)):
        momentum += MOMENT * rate * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    rolling = jnp.sum(momentum * jnp.stack(_hip_rate(leading))) + about_hip(leading, leading_rate)
    rates = _solve_mass(leading, trailing, rolling, about_hip(trailing, trailing_rate))
    return jnp.stack([leading, trailing, *rates])


class Advance(NamedTuple):
    """A later state and stiffness, whether the legs changed roles on the way, and the step's length if so."""

    state: State
    stiffness: Float[Array, ""]
    struck: Bool[Array, ""]
    step_length: Float[Array, ""]


def advance(
    state: State, stiffness: Array, control: Callable[[State], Float[Array, "2"]], duration: ArrayLike
) -> Advance:
    """Simulate for a `duration` well short of one step, through a heel strike if there is one.

    `control` gives the next step's stiffness and the impulse from the state just before the strike.
    """
    end = flow(state, stiffness, duration, 2)
    # Both feet are on the ground where the angles add up to zero.
    before, after = state[0] + state[1], end[0] + end[1]
    struck = (after <= 0) & (after < before) & (end[0] < -_SHORTEST_STEP) & (end[1] > 0)
    share = jnp.clip(before / jnp.maximum(before - after, 1e-6), 0, 1)
    contact = flow(state, stiffness, share * duration, 2)
    next_stiffness, impulse = control(contact)
    onward = flow(collide(contact, impulse), next_stiffness, (1 - share) * duration, 2)
    length = hip_position(contact[0])[0] - hip_position(contact[1])[0]
    return Advance(
        jnp.where(struck, onward, end),
        jnp.where(struck, next_stiffness, stiffness),
        struck,
        jnp.where(struck, length, 0),
    )
