"""One density over a person's motion and shape, the cameras, the floor and the detector's errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import JOINTS, Body, uncentred
from jaxtrack.inference.smoothing.squares import SquaresModel, Stencil, Term, delayed
from jaxtrack.lifting import BONE_ENDS
from jaxtrack.motion import CentredPosePrior
from jaxtrack.tracker.clip import _terms as terms
from jaxtrack.tracker.clip._evidence import Evidence
from jaxtrack.tracker.clip._shared import Shared
from jaxtrack.tracker.clip._terms import RADII, SOLES, SUPPORTS, Figure, Postures
from jaxtrack.tracker.clip._widths import Widths

USUAL_HEIGHT = 1.7  # metres
USUAL_SD = np.array([0.07, 0.07, 0.13], np.float32)  # of the network's directions, on the real clips
_ADULT_SD, _TILT_SD, _ANY_FLOOR_SD = 0.07, 0.2, 3.0  # relative; radians; metres
_LIMIT_SD, _SUNK_SD = 0.04, 0.02  # radians; metres
# m/s² along the first camera's axis and across it. A fit to our clips, in which nobody sidesteps, wants less,
# and someone who sways by 0.3 m is then placed a fifth too near.
_PUSH = np.array([0.5, 3.0], np.float32)
_GRAVITY = np.array([0, 0, 0, -9.81], np.float32)
# Judgements: the share of each of `SUPPORTS`' contacts that are with the floor; that of the frames with no
# foot down that are flight; and the chance that a hand holds on, with more when no foot is down, and
# only then for a knee.
_ON_FLOOR, _ALOFT, _HOLDING = np.repeat(np.array([0.9, 0.9, 0.1, 0.3], "f"), 2), 0.95, (0.1, 0.7)
# Judgements, for a carried camera: its acceleration in m/s² (2 to 8 give the same steps); the sd of its
# height in metres, and the seconds in which that is forgotten; and the sds of its first place and speed.
_CARRYING, _HEIGHT_SD, _HEIGHT_SECONDS, _START_SD, _SPEED_SD = 4.0, 0.1, 3.0, 0.01, 3.0
# A factor on the slip of feet that alone hold the world in place. At 1, the laboratory's slowest walk came
# out 9% short; at a third or a sixth, 2 to 3%.
_FIRMER = 1 / 3


class Setting(NamedTuple):
    """What is known beforehand. The flags may be traced.

    Attributes:
        body: of the stated height, or a usual one.
        places: the cameras' positions, and `rotation` the first one's before it turns.
        placed: the cameras' poses were measured.
        stated: the height was given.
        focal_sd: relative; 0 if the focal length is known.
        lengths: the limbs' lengths are unknown.
        blazepose: the keypoints are that detector's.
        floor: roughly the floor's height, or NaN if no foot shows it.
        grounded: the floor is the calibration's z = 0.
        veering: the sd of a carried camera's heading after a metre. None, for one that stays in its place,
            compiles another program.
    """

    body: Body
    places: Float[Any, "cameras 3"]
    rotation: Float[Any, "3 3"]
    prior: CentredPosePrior
    placed: Any
    stated: Any
    focal_sd: Any
    lengths: Any
    blazepose: Any
    floor: Any = np.float32(np.nan)
    grounded: Any = np.False_
    veering: Any = None

    @property
    def carried(self) -> bool:
        return self.veering is not None

    def figure(self, state: Float[Array, " dofs"], vector: Float[Array, " shared"]) -> Figure:
        """A state's root is measured from the first camera, as if `Shared` changed nothing.

        So the person stays where they are in the image while the size, the tilt or the focal length moves.
        """
        shared, dofs = Shared.of(vector), len(self.body.dofs)
        state, travel = state[:dofs], state[dofs:] if self.carried else np.zeros(3, "f")
        body, turn, axis = shared.resized(self.body), shared.turn(), self.rotation[2]
        size = body.stature / self.body.stature
        root = size * (state[:3] + jnp.expm1(shared.focal) * (state[:3] @ axis) * axis) @ turn
        pose = jnp.append(self.places[0] + root, uncentred(state)[3:])
        joints = body.joints(pose)
        bones = terms.directions(joints)
        return Figure(state, shared, body, size, pose, joints, bones, self.places, turn, travel)


class Person(SquaresModel):
    """See `person`."""

    setting: Setting

    def view(self, state: Array, shared: Array) -> Figure:
        return self.setting.figure(state, shared)


def doubts(seen: Evidence) -> tuple[Float[Array, "frames cameras 1"], Float[Array, "frames cameras joints"]]:
    """The log of the network's sd over the usual: in each frame, and beside that, in each joint's bones."""
    doubt = jnp.log(seen.directions_sd[..., :-1, 0] / USUAL_SD[0])
    frame = doubt.mean(-1, keepdims=True)
    return frame, (doubt - frame) @ ((BONE_ENDS != 0) / np.maximum((BONE_ENDS != 0).sum(0), 1))


def keypoint_weights(seen: Evidence, widths: Widths, tall: Array) -> Float[Array, "frames cameras joints"]:
    """One over the sd of each keypoint's ray, and zero in a gap."""
    frame, limb = doubts(seen)
    level = jnp.exp(widths.doubt_power[0] * frame + widths.doubt_power[1] * limb)
    still = widths.keypoint * level * (1 + widths.unsure * (1 - seen.confidence) ** 2) * tall
    return (seen.confidence > 0) * seen.distance[..., None] / jnp.hypot(still, widths.timing * seen.speeds)


