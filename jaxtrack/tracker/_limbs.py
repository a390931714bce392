"""A search of all the places that a limb can reach, for one that suits the image better than the track's.

The filter follows one mode. An arm that it leaves on the trunk, or behind in a quick swing, has no gradient
back to the real one, so each limb is searched for in its turn. They are numbered as in `_audit.LIMBS`.
"""

import dataclasses
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrack._archive import read_shipped
from jaxtrack.body import DOF_SUBSETS, Body
from jaxtrack.cues import Collisions, Floor, Foreground, JointLimits, Posture
from jaxtrack.inference.filters import GaussianHMCState
from jaxtrack.motion import Autoregressive, CentredPosePrior, Moving
from jaxtrack.tracker._pose_model import Evidence, Subject
from jaxtrack.vision import Camera

NO_LIMB, COUNT = -1, 4
_SIDES = ("left", "right")
_ANGLES = [
    (f"{upper}_flexion", f"{upper}_abduction", f"{upper}_rotation", f"{lower}_flexion")
    for upper, lower in (("shoulder", "elbow"), ("hip", "knee"))
]
_DOFS = np.array([[DOF_SUBSETS["all"].index(f"{s}_{a}") for a in kind] for kind in _ANGLES for s in _SIDES])
_PARTS = [
    [f"{side}_{part}" for part in kind]
    for kind in (("upper_arm", "forearm", "hand"), ("thigh", "shank", "foot"))
    for side in _SIDES
]
_PRIORS = (Collisions, Floor, JointLimits, Posture)
_TURNS, _INTERVAL = (0, 1, 2, 0, 1, 3), 0.1  # arms stray more often; seconds from one turn to the next
PERIODS = _INTERVAL * len(_TURNS) / np.bincount(_TURNS)  # seconds between two searches for each limb
_KEPT, _TRIES = 8, 8  # places kept from round to round, and those tried for each
_SPREADS = (np.inf, 0.25, 0.12)  # radians about the kept places in each round; at first, anywhere
_NEARBY = 0.08  # likewise about the track's own place
_BANKS = 8  # sets of tries, since a place that one misses may be in the next
_ELSEWHERE = 0.16  # metres across the image from the track's two joints of the limb, on average
# Log likelihoods: by which another place must win, and by which the best trails when the search gives up.
# On 24 stretches of video, hardly any winner had trailed by more, and two searches in three ended at once.
_MARGIN, _HOPELESS = 2.0, 12.0
_FOUND_SD = (0.15, 3.0)  # of a moved limb's angles, and of their rates per second


def limb_due(time: float, seconds: float) -> int:
    """The limb to search for in a frame at this time, this long after the last, or `NO_LIMB`."""
    interval = max(_INTERVAL, seconds)  # so that slow video passes over no turn
    turn, before = (int(instant / interval + 0.25) for instant in (time, time - seconds))
    return _TURNS[turn % len(_TURNS)] if turn != before else NO_LIMB


def _first_parts(body: Body) -> list[int] | None:
    """Where each limb's parts begin, if the skeleton has them in a row."""
    names = [part.name for part in body.skeleton.parts]
    found = [i for limb in _PARTS for i in range(len(names)) if names[i : i + len(limb)] == limb]
    return found if len(found) == COUNT else None


def can_search(subject: Subject, belief: Any) -> bool:
    """Whether this kind of track can be searched, and needs to be: keypoints mend a track otherwise."""
    return (
        isinstance(belief, GaussianHMCState)
        and isinstance(subject.motion, Autoregressive)
        and _first_parts(subject.body) is not None
        and any(type(cue) is Foreground for cue in subject.cues)
        and not any(cue.needs == "keypoints" for cue in subject.cues)
    )


@cache
def _tries(motion: type[Autoregressive]) -> Float[np.ndarray, "2 banks rounds kept tries angles"]:
    """For arms and for legs: draws from the pose prior in the first round, and steps in the rest."""
    rng, shape = np.random.default_rng(0), (_BANKS, len(_SPREADS), _KEPT, _TRIES)
    prior = read_shipped(CentredPosePrior.kind)
    weights = np.exp(0.5 * prior["log_weights"][:-1].astype(float))  # rare postures get more than their share
    kinds = rng.choice(len(weights), shape, p=weights / weights.sum())
    noise, roots = rng.normal(size=(*shape, prior["means"].shape[1])), np.linalg.inv(prior["whiteners"])
    postures = prior["means"][kinds] + np.einsum("...ij,...j", roots[kinds], noise)
    poses = CentredPosePrior._poses(np.concatenate([np.zeros((*shape, 4)), postures], -1))
    anywhere = np.moveaxis(motion._coordinates(poses)[..., _DOFS[::2]], -2, 0)
    spreads = np.array([[_NEARBY, *[spread] * (_KEPT - 1)] for spread in _SPREADS])[..., None, None]
    tries = np.where(np.isinf(spreads), anywhere, spreads * noise[..., : _DOFS.shape[1]])
    tries[:, :, 0, 0, 0] = 0  # the track's own place
    return tries.astype(np.float32)


