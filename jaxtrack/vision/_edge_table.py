"""The tuned edge kernel: the log likelihood tabulated over position and orientation.

A tracker evaluates the likelihood some hundred thousand times in a frame, and with the plain kernel each
costs 28 reads and several transcendental functions per wavelength. Here the densities are evaluated once
per frame on a grid, in vectorised loops, and a sample costs one gather of its cell's corners.
"""

import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.vision._edge_densities import FLAT, level_of
from jaxtrack.vision._edge_model import EdgeModel, inside, row_log_density
from jaxtrack.vision._steerable import basis_responses, check_samples, checked_image, steer

# arccos(x)² on [0, 1], to 2e-4. XLA calls the C library for each arctangent, one at a time.
_SQUARED_ARCCOS = np.polynomial.Chebyshev.interpolate(lambda x: np.arccos(x) ** 2, 5, (0, 1))
_COEFFICIENTS = _SQUARED_ARCCOS.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
_MOST_CHANNELS = 3  # more are the rows of an image whose channels come last
_CUBES = jax.lax.GatherDimensionNumbers((1, 2, 3), collapsed_slice_dims=(), start_index_map=(0, 1, 2))


def _squared_phase_error(odd: Array, energy: Array) -> Array:
    cosine = jnp.abs(odd) * jax.lax.rsqrt(energy + FLAT)
    total = jnp.full_like(cosine, _COEFFICIENTS[0])
    for coefficient in _COEFFICIENTS[1:]:
        total = total * cosine + coefficient
    return total


def node_normals(orientations: int) -> Float[np.ndarray, "orientations 2"]:
    """The tabulated normals: evenly spaced along |x| + |y| = 1, so that finding one takes no arctangent."""
    x = np.linspace(1, -1, orientations, endpoint=False)
    normals = np.stack([x, 1 - np.abs(x)], axis=-1)
    return (normals / np.linalg.norm(normals, axis=-1, keepdims=True)).astype(np.float32)


@eqx.filter_jit
def _tabulate(model: EdgeModel, channels: list[Array], ratio: bool, orientations: int) -> Array:
    height, width = channels[0].shape
    levels = [[basis_responses(image, wavelength) for image in channels] for wavelength in model.wavelengths]
    window = inside(jnp.arange(height), height)[:, None] * inside(jnp.arange(width), width)[None]

    def plane(normal: Array) -> Array:
        total = jnp.zeros_like(channels[0])
        for index, bases in enumerate(levels):
            evens, odds = zip(*(steer(basis, normal[0], normal[1]) for basis in bases), strict=True)
            odd = odds[0] if len(odds) == 1 else jnp.sqrt(sum(part**2 for part in odds) + FLAT**2)
            energy = sum(part**2 for part in evens) + odd**2
            row = jax.tree.map(operator.itemgetter(index), model)
            total += row_log_density(row, _squared_phase_error(odd, energy), level_of(energy), ratio)
        return total * window.astype(jnp.float32)

    # A loop, because under vmap XLA would repeat the filtering for every orientation.
    planes = jax.lax.map(plane, jnp.asarray(node_normals(orientations)))
    return jnp.concatenate([planes, planes[:1]])  # half a turn on, an edge is the same edge


class EdgeTable(eqx.Module):
    """`EdgeModel.log_likelihood` for one image, tabulated at every pixel and a few orientations.

    Between the nodes it is interpolated linearly, which rounds off peaks narrower than a pixel. Build it
    for a crop around the object: time and memory grow with the image's area.

    Args:
        model: the edge statistics, at the wavelengths to be summed.
        image: grey, as floats in [0, 1] or as unsigned integers. Given a stack of channels, the even and the
            odd responses are each joined as a root sum of squares, so that an edge in any channel counts.
        ratio: whether to divide by the off-edge statistics.
        orientations: the number of orientations in half a turn.
    """

    values: Float[Array, "orientations+1 h w"]

    def __init__(
        self,
        model: EdgeModel,
        image: Float[ArrayLike, "*channels h w"],
        *,
        ratio: bool = True,
        orientations: int = 8,
    ) -> None:
        if orientations < 2:
            raise InputError(f"an edge table needs at least 2 orientations, not {orientations}")
        image = jnp.asarray(image)
        channels = list(image) if image.ndim == 3 and 0 < len(image) <= _MOST_CHANNELS else [image]
        self.values = _tabulate(model, list(map(checked_image, channels)), ratio, orientations)

    def log_likelihood(
        self, points: Float[ArrayLike, "*n 2"], normals: Float[ArrayLike, "*n 2"]
    ) -> Float[Array, "*n"]:
        """Log likelihood of an edge at each pixel (u, v) with its normal; zero outside the image.

        Only a normal's direction counts, so it need not have unit length.
        """
        points, normals = jnp.asarray(points, dtype=jnp.float32), jnp.asarray(normals, dtype=jnp.float32)
        check_samples(points, normals)
        x, y = normals[..., 0], normals[..., 1]
        along_diamond = jnp.where(y < 0, -x, x) / (jnp.abs(x) + jnp.abs(y) + 1e-12)
        turn = (1 - along_diamond) * ((len(self.values) - 1) / 2)

        cells, fractions = [], []
        for coordinate, size in zip((turn, points[..., 1], points[..., 0]), self.values.shape, strict=True):
            coordinate = jnp.clip(coordinate, 0, size - 1)
            cell = jnp.minimum(jnp.floor(jax.lax.stop_gradient(coordinate)), size - 2)
            cells.append(cell.astype(jnp.int32).ravel())
            fractions.append(coordinate - cell)
        cubes = jax.lax.gather(self.values, jnp.stack(cells, axis=-1), _CUBES, (2, 2, 2), mode="clip")
        corners = [cubes.reshape(*x.shape, 8)[..., corner] for corner in range(8)]
        for fraction in reversed(fractions):
            pairs = zip(corners[::2], corners[1::2], strict=True)
            corners = [low + fraction * (high - low) for low, high in pairs]
        return corners[0]
