"""The terms of a person's density: what the cameras saw, how people move, and physics.

Lengths are divided by the body's size. Otherwise a smaller body, nearer the camera, would move less and so
seem likelier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.linalg import cholesky, solve_triangular
from jaxtrack.body import JOINTS, Body
from jaxtrack.inference.smoothing.squares import Term
from jaxtrack.lifting import BONE_ENDS
from jaxtrack.motion import CentredPosePrior
from jaxtrack.tracker.clip._shared import Shared

SUPPORTS = np.array(
    [JOINTS.index(f"{s}_{end}") for end in ("heel", "big_toe", "wrist", "knee") for s in ("left", "right")]
)
SOLES = SUPPORTS[:4]
TAILS = 4.0  # degrees of freedom of each Student's t
# Shares of the body's mass at each joint of one side, from de Leva's (1996) segments.
_MASSES = {"ear": 0.035, "shoulder": 0.119, "elbow": 0.024, "wrist": 0.013, "hip": 0.2, "knee": 0.08}
_MASSES |= {"ankle": 0.016, "heel": 0.007, "big_toe": 0.006}
MASSES = np.array([_MASSES.get(name.partition("_")[2], 0) for name in JOINTS], np.float32)

# Metres from the centre of a joint to the skin on which it may lie. The soles' are fitted.
_RADII = {"wrist": 0.03, "elbow": 0.035, "shoulder": 0.05, "hip": 0.07, "knee": 0.05, "ear": 0.01}
RADII = np.array([_RADII.get(name.partition("_")[2], 0) for name in JOINTS], np.float32)


class Figure(NamedTuple):
    """One frame's body, as the terms read it.

    Attributes:
        state: the root's place as `Person` gives it, and then the angles of a `centred` pose.
        size: the body's, over the one assumed.
        places: of the cameras, and `turn` the tilt that they share.
        travel: how far a carried camera has moved, over `size`. `pose` and `joints` leave it out.
    """

    state: Float[Array, " dofs"]
    shared: Shared
    body: Body
    size: Float[Array, ""]
    pose: Float[Array, " dofs"]
    joints: Float[Array, "joints 3"]
    bones: Float[Array, "bones 3"]
    places: Float[Array, "cameras 3"]
    turn: Float[Array, "3 3"]
    travel: Float[Array | np.ndarray, "3"]


def directions(joints: Float[Array, "joints 3"]) -> Float[Array, "bones 3"]:
    bones = BONE_ENDS @ joints
    return bones / jnp.linalg.norm(bones, axis=1, keepdims=True)


def student(squares: Array) -> Array:
    """Minus the log of Student's t over the last axis, less its value at zero."""
    return (TAILS + squares.shape[-1]) / 2 * jnp.log1p(squares.sum(-1) / TAILS)


class _HeavyTailed(Term):
    def cost(self, squares: Array) -> Array:
        return student(squares)


class _Habitual(_HeavyTailed):
    """A term from which a person may depart for good. Few do, but by any amount, as under Cauchy's law."""

    def offset_cost(self, squares: Array) -> Array:
        return jnp.log1p(squares)


def rays_of(figure: Figure, rotation: Float[Array, "cameras 3 3"]) -> Float[Array, "cameras joints 2"]:
    """Where the detector would see the joints, as x / z and y / z under the assumed focal length."""
    local = (figure.shared.detected(figure.joints)[None] - figure.places[:, None]) @ (
        rotation @ figure.turn
    ).mT
    return local[..., :2] / jnp.maximum(local[..., 2:], 0.2) * jnp.exp(figure.shared.focal)


class Keypoints(_HeavyTailed):
    """The joints lie on the keypoints' rays."""

    rotation: Float[Array, "frames cameras 3 3"]
    rays: Float[Array, "frames cameras joints 2"]

    def values(self, view: Figure) -> Array:
        return rays_of(view, self.rotation) - self.rays


def _towards(lines: Float[Array, "cameras 3"]) -> Float[Array, "cameras 3 3"]:
    """The least rotations that take directions to the z axis."""
    unit = lines / jnp.linalg.norm(lines, axis=1, keepdims=True)
    axis = unit[:, None] * np.eye(3, dtype=np.float32)[None, 2, :, None]
    cross = axis - axis.mT
    return jnp.eye(3)[None] + cross + cross @ cross / (1 + unit[:, 2, None, None])


class Lifting(_HeavyTailed):
    """The bones, and last the upward direction, point as the network says in the frame of its `aim`."""

    rotation: Float[Array, "frames cameras 3 3"]
    aim: Float[Array, "frames cameras 3 3"]
    directions: Float[Array, "frames cameras bones+1 3"]

    def values(self, view: Figure) -> Array:
        # Under another focal length, the person lies in another direction.
        sight, stretch = self.aim[:, 2], jnp.exp(view.shared.focal * np.array([[0, 0, 1]], np.float32))
        aim = self.aim @ _towards(sight).mT @ _towards(sight * stretch)
        own = jnp.vstack([view.bones, np.array([[0, 0, 1]], np.float32)])
        return own[None] @ (aim @ self.rotation @ view.turn).mT - self.directions