def _judged(subject: Subject, evidence: Evidence, held: Moving, moved: Moving, first: Array) -> tuple:
    """The log likelihood of a state that differs in one limb, and whether that lies elsewhere in an image."""
    before, view = subject.view(held), subject.view(moved)
    given = list(zip(subject.cues, evidence.prepared, strict=True))
    foreground, pixels = next((cue, own) for cue, own in given if type(cue) is Foreground)

    def through(camera: Camera, own: Any) -> tuple[Array, Array]:
        old, new = before.through(camera).outline, view.through(camera).outline
        apart = jnp.linalg.norm(new.end - old.end, axis=0) * old.depths[1] / camera.focal.mean()
        fit = foreground._of_limb(old, own, first, len(_PARTS[0]))(new)
        return fit, jax.lax.dynamic_slice_in_dim(apart, first, 2).mean()

    fits, apart = jax.vmap(through)(evidence.cameras["image"], pixels)
    priors = (c.log_likelihood(view, own) for c, own in given if isinstance(c, _PRIORS))
    return sum(priors, start=fits.sum()), apart.max() > _ELSEWHERE


def _best_place(
    subject: Subject, state: Moving, evidence: Evidence, limb: Array, seed: Array
) -> tuple[Float[Array, "dofs"], Float[Array, ""]]:
    """The state's pose with the limb in its best other place, and by how much that beats the present one."""
    first = jnp.array(_first_parts(subject.body))[limb]
    chosen = jnp.asarray(np.eye(len(state.pose), dtype=np.float32)[_DOFS])[limb]
    steps = jnp.asarray(_tries(type(subject.motion)))[limb // 2, seed % _BANKS]  # type: ignore[arg-type]

    def placed(angles: Array) -> Moving:
        return state._replace(pose=state.pose * (1 - chosen.sum(0)) + angles @ chosen)

    def one_round(kept: tuple) -> tuple:
        """The first kept place is the best near the track's, and the rest the best elsewhere."""
        done, places, scores = kept
        local = (done > 0) | (np.arange(_KEPT) == 0)
        tries = (steps[done] + local[:, None, None] * places[:, None]).reshape(-1, len(chosen))
        found, elsewhere = jax.vmap(lambda x: _judged(subject, evidence, state, placed(x), first))(tries)
        places, scores = jnp.concatenate([places, tries]), jnp.concatenate([scores, found])
        elsewhere = jnp.concatenate([np.arange(_KEPT) > 0, elsewhere])
        near, far = (jnp.where(s & ~jnp.isnan(scores), scores, -jnp.inf) for s in (~elsewhere, elsewhere))
        best, rows = jax.lax.top_k(far, _KEPT - 1)
        return done + 1, places[jnp.append(near.argmax(), rows)], jnp.append(near.max(), best)

    def is_open(kept: tuple) -> Array:
        done, _, scores = kept
        return (done == 0) | ((done < len(_SPREADS)) & (scores[1] > scores[0] - _HOPELESS))

    before = 0, jnp.tile(chosen @ state.pose, (_KEPT, 1)), jnp.full(_KEPT, -jnp.inf, state.pose.dtype)
    _, places, scores = jax.lax.while_loop(is_open, one_round, before)
    return placed(places[1]).pose, scores[1] - scores[0]


def with_limb_found(
    subject: Subject, belief: GaussianHMCState, evidence: Evidence, limb: Int[Array, ""], seed: Int[Array, ""]
) -> tuple[GaussianHMCState, Bool[Array, "limbs"]]:
    """The belief, with the `limb` begun afresh if another place is clearly better; and which was moved."""
    state = belief.mean
    pose, gain = jax.lax.cond(
        limb == NO_LIMB,
        lambda: (state.pose, jnp.zeros((), state.pose.dtype)),
        lambda: _best_place(subject, state, evidence, limb, seed),
    )
    moved = (gain > _MARGIN) & (limb == np.arange(COUNT))
    afresh = jnp.any(moved[:, None] & (_DOFS[..., None] == np.arange(len(pose))).any(1), axis=0)
    mean = Moving(jnp.where(afresh, pose, state.pose), state.velocity * ~afresh)
    held = jnp.tile(~afresh, 2)
    variance = ~held * np.repeat(np.square(_FOUND_SD, dtype=np.float32), len(pose))
    covariance = belief.covariance * (held[:, None] & held[None]) + jnp.diag(variance)
    return dataclasses.replace(belief, mean=mean, covariance=covariance), moved
