"""Densities of colours: smoothed histograms, and a pixel's density under a background image."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrack.vision import blur

_TO_OPPONENT = np.array([[0.30, 0.59, 0.11], [0.5, -0.42, -0.08], [-0.17, -0.33, 0.5]], np.float32)
_BINS = (10, 16, 16)
_CHROMA = 0.02  # chroma bins are this wide at grey, and widen with saturation
_NOISE = np.array([0.025, 0.012, 0.012], np.float32)[:, None]
_DARKEST_SHADOW = 0.5
BINS = int(np.prod(_BINS))


def opponent(rgb: Float[Array, "channels n"]) -> Float[Array, "3 n"]:
    """Brightness and two chroma channels, from colour or grey."""
    return jnp.matmul(_TO_OPPONENT, jnp.broadcast_to(rgb, (3, rgb.shape[1])), precision="highest")


def bin_of(colours: Float[Array, "3 n"]) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
    """Each opponent colour's bin, and the inverse of that bin's volume."""
    light = jnp.sqrt(jnp.maximum(colours[0], 0) + 0.04)
    stretch = 1 / (_CHROMA * (1 + jnp.abs(colours[1:]) / (10 * _CHROMA)))
    places = ((light - 0.2) * (_BINS[0] / 0.82), *(colours[1:] * stretch + _BINS[1] / 2))
    index = jnp.zeros(len(light), jnp.int32)
    for place, count in zip(places, _BINS, strict=True):
        index = index * count + jnp.clip(place, 0, count - 1).astype(jnp.int32)
    return index, _BINS[0] / (1.64 * light) * (stretch[0] * stretch[1] * _CHROMA) ** 2


def histograms(bins: Int[Array, "n"], weights: Float[Array, "k n"]) -> Float[Array, "k bins"]:
    """The weight in each bin, for each row of weights."""
    return jnp.zeros((BINS, len(weights)), weights.dtype).at[bins].add(weights.T, mode="clip").T


def smoothed(counts: Float[Array, "k bins"]) -> Float[Array, "k bins"]:
    """Histograms as probabilities, spread over neighbouring bins."""
    cubes = blur(counts.reshape(-1, *_BINS), 0.55)
    shades = np.exp(-0.5 * np.subtract.outer(*[np.arange(_BINS[0], dtype=np.float32)] * 2) ** 2 / 0.8**2)
    spread = jnp.einsum("ij,kjab->kiab", shades, cubes, precision="highest").reshape(counts.shape) + 1e-9
    return 0.99 * spread / spread.sum(1, keepdims=True) + 0.01 / BINS


def background_density(
    colours: Float[Array, "3 n"], expected: Float[Array, "3 n"], slope: Float[Array, "3 n"]
) -> Float[Array, "n"]:
    """The density of each colour if it shows the expected one, perhaps in shadow or half a pixel off."""
    precision = 1 / jnp.sqrt(_NOISE**2 + (0.5 * slope) ** 2)
    peak = precision[0] * precision[1] * precision[2] / (2 * np.pi) ** 1.5

    def gaussian(shade: Array | float) -> Array:
        a, b, c = (colours - shade * expected) * precision
        return peak * jnp.exp(-0.5 * jnp.minimum(a * a + b * b + c * c, 60))

    shade = jnp.clip(colours[:1] / (expected[:1] + 1e-3), _DARKEST_SHADOW, 1)
    return 0.85 * gaussian(1.0) + 0.15 * gaussian(shade) / (1 + 0.2 * expected[0] * precision[0])
