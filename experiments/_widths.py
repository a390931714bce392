"""Fitting the person model's `Widths`, so that its posterior best predicts the references of some clips.

The score is proper: the log density of the reference under each coordinate's posterior. Its gradient passes
through one Gauss-Newton step and through the factor, and that step also keeps each clip at its mode.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments._clips import LIMB_JOINTS
from jaxtrack._numerics.compile import cpu_options
from jaxtrack._numerics.xla import QUICK_CODEGEN, SMALL_LOOPS
from jaxtrack.body import DOF_SUBSETS, JOINTS
from jaxtrack.inference.smoothing.squares import Unknowns, laplace_draws, moved, newton_step
from jaxtrack.lifting import BONES
from jaxtrack.tracker.clip._errors import lasting_errors
from jaxtrack.tracker.clip._problem import Problem
from jaxtrack.tracker.clip._shared import Shared
from jaxtrack.tracker.clip._widths import Widths
from jaxtrack.tracker.clip._window import DAMPING, Solved, padded, solve
from jaxtrack.vision import Camera

_ANGLES = DOF_SUBSETS["all"][3:]
_HIPS = np.array([JOINTS.index("left_hip"), JOINTS.index("right_hip")])
_FRAMES, _DRAWS = 112, 32
_TAILS, _SCALE = 7.0, 1.645 / 1.895  # of the scoring t, whose 90% interval is then that of the stated sd
_OWN_SD, _COMMON_SD = 0.25, 0.6  # of a log width about its first guess: for one kind of joint, and for all
_PRIOR_WEIGHT = 0.002  # of that prior beside the mean score, as if the clips held 500 independent errors


class _Guess(NamedTuple):
    """A first guess. Entries of one `kind` stay equal, and one with a `unit` is not on a log scale."""

    value: Any
    kinds: Sequence[str] | None = None
    unit: Any = None


def _by(names: Sequence[str], usual: float, **own: float) -> _Guess:
    kinds = [name.removeprefix("left_").removeprefix("right_") for name in names]
    return _Guess([next((v for word, v in own.items() if word in kind), usual) for kind in kinds], kinds)


def _across_and_along(across: float, along: float, **own: float) -> _Guess:
    values, kinds, _ = _by(BONES, across, **own)
    return _Guess([[value, along] for value in values], kinds)


_LENGTH_SD = np.array([0.09, 0.04, 0.1, 0.1, 0.06, 0.05, 0.035, 0.035, 0.08])
_OFFSET_SD = np.array([0.06, 0.15, 0.03, 0.1, 0.05, 0.03, 0.006, 0.006])  # a foot's pitch is the person's
GUESSES = Widths(
    keypoint=_by(
        JOINTS, 0.018, eye=0.04, ear=0.03, nose=0.025, heel=0.025, toe=0.028, hip=0.025, shoulder=0.022
    ),
    keypoint_constant=_by(JOINTS, 0.25, heel=0.1, toe=0.1),
    keypoint_seconds=_Guess(0.03),
    doubt_power=_Guess([1.0, 0.5], unit=1.0),
    unsure=_Guess(3.0),
    timing=_Guess(0.008),
    shrinking=_Guess([0.0, 0.0], unit=[0.06, 0.25]),
    bone=_across_and_along(1.3, 1.6),
    bone_constant=_across_and_along(0.3, 0.2, foot=0.8),
    bone_seconds=_Guess([0.07, 0.07]),
    bone_power=_Guess([1.0, 1.0]),
    up=_Guess(1.0),
    up_constant=_Guess(1.0),
    posture=_by(_ANGLES[1:], 0.9),
    habit=_by(_ANGLES[1:], 0.5),
    posture_seconds=_by(_ANGLES[1:], 0.25),
    turning=_by(BONES, 40.0, hips=25.0, shoulders=20.0, torso=12.0, foot=80.0, forearm=50.0),
    bending=_by(_ANGLES, 80.0, spine=25.0, neck=25.0, shrug=15.0, pelvis=25.0, heading=30.0),
    push=_Guess([4.0, 1.5]),
    slip=_Guess(0.12),
    still=_Guess(0.4),
    rest=_Guess(0.03),
    sole=_Guess([0.025, 0.025], unit=0.02),
    odds=_Guess([100.0, 10.0]),
    lengths=_Guess(_LENGTH_SD),
    lengths_mean=_Guess(0 * _LENGTH_SD, unit=1.5 * _LENGTH_SD),
    offsets=_Guess(_OFFSET_SD),
    offsets_mean=_Guess(0 * _OFFSET_SD, unit=1.5 * _OFFSET_SD),
    stature=_Guess(0.02),
    floor=_Guess(0.015),
    focal=_Guess(0.2),
    point_error=_Guess(np.tile([0.015, 0.01], (len(JOINTS), 1)), _by(JOINTS, 0).kinds),
    joint_error=_Guess(np.tile([0.012, 0.014], (len(JOINTS), 1)), _by(JOINTS, 0).kinds),
    bone_error=_Guess(np.tile([[1.0, 0.7], [0.7, 0.7]], (len(BONES), 1, 1)), _by(BONES, 0).kinds),
    up_error=_Guess([0.04, 0.06]),
    posture_error=_Guess(np.tile([0.5, 0.6], (len(_ANGLES) - 1, 1)), _by(_ANGLES[1:], 0).kinds),
    size_error=_Guess([0.015, 0.01]),
    sole_error=_Guess(0.01),
    heel=_Guess(0.01),
    noise_power=_Guess([0.75, 1.1, 0.5, -0.4, -1, -0.4, -0.3, 0.3, 0.3, 0.3], unit=[0.5] * 10),
    error_seconds=_Guess([0.3, 0.3, 0.4, 0.5]),
    error_power=_Guess([[0.5, 0.3, 0.5, 0.3, 1.0], [0.3, 0.3, 0.0, 1.0, 1.0]], unit=0.6),
)


def _kinds(guess: _Guess) -> np.ndarray:
    count = len(np.atleast_1d(guess.value))
    return np.arange(count) if guess.kinds is None else np.unique(guess.kinds, return_inverse=True)[1]


def first_parameters() -> Widths:
    """For each field, in prior sds: a row for each kind, and last one for what they have in common."""
    return Widths(*(np.zeros((_kinds(g).max() + 2, *np.shape(g.value)[1:]), "f") for g in GUESSES))


def widths_of(parameters: Widths) -> Widths:
    def one(guess: _Guess, rows: Any) -> Any:
        value = np.asarray(guess.value, "f")
        common = _COMMON_SD * rows[-1:] * (guess.unit is None or not np.ndim(guess.unit))
        own = _OWN_SD if guess.kinds or np.ndim(guess.unit) or len(rows) > 4 else _COMMON_SD
        change = (own * rows[_kinds(guess)] + common * (own == _OWN_SD)).reshape(value.shape)
        return value * jnp.exp(change) if guess.unit is None else value + np.float32(guess.unit) * change

    return Widths(*map(one, GUESSES, parameters))


class Example(NamedTuple):
    """A clip with its reference for each fitted frame, NaN where there is none.

    Attributes:
        camera: the first one's true pose, by which joints are compared if the problem does not know it.
        emphasis: on each of the five things that `_compared` gives.
    """

    name: str
    problem: Problem
    joints: np.ndarray
    poses: np.ndarray
    camera: Camera
    weight: float = 1.0
    emphasis: tuple[float, ...] = (0.7, 1.0, 0.8, 0.25, 0.0)


def _compared(joints: Any, poses: Any, gaps: Any, rotation: Any) -> tuple:
    """The limbs' joints in the world and from the hips, the angles, the joints' velocities, and the tilt."""
    limbs = joints[:, np.array(LIMB_JOINTS)]
    speeds = (limbs[1:] - limbs[:-1]) / gaps[1:, None, None]
    return (
        limbs,
        limbs - joints[:, _HIPS].mean(1, keepdims=True),
        poses[:, 4:],
        speeds,
        jnp.tile(rotation[::2, 2], (len(gaps), 1)),
    )


def _outputs(solved: Solved, camera: Camera, at: Unknowns) -> tuple:
    setting = solved.setting
    poses, joints = jax.vmap(lambda state: setting.figure(state, at.shared)[4:6])(at.states)
    rotation = setting.rotation @ Shared.of(at.shared).turn()
    local = (joints - setting.places[0]) @ rotation.T
    return _compared((local - camera.translation) @ camera.rotation, poses, solved.seen.gaps, rotation)


def _scored(
    widths: Widths, solved: Solved, camera: Camera, truth: tuple, emphasis: Any, key: Any
) -> tuple[Any, tuple]:
    model, at = solved.model(widths), solved.at
    factor, step = newton_step(model, at, 1e-3 * DAMPING)
    keys, frames = jax.random.split(key), jnp.arange(len(at.states))
    errors = lasting_errors(keys[1], frames, model, solved.seen, solved.misses, solved.levels, widths, _DRAWS)
    drawn = laplace_draws(model, factor, factor.white(keys[0], _DRAWS), errors)
    change = jax.tree.map(lambda *rows: jnp.concatenate(rows), step, drawn)
    centre, linear = jax.linearize(lambda point: _outputs(solved, camera, point), at)
    scores, figures = [], []
    for value, shifts, true in zip(centre, jax.vmap(linear)(change), truth, strict=True):
        known = jnp.isfinite(true) & model.in_use[-len(true) :].reshape(-1, *[1] * (true.ndim - 1))
        error, sd = value + shifts[0] - jnp.nan_to_num(true), jnp.sqrt(jnp.mean(shifts[1:] ** 2, 0) + 1e-8)

        def mean(values: Any, known: Any = known) -> Any:
            return jnp.sum(known * values) / jnp.maximum(known.sum(), 1)

        scores.append(mean(jnp.log(sd) + (_TAILS + 1) / 2 * jnp.log1p((error / sd / _SCALE) ** 2 / _TAILS)))
        size = jnp.sqrt(jnp.sum(error**2, -1, keepdims=True) + 1e-8) if true.ndim == 3 else jnp.abs(error)
        figures.append((mean(size), mean(jnp.abs(error) < 1.645 * sd), mean(sd)))
    trials = [jax.tree.map(lambda leaf: leaf[0], moved(at, step, length)) for length in (0.3, 1.0)]
    costs = jax.lax.map(model.costs, jax.tree.map(lambda *leaves: jnp.stack(leaves), *trials))
    better = jnp.sum(costs[1] - costs[0]) < 0
    following = jax.tree.map(lambda short, whole: jnp.where(better, whole, short), *trials)
    return emphasis @ jnp.array(scores), (following, jnp.array(figures))


def _loss(parameters: Widths, *given: Any) -> tuple:
    with jax.default_matmul_precision("highest"):
        return _scored(widths_of(parameters), *given)


_gradient = jax.jit(
    jax.value_and_grad(_loss, has_aux=True), compiler_options=cpu_options(SMALL_LOOPS + QUICK_CODEGEN)
)


def _begun(example: Example, widths: Widths) -> tuple:
    """The middle of a clip at its mode, and its reference as `_outputs` gives the estimate."""
    rows = np.arange(len(example.joints))[max(len(example.joints) - _FRAMES, 0) // 2 :][:_FRAMES]
    solved = solve(*example.problem.evidence(rows), example.problem.setting, widths, length=_FRAMES)
    joints, poses = padded((example.joints[rows], example.poses[rows]), _FRAMES)
    camera = dataclasses.replace(example.camera, name="")
    return (
        solved._replace(factor=None),
        camera,
        _compared(joints, poses, np.asarray(solved.seen.gaps), camera.rotation),
        np.array(example.emphasis, "f"),
    )


def fit(
    examples: Sequence[Example], rounds: int, report: Callable[[int, float, np.ndarray], object]
) -> Widths:
    """By Adam, from `GUESSES`. `report` gets the round, its score, and each clip's figures."""
    parameters, shares = first_parameters(), np.array([example.weight for example in examples])
    adam = optax.chain(optax.adam(optax.cosine_decay_schedule(0.3, rounds, 0.1), b1=0.6, b2=0.9, eps=2e-3))
    state, key = adam.init(parameters), jax.random.key(0)
    for index in range(rounds):
        if index % 10 == 0:  # the sides, the postures and the floor are chosen again too
            clips = [_begun(example, jax.device_get(widths_of(parameters))) for example in examples]
        total, score, figures = jax.tree.map(lambda leaf: _PRIOR_WEIGHT * leaf, parameters), 0.0, []
        for row, ((solved, *rest), share) in enumerate(zip(clips, shares / shares.sum(), strict=True)):
            key, own = jax.random.split(key)
            (value, (at, found)), slopes = jax.device_get(_gradient(parameters, solved, *rest, own))
            clips[row] = solved._replace(at=at), *rest
            total = jax.tree.map(
                lambda a, b, share=share: a + np.float32(share) * b.clip(-0.5, 0.5), total, slopes
            )
            score += share * value
            figures.append(found)
        report(index, score, np.array(figures))
        updates, state = adam.update(total, state)
        parameters = jax.device_get(optax.apply_updates(parameters, updates))
    return jax.device_get(widths_of(parameters))
