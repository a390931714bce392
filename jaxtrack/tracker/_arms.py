"""A search of all the places that an arm can reach, for one that suits the image better than the track's.

The filter follows one mode. An arm that it leaves on the trunk, or behind in a quick swing, has no gradient
back to the real one, so each is searched for a few times a second.
"""

import dataclasses
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrack._archive import read_shipped
from jaxtrack.body import DOF_SUBSETS
from jaxtrack.cues import Collisions, Foreground, JointLimits, Posture
from jaxtrack.cues._limb import limb_likelihood
from jaxtrack.inference.filters._assumed_density import GaussianHMCState
from jaxtrack.motion import Autoregressive, CentredPosePrior
from jaxtrack.tracker._pose_model import Evidence, Subject

NEITHER = -1
_SIDES, _PARTS = ("left", "right"), ("upper_arm", "forearm", "hand")
_ANGLES = ("shoulder_flexion", "shoulder_abduction", "shoulder_rotation", "elbow_flexion")
_DOFS = np.array([[DOF_SUBSETS["all"].index(f"{side}_{angle}") for angle in _ANGLES] for side in _SIDES])
_INTERVAL = 0.13  # seconds between searches, which take the arms in turn
_KEPT, _TRIES = 8, 8  # places kept from round to round, and those tried for each
_SPREADS = (np.inf, 0.25, 0.12)  # radians about the kept places in each round; at first, anywhere
_NEARBY = 0.08  # likewise about the track's own place
_BANKS = 8  # sets of tries, since a place that one misses may be in the next
_ELSEWHERE = 0.16  # metres across the image from the track's elbow and wrist, on average
# Log likelihoods: by which another place must win, and by which the best trails when the search gives up.
# On 24 stretches of video, hardly any winner had trailed by more, and two searches in three ended at once.
_MARGIN, _HOPELESS = 2.0, 12.0
_FOUND_SD = (0.15, 3.0)  # of a moved arm's angles, and of their rates per second


def arm_due(time: float, seconds: float) -> int:
    """The arm to search for in a frame at this time, this long after the last: 0, 1 or `NEITHER`."""
    turn = time // _INTERVAL
    return int(turn % 2) if turn != (time - seconds) // _INTERVAL else NEITHER


def _foreground(subject: Subject) -> int | None:
    return next((i for i, cue in enumerate(subject.cues) if isinstance(cue, Foreground)), None)


def can_search(subject: Subject, belief: Any) -> bool:
    """Whether this kind of track can be searched, and needs to be: keypoints mend a track otherwise."""
    names = [part.name for part in subject.body.skeleton.parts]
    return (
        isinstance(belief, GaussianHMCState)
        and isinstance(subject.motion, Autoregressive)
        and all(" ".join(f"{side}_{part}" for part in _PARTS) in " ".join(names) for side in _SIDES)
        and _foreground(subject) is not None
        and not any(cue.needs == "keypoints" for cue in subject.cues)
    )


@cache
def _tries(motion: type[Autoregressive]) -> Float[np.ndarray, "banks rounds kept tries angles"]:
    """Arms from the pose prior in the first round, and steps in the rest, as the motion model's state."""
    rng, shape = np.random.default_rng(0), (_BANKS, len(_SPREADS), _KEPT, _TRIES)
    prior = read_shipped(CentredPosePrior.kind)
    weights = np.exp(0.5 * prior["log_weights"][:-1].astype(float))  # rare postures get more than their share
    kinds = rng.choice(len(weights), shape, p=weights / weights.sum())
    noise = rng.normal(size=(*shape, prior["means"].shape[1]))
    postures = prior["means"][kinds] + np.einsum(
        "...ij,...j", np.linalg.inv(prior["whiteners"])[kinds], noise
    )
    poses = np.concatenate([np.zeros((*shape, 4)), postures], -1)
    anywhere = motion._coordinates(CentredPosePrior._poses(poses))[..., _DOFS[0]]
    spreads = np.array([[_NEARBY, *[spread] * (_KEPT - 1)] for spread in _SPREADS])[..., None, None]
    tries = np.where(np.isinf(spreads), anywhere, spreads * noise[..., : len(_ANGLES)])
    tries[:, 0, 0, 0] = 0  # the track's own place
    return tries.astype(np.float32)


