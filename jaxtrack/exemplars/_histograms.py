"""Multiscale edge-direction histograms (Shakhnarovich, Viola and Darrell, 2003)."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.exemplars._render import SIZE

_WINDOWS = (8, 16, 32)  # pixels on a side; each slides by a quarter of that
_FULL_EDGE = 0.2  # the change in grey across two pixels that counts as a whole edge


def _averaging(width: int) -> np.ndarray:
    """The matrix that averages a row of pixels over each place of a sliding window."""
    offsets = np.arange(SIZE) - np.arange(0, SIZE - width + 1, width // 4)[:, None]
    return ((offsets >= 0) & (offsets < width)).astype(np.float32) / width


_AVERAGES = tuple(_averaging(width) for width in _WINDOWS)
BINS = sum(4 * len(average) ** 2 for average in _AVERAGES)


def edge_histograms(picture: Float[ArrayLike, "64 64"]) -> Float[Array, " bins"]:
    """The density of edges in each of four directions, in sliding windows of three sizes: 4140 numbers.

    They run over window sizes, then the gradient's direction (0°, 45°, 90° and 135° from the u axis
    towards v), then rows and columns. An edge is shared between the two nearest directions.
    """
    if jnp.shape(picture) != (SIZE, SIZE):
        raise InputError(f"a picture has shape ({SIZE}, {SIZE}), not {jnp.shape(picture)}; see crop_person")
    padded = jnp.pad(jnp.asarray(picture, jnp.float32), 1)
    du, dv = padded[:, 2:] - padded[:, :-2], padded[2:] - padded[:-2]
    du, dv = (du[:-2] + 2 * du[1:-1] + du[2:]) / 4, (dv[:, :-2] + 2 * dv[:, 1:-1] + dv[:, 2:]) / 4
    energy = du**2 + dv**2 + 1e-8
    cos, sin = (du**2 - dv**2) / energy, 2 * du * dv / energy  # of twice the angle
    strength = jnp.minimum(energy / _FULL_EDGE**2, 1)
    edges = jnp.maximum(jnp.stack([cos, sin, -cos, -sin]), 0) ** 2 * strength[None]
    pooled = [jnp.einsum("iv,dvu,ju->dij", a, edges, a, precision="highest") for a in _AVERAGES]
    return jnp.concatenate([bins.ravel() for bins in pooled])
