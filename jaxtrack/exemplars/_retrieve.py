"""First guesses at a candidate's pose, from exemplars that are drawn from the shipped prior."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxtrack.body import Body, mirror
from jaxtrack.exemplars._batches import in_batches
from jaxtrack.exemplars._candidates import CROP, Candidate
from jaxtrack.exemplars._crop import bounds, masked_grey, square
from jaxtrack.exemplars._embedding import Embedding
from jaxtrack.exemplars._poses import DOFS, HEADING, LIMB_JOINTS
from jaxtrack.exemplars._render import DARKEST, MARGIN, SIZE, paint, viewpoint, window
from jaxtrack.motion import PosePrior

_COUNT = 8192
_ELEVATION_STEP = np.radians(12)
_SHORTLIST = 400  # exemplars nearest in the embedding, for each window
_COARSE = SIZE // 2
_DISTINCT = 0.045  # mean distance between two guesses' joints in the crop, as a share of the window


class _Gallery(NamedTuple):
    poses: Float[np.ndarray, "n dofs"]
    codes: UInt32[np.ndarray, "n words"]
    silhouettes: Float[np.ndarray, "n pixels"]
    windows: Float[np.ndarray, "n 3"]  # centre and side, in metres
    joints: Float[np.ndarray, "n 12 2"]  # as shares of the window, from its centre


def _prior_poses(prior: PosePrior) -> np.ndarray:
    """Draws with any heading, somewhat nearer their components' means than the prior's own."""
    random = np.random.default_rng(0)
    weights = np.exp(np.asarray(prior.log_weights, float))
    components = random.choice(len(weights), _COUNT, p=weights / weights.sum())
    roots = np.linalg.inv(prior.whiteners)
    noise = random.normal(0, 0.8, (_COUNT, roots.shape[1]))
    poses = np.zeros((_COUNT, len(DOFS)), np.float32)
    poses[:, HEADING] = random.uniform(-np.pi, np.pi, _COUNT)
    spread = np.einsum("nij,nj->ni", roots[components], noise)
    poses[:, HEADING + 1 :] = np.asarray(prior.means)[components] + spread
    return np.clip(poses, *Body.human().skeleton.limits)


@jax.jit
def _draw(poses: Array, elevation: Array) -> tuple[Array, ...]:
    body, camera = Body.human(), viewpoint(elevation)

    def one(pose: Array) -> tuple[Array, ...]:
        view = body.view(pose, camera)
        assert view.outline is not None
        picture = paint(view.outline, jnp.full(len(body.skeleton.parts), 0.5))
        centre, side = window(view.outline)
        cover = jnp.minimum(picture / DARKEST, 1).reshape(_COARSE, 2, _COARSE, 2).mean(axis=(1, 3))
        joints = (camera.project(view.joints[LIMB_JOINTS]) - centre[None]) / side
        return picture, cover.ravel(), jnp.append(centre, side), joints

    return jax.vmap(one)(poses)


_embed = jax.jit(jax.vmap(Embedding.__call__, (None, 0)))
shipped_embedding = functools.cache(Embedding.load)
shipped_prior = functools.cache(PosePrior.load)


@functools.lru_cache(maxsize=4)
def _gallery(level: int) -> _Gallery:
    """The exemplars for a camera that looks down by this many steps."""

    def describe(poses: np.ndarray) -> tuple:
        pictures, *rest = _draw(poses, np.float32(level * _ELEVATION_STEP))
        return _embed(shipped_embedding(), pictures), *rest

    poses = _prior_poses(shipped_prior())
    return _Gallery(poses, *in_batches(describe, poses))


def _windows(mask: np.ndarray) -> Float[np.ndarray, "n 3"]:
    """Squares that may frame the person, whose mask may include a shadow or lack the feet or the head."""
    (_, top), (_, bottom) = bounds(mask)
    rows, found = np.arange(len(mask))[:, None], []
    for above, below in itertools.product((-0.05, 0, 0.06), (-0.25, -0.12, -0.05, 0, 0.05, 0.12, 0.25)):
        first, last = top + above * (bottom - top), bottom + below * (bottom - top)
        left, right = bounds(mask & (rows >= first) & (rows <= last))[:, 0]
        side = MARGIN * max(right - left, last - first)
        found += [((left + right) / 2 + shift * side, (first + last) / 2, side) for shift in (-0.03, 0, 0.03)]
    return np.array(found)


def first_guesses(candidate: Candidate, count: int) -> Float[np.ndarray, "guesses dofs"]:
    """`count` distinct poses that cover the mask, each followed by its reflection in depth, which does too.

    They stand before a camera at the origin that looks along +y, and down as the candidate's does.
    """
    gallery = _gallery(round(candidate.elevation / _ELEVATION_STEP))
    windows = _windows(candidate.person > 0.5)
    grey = masked_grey(candidate.image, candidate.person)
    pictures = np.array([square(grey, w[:2], w[2]) for w in windows])
    codes = in_batches(functools.partial(_embed, shipped_embedding()), pictures)
    matches: list[tuple[float, int, int]] = []
    for index, (place, code) in enumerate(zip(windows, codes, strict=True)):
        distances = np.bitwise_count(gallery.codes.view(np.uint64) ^ code.view(np.uint64)).sum(axis=1)
        near = np.argpartition(distances, _SHORTLIST)[:_SHORTLIST]
        person, seen = (square(p, place[:2], place[2], _COARSE) for p in (candidate.person, candidate.seen))
        area = (place[2] / _COARSE) ** 2
        shared = area * gallery.silhouettes[near] @ person.ravel()
        union = (
            area * gallery.silhouettes[near] @ (0.5 + 0.5 * seen.ravel()) + candidate.person.sum() - shared
        )
        matches += zip(shared / union, near, itertools.repeat(index))
    matches.sort(reverse=True)

    poses, taken = [], np.full((1, 12, 2), np.inf)
    rotation = np.asarray(viewpoint(np.float32(candidate.elevation)).rotation)
    for _, exemplar, index in matches:
        centre, side = windows[index, :2], windows[index, 2]
        joints = centre + side * gallery.joints[exemplar]
        if np.linalg.norm(taken - joints, axis=2).mean(axis=1).min() < _DISTINCT * side:
            continue
        swapped = joints.reshape(-1, 2, 2)[:, ::-1].reshape(-1, 2)
        taken = np.concatenate([taken, [joints, swapped]])
        metres = gallery.windows[exemplar, 2] / side
        across = (centre - (CROP - 1) / 2) * metres - gallery.windows[exemplar, :2]
        root = np.append(across, candidate.focal * metres) @ rotation
        pair = np.stack([gallery.poses[exemplar], mirror(gallery.poses[exemplar])])
        pair[:, :3] = root
        poses.append(pair)
        if len(poses) == count:
            break
    return np.resize(poses, (count, 2, len(DOFS))).reshape(-1, len(DOFS))