def outward(seen: Evidence) -> Float[Array, "frames cameras joints 2"]:
    """The keypoints' rays from their middle."""
    weights = seen.confidence[..., None] + 1e-6
    return seen.rays - jnp.sum(weights * seen.rays, 2, keepdims=True) / weights.sum(2, keepdims=True)


def _sightings(seen: Evidence, setting: Setting, widths: Widths, tall: Array) -> dict[str, Term]:
    weight = jnp.repeat(keypoint_weights(seen, widths, tall)[..., None], 2, -1)
    points = Stencil.lasting(seen.gaps, weight, widths.keypoint_seconds, widths.keypoint_constant[:, None])
    axes = np.array([0, 0, 1])
    factor, constant = (
        jnp.vstack([bones[:, axes], jnp.full((1, 3), up)])
        for bones, up in ((widths.bone, widths.up), (widths.bone_constant, widths.up_constant))
    )
    sd = factor * USUAL_SD * (seen.directions_sd / USUAL_SD) ** widths.bone_power[axes]
    bones = Stencil.lasting(seen.gaps, seen.lifted[..., None, None] / sd, widths.bone_seconds[axes], constant)
    shrunk = setting.blazepose * (widths.shrinking[0] + widths.shrinking[1] * doubts(seen)[0])
    return {
        "keypoints": terms.Keypoints(points, seen.rotation, seen.rays + shrunk[..., None] * outward(seen)),
        "lifting": terms.Lifting(bones, seen.rotation, seen.aim, seen.directions),
    }


def _camera(gaps: Array, steadiness: Array) -> dict[str, Term]:
    """It sets out anew wherever the frames are not linked. Its first speed matters if no foot rests."""
    first = ~jnp.isfinite(gaps)
    start = Stencil.fresh(jnp.column_stack([first / _START_SD + delayed(first, 1) / (_SPEED_SD * gaps)] * 2))
    height = Stencil.lasting(gaps, jnp.full((len(gaps), 1), 1 / _HEIGHT_SD), _HEIGHT_SECONDS, 0)
    held = Stencil(tuple(map(jnp.hstack, zip(start.taps, height.taps, strict=True))))  # type: ignore[arg-type]
    return {
        "carrying": terms.Carrying(Stencil.acceleration(gaps, steadiness)),
        "holding": terms.Holding(held),
    }