class Postures(NamedTuple):
    """A normal over each frame's angles, under which `whitener @ angles − centre` is standard."""

    whitener: Float[Array, "frames angles angles"]
    centre: Float[Array, "frames angles"]

    @classmethod
    def near(cls, prior: CentredPosePrior, states: Float[Array, "frames dofs"]) -> "Postures":
        """EM's bound on the prior's mixture at these states, with its choice softened lest it flicker."""
        white = (states[None, :, -prior.means.shape[1] :] - prior.means[:, None]) @ prior.whiteners.mT
        peaks = prior.log_weights + jnp.log(jnp.diagonal(prior.whiteners, axis1=1, axis2=2)).sum(1)
        shares = jax.nn.softmax((peaks[:, None] - jnp.sum(white**2, -1) / 2) / 2, axis=0).T
        precisions = prior.whiteners.mT @ prior.whiteners
        lower = jax.vmap(cholesky)(jnp.tensordot(shares, precisions, 1))
        pull = shares @ jnp.einsum("kij,kj->ki", precisions, prior.means)
        return cls(lower.mT, jax.vmap(solve_triangular)(lower, pull))


class Posture(_Habitual):
    """The angles keep near those that are usual in such a posture."""

    whitener: Float[Array, "frames angles angles"]
    centre: Float[Array, "frames angles"]

    def values(self, view: Figure) -> Array:
        return (self.whitener @ view.state[-len(self.centre) :] - self.centre)[:, None]


class Limits(Term):
    """No angle passes its limits by much."""

    def values(self, view: Figure) -> Array:
        return view.body.beyond_limits(view.pose, supple=True)[3:]


class Turning(_HeavyTailed):
    """The bones' directions in the world accelerate little."""

    def values(self, view: Figure) -> Array:
        return view.bones


class Bending(_HeavyTailed):
    """Nor do the angles, some of which move no bone."""

    def values(self, view: Figure) -> Array:
        return view.state[3:, None]


class Carrying(_HeavyTailed):
    """Nor does a carried camera."""

    def values(self, view: Figure) -> Array:
        return jnp.asarray(view.travel)


class Holding(Term):
    """It sets out from the origin, and stays near one height."""

    def values(self, view: Figure) -> Array:
        return jnp.asarray(view.travel)


class Momentum(Term):
    """The centre of mass is pushed little along the ground. Upwards, it is supported or else falls freely.

    Its values are along the first camera's axis, across it, and upwards; and then upwards again in true
    metres, in which gravity is known. The tails along the ground are light, as friction makes them. Across
    the axis they are wider: the image shows a hard push there, and resisting it would draw the body nearer.

    Attributes:
        axes: those three directions, as rows.
        odds: the log of the density of free fall over that of support, each at its peak.
    """

    axes: Float[Array, "frames 3 3"]
    odds: Float[Array, " frames"]

    def values(self, view: Figure) -> Array:
        centre = MASSES @ view.joints
        place = view.state[:3] + view.travel + (centre - view.pose[:3]) / view.size
        return jnp.append(self.axes @ place, centre[2] + view.size * view.travel[2])

    def cost(self, squares: Array) -> Array:
        upwards = -jnp.logaddexp(-student(squares[:, 2:3]), self.odds - squares[:, 3] / 2)
        return squares[:, :2].sum(1) / 2 + upwards


def clearances(figure: Figure, sole: Float[Array, " joints"]) -> Float[Array, " joints"]:
    return (figure.joints[:, 2] - figure.shared.floor) / figure.size + figure.travel[2] - sole


class Contacts(_Habitual):
    """Each of `SUPPORTS` bears weight or is free. One that bears it may stay put, and may be on the floor.

    Its values are the point's x, y and z, and then its clearance. A heel may be held off the floor by habit.

    Attributes:
        chance: that it bears weight, before its values are seen.
        shares: of such points, those that stay put, unlike on a belt, and are on the floor, unlike on a box.
        odds: the log of the factor by which each of those raises the density at zero.
    """

    sole: Float[Array, "frames joints"]
    chance: Float[Array, "frames supports"]
    shares: Float[Array, "frames supports 2"]
    odds: Float[Array, "frames 2"]

    def values(self, view: Figure) -> Array:
        places = (view.joints[SUPPORTS] - view.places[:1]) / view.size + view.travel[None]
        return jnp.column_stack([places, clearances(view, self.sole)[SUPPORTS]])

    def bearing(self, squares: Array) -> Array:
        """The chance of bearing weight, times the likelihood ratio."""
        costs = jnp.stack([student(squares[..., :3]), student(squares[..., 3:])], -1)
        return self.chance * jnp.prod(1 + self.shares * jnp.expm1(self.odds[:, None] - costs), axis=-1)

    def cost(self, squares: Array) -> Array:
        return -jnp.log(1 - self.chance + self.bearing(squares))


class Sinking(_HeavyTailed):
    """No joint is under the floor."""

    sole: Float[Array, "frames joints"]

    def values(self, view: Figure) -> Array:
        return jnp.minimum(clearances(view, self.sole), 0)[:, None]
