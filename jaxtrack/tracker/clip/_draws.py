"""Whole paths drawn about a window's mode, and all that is reported of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import JOINTS, uncentred
from jaxtrack.inference.smoothing.squares import White, laplace_draws
from jaxtrack.tracker.clip._errors import lasting_errors
from jaxtrack.tracker.clip._person import Setting
from jaxtrack.tracker.clip._result import Fitted
from jaxtrack.tracker.clip._widths import Widths
from jaxtrack.tracker.clip._window import Solved, padded

DRAWS = 128
_AT_ONCE = 32  # draws, or frames, in one compiled call
_HIPS = np.array([JOINTS.index("left_hip"), JOINTS.index("right_hip")])


class Paths(NamedTuple):
    """The mode, and then the draws."""

    states: Float[np.ndarray, "1+draws frames dofs"]
    shared: Float[np.ndarray, "1+draws shared"]


@tuned_jit
def _changes(
    widths: Widths, solved: Solved, frames: Array, seed: Array, batch: Array, shared: Array, share: Array
) -> tuple:
    keys, model = jax.random.split(jax.random.fold_in(jax.random.key(seed), batch), 3), solved.model(widths)
    shape = solved.at.states.shape[1], len(shared)
    steps = jax.vmap(lambda frame: jax.random.normal(jax.random.fold_in(keys[0], frame), shape))(frames)
    white = White(steps, jax.random.normal(keys[1], (len(solved.factor.last), len(shared))))
    errors = lasting_errors(
        keys[2], frames, model, solved.seen, solved.misses, solved.levels, widths, len(shared)
    )
    return tuple(
        laplace_draws(model, solved.factor, White(*(share * own for own in white)), errors, shared)[:2]
    )


def draw(
    solved: Solved,
    widths: Widths,
    frames: np.ndarray,
    seed: int,
    known: Paths | None,
    sampled: np.ndarray | None = None,
) -> Paths:
    """Windows draw alike in the `frames` that they share. Another's paths, if `known`, give what all share.

    States that were `sampled` with those and the lasting errors held take the place of Laplace's part.
    """
    states, shared = np.asarray(solved.at.states)[: solved.steps], np.asarray(solved.at.shared)
    given = np.full((DRAWS, len(shared)), np.nan, "f") if known is None else known.shared[1:] - shared
    frames = padded(frames, len(solved.at.states)).astype(np.int32)
    batches = [
        _changes(widths, solved, frames, np.uint32(seed), np.int32(batch), own, np.float32(sampled is None))
        for batch, own in enumerate(given.reshape(-1, _AT_ONCE, len(shared)))
    ]
    own, common = (
        np.concatenate([0 * rows[0][:1], *rows]) for rows in zip(*jax.device_get(batches), strict=True)
    )
    states = states if sampled is None else np.concatenate([sampled.mean(0)[None], sampled])
    return Paths(states + own[:, : solved.steps], shared + common if known is None else known.shared)


@tuned_jit
def _figures(setting: Setting, states: Array, shared: Array, floors: Array, veers: Array | None) -> tuple:
    def one(state: Array, bounded: Array, own: Array, floor: Array) -> tuple:
        figure = setting.figure(state, own)
        pose = (figure.pose - bounded * figure.body.beyond_limits(figure.pose, supple=True)).at[2].add(-floor)
        return pose, figure.body.joints(pose), figure.size * figure.travel

    # Where a limit holds the estimate, this person's may lie further, so the draws go past it.
    held = setting.body.at_limits(uncentred(states[0, :, : len(setting.body.dofs)]), supple=True)
    bounded = ~held[None] | (np.arange(len(states)) == 0)[:, None, None]
    poses, joints, travel = jax.vmap(jax.vmap(one, (0, 0, None, None)))(states, bounded, shared, floors)
    hips = joints[:, :, _HIPS].mean(2)
    lines = hips - setting.places[None, :1] + floors[:, None, None] * np.array([[[0, 0, 1]]], "f")
    distances = jnp.linalg.norm(lines, axis=-1)

    def sd(rows: Array) -> Array:
        return jnp.sqrt(jnp.mean((rows[1:] - rows[:1]) ** 2, axis=0))

    posture = jnp.linalg.norm(sd(joints - hips[:, :, None]), axis=-1)
    sight = lines[0] / distances[0, :, None]
    camera = setting.places[None, 0] + travel[0] - floors[0] * np.array([[0, 0, 1]], "f")
    if veers is not None:
        x, y, z = jnp.moveaxis(joints - poses[:, :, None, :3], -1, 0)
        cos, sin = jnp.cos(veers)[..., None], jnp.sin(veers)[..., None]
        poses = poses.at[..., :3].add(travel).at[..., 3].add(veers)
        joints = poses[:, :, None, :3] + jnp.stack([cos * x - sin * y, sin * x + cos * y, z], -1)
    return (
        poses[0],
        sd(poses),
        joints[0],
        sd(joints),
        sight,
        posture,
        sd(distances),
        poses[1:].swapaxes(0, 1),
        jnp.column_stack([camera, jnp.linalg.norm(sd(travel), axis=-1)]),
    )


def summarised(
    setting: Setting, paths: Paths, floors: np.ndarray, veers: np.ndarray | None = None
) -> tuple[Fitted, np.ndarray, np.ndarray]:
    """Each frame's figures, its draws of the pose, and the first camera's path as in `ClipFit`.

    Each path is lowered by its one of `floors`. Under a carried camera, its heading is turned by its `veers`.
    """
    count = paths.states.shape[1]
    blocks = np.minimum(np.arange(-(-count // _AT_ONCE) * _AT_ONCE), count - 1).reshape(-1, _AT_ONCE)
    found = jax.device_get(
        [
            _figures(
                setting,
                paths.states[:, rows],
                paths.shared,
                floors,
                veers if veers is None else veers[:, rows],
            )
            for rows in blocks
        ]
    )
    *columns, samples, camera = (np.concatenate(column)[:count] for column in zip(*found, strict=True))
    frames = Fitted(*columns)
    return frames._replace(posture_sd=np.median(frames.posture_sd, axis=1)), samples, camera