def _movement(
    seen: Evidence, kinds: Postures, setting: Setting, widths: Widths, tall: Array
) -> dict[str, Term]:
    gaps, found = seen.gaps, jnp.isfinite(setting.floor)
    linked = jnp.isfinite(gaps)
    # White noise counts in proportion to the time that a frame stands for.
    share = jnp.sqrt(30 * jnp.where(linked, gaps, 1 / 30))

    def each(value: Any) -> Array:
        return jnp.broadcast_to(value, (len(gaps), *jnp.shape(value)))

    def white(sd: Array) -> Array:
        return (share / each(sd).T).T

    posture = Stencil.lasting(
        gaps, each(1 / widths.posture[:, None]), widths.posture_seconds[:, None], widths.habit[:, None]
    )
    # A carried camera's first axis is no direction in particular.
    push = jnp.append(_PUSH[[1, 1]] if setting.carried else _PUSH, widths.push)
    bearing = jnp.arctan2(setting.rotation[2, 1], setting.rotation[2, 0])
    cos, sin = jnp.cos(bearing), jnp.sin(bearing)
    footless = jnp.prod(1 - seen.contact, axis=1)
    aloft = 1e-4 + _ALOFT * delayed(footless, 1)
    sole = each(tall * jnp.asarray(RADII).at[SOLES].set(jnp.repeat(widths.sole, 2)))
    slip = widths.slip * tall * (_FIRMER if setting.carried else 1)
    slips = Stencil.rate(gaps, white(jnp.full((len(SUPPORTS), 3), slip)))
    rests = Stencil.fresh(white(jnp.full((len(SUPPORTS), 1), widths.rest * tall)))
    contact = Stencil(tuple(jnp.concatenate(pair, -1) for pair in zip(slips.taps, rests.taps, strict=True)))  # type: ignore[arg-type]
    raised = jnp.zeros((len(SUPPORTS), 4)).at[:2, 3].set(widths.heel * tall)
    contact = contact._replace(loading=contact.taps[0] * raised[None])
    hand, knee = _HOLDING[0] + _HOLDING[1] * footless, _HOLDING[1] * footless
    chance = jnp.column_stack([seen.contact, hand, hand, knee, knee])
    staying, camera = linked[:, None] * delayed(chance, 1), {}
    if not setting.carried:
        staying /= 1 + (seen.end_speeds / widths.still) ** 4
    else:
        # The image no longer shows what stays put. The network knows that of a foot, but not of a hand.
        staying, camera = (
            staying * np.isin(SUPPORTS, SOLES)[None],
            _camera(gaps, white(jnp.full(3, _CARRYING))),
        )
    shares = jnp.stack([staying, each(_ON_FLOOR * found)], -1)
    return camera | {
        "posture": terms.Posture(posture, *kinds),
        "limits": terms.Limits(Stencil.fresh(each(jnp.full(len(widths.bending), 1 / _LIMIT_SD)))),
        "turning": terms.Turning(
            Stencil.acceleration(gaps, white(jnp.repeat(widths.turning[:, None], 3, 1)))
        ),
        "bending": terms.Bending(Stencil.acceleration(gaps, white(widths.bending[:, None]))),
        "momentum": terms.Momentum(
            Stencil.acceleration(gaps, white(push), _GRAVITY),
            each(jnp.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])),
            jnp.log(aloft / (1 - aloft) * widths.push[0] / widths.push[1]),
        ),
        "contacts": terms.Contacts(contact, sole, chance, shares, each(jnp.log(widths.odds))),
        "sinking": terms.Sinking(Stencil.fresh(found * white(jnp.full((len(JOINTS), 1), _SUNK_SD))), sole),
    }


def person(seen: Evidence, kinds: Postures, steps: Any, setting: Setting, widths: Widths) -> Person:
    """The posterior given the first `steps` rows of evidence. A state is as `Setting.figure` reads it."""
    tall, found = setting.body.stature / USUAL_HEIGHT, jnp.isfinite(setting.floor)
    mean = Shared(
        lengths=widths.lengths_mean * setting.lengths,
        offsets=widths.offsets_mean * setting.blazepose,
        floor=jnp.where(found & ~setting.grounded, setting.floor, 0),
    )
    sd = Shared(
        jnp.where(setting.stated, widths.stature, _ADULT_SD),
        widths.lengths * setting.lengths,
        widths.offsets,
        jnp.where(setting.grounded, widths.floor, _ANY_FLOOR_SD * found),
        _TILT_SD * ~setting.placed,
        setting.focal_sd * widths.focal,
    )
    every = _sightings(seen, setting, widths, tall) | _movement(seen, kinds, setting, widths, tall)
    return Person(every, mean.vector(jnp), sd.vector(jnp), steps, setting)
