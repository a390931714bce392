"""Choosing an embedding's bits by boosting (Shakhnarovich, Viola and Darrell, 2003).

Each bit is a weak classifier of pairs: it calls a pair similar when both pictures fall on one side of its
threshold. Every round adds the bit that best separates the similar pairs from the dissimilar ones under the
present weights, then reweights as AdaBoost does. The step is fixed, so that all bits count equally and the
strong classifier is a plain Hamming distance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8
from tqdm.auto import trange

from jaxtrack.body import Body
from jaxtrack.exemplars._batches import in_batches
from jaxtrack.exemplars._histograms import edge_histograms
from jaxtrack.exemplars._poses import ELEVATIONS, HEADING, random_builds, thinned
from jaxtrack.exemplars._render import random_greys, render

_LEVELS = 64  # candidate thresholds for a bin, evenly spaced in the square root of its value
_FULLEST = 0.64  # the highest of them
_SIMILAR = 0.1  # radians by which each angle, and the viewpoint, differs within a similar pair
_SPACING = 0.04  # metres between the postures that pairs are drawn around
_STEP = 0.04
_TRIED = 24  # bins that a round draws and compares


@jax.jit
@jax.vmap
def _levels(dimensions: Array, pose: Array, elevation: Array, greys: Array) -> UInt8[Array, " bins"]:
    values = edge_histograms(render(Body(dimensions), pose, elevation, greys))
    return jnp.minimum(jnp.sqrt(values / _FULLEST) * _LEVELS, _LEVELS).astype(jnp.uint8)


def similar_pairs(
    poses: Float[np.ndarray, "n dofs"], count: int, random: np.random.Generator, progress: bool
) -> UInt8[np.ndarray, "bins 2 count"]:
    """The quantised histograms of pairs of pictures that show nearly the same pose."""
    poses = random.choice(thinned(poses, _SPACING), count)
    poses[:, HEADING] = random.uniform(-np.pi, np.pi, count)
    noise = _SIMILAR / np.sqrt(2)
    poses = np.tile(poses, (2, 1)) + random.normal(0, noise, (2 * count, poses.shape[1]))
    elevations = np.tile(random.uniform(*ELEVATIONS, size=count), 2) + random.normal(0, noise, 2 * count)
    levels = in_batches(
        _levels,
        random_builds(2 * count, random),
        poses.astype(np.float32),
        elevations.astype(np.float32),
        random_greys(2 * count, random),
        progress="rendering pairs" if progress else None,
    )
    return np.ascontiguousarray(levels.T).reshape(-1, 2, count)


def boost(
    levels: UInt8[np.ndarray, "bins 2 pairs"], bits: int, random: np.random.Generator, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The bin and threshold of each bit. Pictures from different pairs serve as the dissimilar pairs."""
    count = levels.shape[2]
    varied = np.flatnonzero(levels.max(axis=(1, 2)) > levels.min(axis=(1, 2)))
    signs = np.repeat([-1.0, 1.0], count)  # what it is worth to split a similar pair, and a dissimilar one
    margins = np.zeros((2, count))
    chosen = []
    for _ in trange(bits, desc="boosting", unit=" bits", disable=not progress):
        weights = np.exp(margins.min(axis=1, keepdims=True) - margins)
        worth = signs * (weights / weights.sum(axis=1, keepdims=True)).ravel()
        candidates = []
        for index in random.choice(varied, _TRIED):
            first, second = levels[index]
            first, second = np.tile(first, 2), np.concatenate([second, np.roll(second, 1)])
            low, high = np.minimum(first, second), np.maximum(first, second)
            gains = np.cumsum(np.bincount(low, worth, _LEVELS + 1) - np.bincount(high, worth, _LEVELS + 1))
            level = int(np.argmax(gains[:-1]))
            candidates.append((gains[level], index, level, low, high))
        _, index, level, low, high = max(candidates, key=lambda candidate: candidate[0])
        margins += 2 * _STEP * (signs * ((low <= level) & (level < high))).reshape(2, count)
        chosen.append((index, level))
    bins, chosen_levels = np.array(chosen).T
    return bins, _FULLEST * ((chosen_levels + 1) / _LEVELS) ** 2