def _best_place(
    subject: Subject, state: Any, evidence: Evidence, arm: Array, bank: Array
) -> tuple[Float[Array, "dofs"], Float[Array, ""]]:
    """The state's pose with the arm in its best other place, and by how much that beats the present one."""
    names, index = [part.name for part in subject.body.skeleton.parts], _foreground(subject)
    first = jnp.array([names.index(f"{side}_{_PARTS[0]}") for side in _SIDES])[arm]
    chosen = jnp.asarray(np.eye(len(state.pose), dtype=np.float32)[_DOFS])[arm]
    cameras, now = evidence.cameras["image"], subject.view(state)
    assert index is not None

    def placed(angles: Array) -> Array:
        return state.pose * (1 - chosen.sum(0)) + angles @ chosen

    def judged(angles: Array) -> tuple[Array, Array]:
        view = subject.view(state._replace(pose=placed(angles)))

        def through(camera: Any, prepared: Any) -> tuple[Array, Array]:
            held, moved = now.through(camera).outline, view.through(camera).outline
            apart = jnp.linalg.norm(moved.end - held.end, axis=0) * held.depths[1] / camera.focal.mean()
            apart = jax.lax.dynamic_slice_in_dim(apart, first, 2).mean()
            return limb_likelihood(held, prepared, first, len(_PARTS))(moved), apart

        fits, apart = jax.vmap(through)(cameras, evidence.prepared[index])
        priors = (
            cue.log_likelihood(view, prepared)
            for cue, prepared in zip(subject.cues, evidence.prepared, strict=True)
            if isinstance(cue, Collisions | JointLimits | Posture)
        )
        return sum(priors, start=subject.cues[index].weight * fits.sum()), apart.max() > _ELSEWHERE  # type: ignore[attr-defined]

    steps = jnp.asarray(_tries(type(subject.motion)))[bank % _BANKS]  # type: ignore[arg-type]

    def one_round(kept: tuple) -> tuple:
        """The first kept place is the best near the track's, and the rest the best elsewhere."""
        done, places, scores = kept
        local = (done > 0) | (np.arange(_KEPT) == 0)
        tries = (steps[done] + local[:, None, None] * places[:, None]).reshape(-1, len(_ANGLES))
        found, elsewhere = jax.vmap(judged)(tries)
        places, scores = jnp.concatenate([places, tries]), jnp.concatenate([scores, found])
        elsewhere = jnp.concatenate([np.arange(_KEPT) > 0, elsewhere])
        near, far = (
            jnp.where(side & ~jnp.isnan(scores), scores, -jnp.inf) for side in (~elsewhere, elsewhere)
        )
        best, rows = jax.lax.top_k(far, _KEPT - 1)
        return done + 1, places[jnp.append(near.argmax(), rows)], jnp.append(near.max(), best)

    def is_open(kept: tuple) -> Array:
        done, _, scores = kept
        return (done == 0) | ((done < len(_SPREADS)) & (scores[1] > scores[0] - _HOPELESS))

    before = 0, jnp.tile(chosen @ state.pose, (_KEPT, 1)), jnp.full(_KEPT, -jnp.inf, state.pose.dtype)
    _, places, scores = jax.lax.while_loop(is_open, one_round, before)
    return placed(places[1]), scores[1] - scores[0]


def with_arm_found(
    subject: Subject, belief: GaussianHMCState, evidence: Evidence, arm: Int[Array, ""], seed: Int[Array, ""]
) -> tuple[GaussianHMCState, Bool[Array, "2"]]:
    """The belief, with the `arm` begun afresh if another place is clearly better; and which arm was moved."""
    state = belief.mean
    pose, gain = jax.lax.cond(
        arm == NEITHER,
        lambda: (state.pose, jnp.zeros((), state.pose.dtype)),
        lambda: _best_place(subject, state, evidence, arm, seed),
    )
    moved = (gain > _MARGIN) & (arm == np.arange(len(_SIDES)))
    afresh = jnp.any(moved[:, None] & (_DOFS[..., None] == np.arange(len(pose))).any(1), axis=0)
    mean = state._replace(pose=jnp.where(afresh, pose, state.pose), velocity=state.velocity * ~afresh)
    held = jnp.tile(~afresh, 2)
    variance = ~held * np.repeat(np.square(_FOUND_SD, dtype=np.float32), len(pose))
    covariance = belief.covariance * (held[:, None] & held[None]) + jnp.diag(variance)
    return dataclasses.replace(belief, mean=mean, covariance=covariance), moved
