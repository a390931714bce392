"""A 3D body driven by the anthropomorphic walker under stochastic control (Brubaker's tutorial)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrack._numerics.linalg import cholesky
from jaxtrack.body import Body
from jaxtrack.inference import MultivariateNormal, Normal
from jaxtrack.motion._activity import GRAVITY, drift, leg_length, nearest_start
from jaxtrack.motion._base import Motion, Moving, per_dof
from jaxtrack.motion._mixture import DOFS, POSTURE
from jaxtrack.motion._walker_gaits import Cycle, cyclic_gait
from jaxtrack.motion._walker_physics import State, advance, flow, hip_position

_PACES = np.array(
    [-2, -1, 0, 1, 2], np.float32
)  # standard deviations of speed and of step length that are solved for
_PHASES = 10  # in a step, that are tried for the start pose
_LONGEST = 0.8  # units of time (about a quarter of a second) that one transition can simulate
_BOUNDS = np.array([1.2, 1.2, 3, 3], np.float32)  # keep a fallen walker's state finite
_PACE_MEMORY, _TURN_MEMORY = 4.0, 1.5  # seconds
_TURNING = 0.4  # standard deviation of the rate of turning, in radians per second
_CONTACT_NOISE = np.array([0.05, 0.05, 0.02, 0.08], np.float32)  # metres and radians in a second
_LEG_NOISE = np.array(
    [0.01, 0.02, 0.03, 0.08], np.float32
)  # in a second; the rates' share stands for the impulse's
_STIFFNESS_NOISE = 0.01
_SIDE_SD = 0.01  # `side` is discrete; this gives it a density

# The angles that the walker does not drive are critically damped springs: rest, spread and frequency.
_REST = {"elbow": 0.4, "shoulder_abduction": 0.12}
_SPREAD = {"elbow": 0.25, "shoulder": 0.18, "knee": 0.15, "neck": 0.15, "ankle": 0.15, "rotation": 0.12}
_FREQUENCY = {"knee": 25.0, "shoulder_flexion": 12.0}


def _pair(name: str) -> np.ndarray:
    return np.array([DOFS.index(f"{side}_{name}") for side in ("left", "right")]) - POSTURE.start


_HIPS, _KNEES, _SHOULDERS = (_pair(f"{joint}_flexion") for joint in ("hip", "knee", "shoulder"))
_PITCH = DOFS.index("pelvis_pitch") - POSTURE.start


@jax.jit
def _solve_gaits() -> Cycle:
    """Gaits around the step length that people prefer at each speed."""
    speeds = 0.43 * jnp.exp(0.22 * _PACES)[:, None]
    lengths = 0.75 * (speeds / 0.43) ** 0.42 * jnp.exp(0.07 * _PACES)[None]
    return jax.vmap(jax.vmap(cyclic_gait, (None, 0)))(speeds[:, 0], lengths)


class WalkerState(NamedTuple):
    """The planar walker, where it stands, and the rest of the body.

    Attributes:
        contact: the stance foot's place on the ground, and the heading.
        legs: the walker's state.
        side: 1 on the left foot, -1 on the right.
        stiffness: of the spring during this step.
        pace: the speed and step length aimed at, in standard deviations.
        turning: the rate of change of heading, in standard deviations.
        posture: joint angles and their rates; hip flexion is relative to the walker's leg.
    """

    contact: Any
    legs: Any
    side: Any
    stiffness: Any
    pace: Any
    turning: Any
    posture: Any


def _by_side(side: Array, stance_and_swing: Array) -> Float[Array, "2"]:
    return jnp.where(side > 0, stance_and_swing, stance_and_swing[::-1])


def _rest(body: Body, legs: State, side: Array) -> Float[Array, "posture"]:
    """Where the springs pull: a knee bends while its leg trails, and an arm swings against its leg."""
    knees = jnp.stack([0.15 + 0.6 * jax.nn.sigmoid(-20 * legs[0] - 6), 1.15 * jax.nn.sigmoid(-10 * legs[1])])
    rest = jnp.asarray(per_dof(body, _REST, 0.0)[POSTURE])
    return rest.at[_KNEES].set(_by_side(side, knees)).at[_SHOULDERS].set(-0.7 * _by_side(side, legs[:2]))


def _springs(body: Body) -> tuple[np.ndarray, np.ndarray]:
    return per_dof(body, _SPREAD, 0.06)[POSTURE], per_dof(body, _FREQUENCY, 4.0)[POSTURE]


def _along(heading: Array, forward: Array, left: Array) -> Float[Array, "2"]:
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    return jnp.stack([forward * cos - left * sin, forward * sin + left * cos])


class Walker(Motion):
    """Walking on level ground, simulated: two rigid legs, a spring at the hip, and a push at toe-off.

    The walker gives the stance foot's contact and the line from each hip to its ankle. The other angles are
    smooth second-order processes. At each heel strike the controls are set for a speed and a step length
    that drift at random, from 0.8 to 2 m/s for an adult. Frames must be at most a quarter of a second apart.

    Attributes:
        noise: a factor on the random changes of the contact, the legs and the stiffness.
        gaits: the cyclic gaits, on a grid of speeds and step lengths.
    """

    noise: Float[Array, ""] | float
    gaits: Cycle = eqx.field(repr=False)

    def __init__(self, noise: Float[Array, ""] | float = 1.0) -> None:
        self.noise = noise
        self.gaits = _solve_gaits()

    def _gait(self, pace: Float[Array, "2"]) -> Cycle:
        """Bilinear interpolation in the grid."""
        offsets = jnp.clip(pace, _PACES[0], _PACES[-1])[:, None] - _PACES[None]
        weights = jnp.maximum(1 - jnp.abs(offsets), 0)
        return jax.tree.map(
            lambda leaf: jnp.einsum("i,j,ij...->...", *weights, leaf, precision="highest"), self.gaits
        )

    def pose(self, body: Body, state: WalkerState) -> Float[Array, "dofs"]:
        forward, up = (leg_length(body) * length for length in hip_position(state.legs[0]))
        ground = state.contact[:2] + _along(state.contact[3], forward, 0 * forward)
        angles = state.posture.pose
        thighs = _by_side(state.side, state.legs[:2]) + angles[_KNEES] / 2 + angles[_PITCH]
        root = jnp.stack([*ground, state.contact[2] + up, state.contact[3]])
        return jnp.concatenate([root, angles.at[_HIPS].add(thighs)])

    def initial(
        self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]
    ) -> MultivariateNormal:
        """The stance leg, the point in the step and the pace that best explain the start pose."""
        widths, frequencies = _springs(body)
        # Near the strike either leg may bear the weight, and the knees lag their springs: allow for more.
        sd = (0.5, 0.7 / _PHASES, _SIDE_SD, 1, 1.5 * widths)

        def on_cycle(start: tuple) -> WalkerState:
            root, phase, side, pace, offsets = start
            gait = self._gait(pace)
            legs = flow(gait.start, gait.controls[0], phase * gait.period, 8)
            forward, up = (leg_length(body) * length for length in hip_position(legs[0]))
            contact = root - jnp.stack([*_along(root[3], forward, 0 * forward), up, 0 * up])
            posture = Moving(_rest(body, legs, side) + offsets, jnp.zeros_like(offsets))
            return WalkerState(contact, legs, side, gait.controls[0], pace, jnp.zeros(()), posture)

        def candidate(index: Array) -> tuple:
            phase, side = (index % _PHASES + 0.5) / _PHASES, jnp.where(index < _PHASES, 1.0, -1.0)
            return pose[:4], phase, side, jnp.full(2, 1e-3), jnp.zeros(len(widths))  # off the grid's corner

        candidates = jax.vmap(candidate)(jnp.arange(2 * _PHASES, dtype=jnp.float32))
        start = nearest_start(lambda start: self.pose(body, on_cycle(start)), candidates, sd, pose, spread)
        centre, unravel = ravel_pytree(start.mean)
        slope, mean = jax.jacfwd(
            lambda x: (ravel_pytree(state := on_cycle(unravel(x)))[0], state), has_aux=True
        )(centre)
        extra = WalkerState(0.005, 0.005, _SIDE_SD, 0.003, 0.1, 1, Moving(0.005, widths * frequencies))
        root = jnp.matmul(slope, start.cholesky, precision="highest")
        covariance = jnp.matmul(root, root.T, precision="highest")
        covariance += jnp.diag(ravel_pytree(Normal(mean, extra).variance)[0])
        return MultivariateNormal(mean, cholesky=cholesky(covariance))

    def transition(self, body: Body, state: WalkerState, seconds: Float[Array, ""]) -> Normal:
        leg, gait = leg_length(body), self._gait(state.pace)

        def control(legs: State) -> Array:
            controls = gait.controls + jnp.sum(gait.gains * (legs - gait.end)[None], axis=1)
            return jnp.maximum(controls, jnp.float32([-0.03, 0]))  # a foot can only push

        duration = jnp.minimum(seconds * jnp.sqrt(GRAVITY / leg), _LONGEST)
        later = advance(state.legs, state.stiffness, control, duration)
        side = jnp.where((state.side > 0) != later.struck, 1.0, -1.0)

        # The body turns about its hips, so the contact swings round beneath it.
        turn, heading = _TURNING * state.turning * seconds, state.contact[3]
        swing = -turn * leg * hip_position(state.legs[0])[0]
        moved = jnp.stack([*_along(heading, leg * later.step_length, swing), 0 * turn, turn])

        widths, frequencies = _springs(body)
        rest, time = _rest(body, state.legs, state.side), frequencies * seconds
        offset, rate, decay = state.posture.pose - rest, state.posture.velocity / frequencies, jnp.exp(-time)
        posture = Moving(
            rest + decay * ((1 + time) * offset + time * rate),
            frequencies * decay * ((1 - time) * rate - time * offset),
        )
        # What the decay takes from a spring's variance, the noise puts back.
        lost = [1 - decay**2 * ((1 + sign * time) ** 2 + time**2) for sign in (1, -1)]
        shakes = [widths * jnp.sqrt(jnp.maximum(share, 1e-5)) for share in lost]

        shake = self.noise * jnp.sqrt(seconds)
        means, sds = zip(
            (state.contact + moved, shake * _CONTACT_NOISE),
            (jnp.clip(later.state, -_BOUNDS, _BOUNDS), shake * _LEG_NOISE),
            (side, _SIDE_SD),
            (later.stiffness, shake * _STIFFNESS_NOISE),
            drift(state.pace, seconds, _PACE_MEMORY),
            drift(state.turning, seconds, _TURN_MEMORY),
            (posture, Moving(shakes[0], frequencies * shakes[1])),
            strict=True,
        )
        return Normal(WalkerState(*means), WalkerState(*sds))

    @property
    def observed(self) -> WalkerState:
        return WalkerState(True, True, True, False, False, False, Moving(True, False))
