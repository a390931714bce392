"""Blurring images, and reading them between pixels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

_FEW_ROWS, _MANY_ROWS = 4, 32  # the most on each side of a pixel that are added, and the least in an image


def _gaussian_matrix(size: int, sd: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(np.arange(size), np.arange(size)) / sd) ** 2)
    weights[weights < 1e-4] = 0  # denormal numbers are slow
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def blur(planes: Float[Array, "*n h w"], sd: float) -> Float[Array, "*n h w"]:
    """A Gaussian blur of `sd` pixels.

    On a small image, matrix products beat a convolution, and adding a few shifted rows beats those.
    """
    height, width = planes.shape[-2:]
    down = _gaussian_matrix(height, sd)
    reach = int(np.count_nonzero(down[0])) - 1
    if reach > _FEW_ROWS or height < _MANY_ROWS:
        rows = jnp.einsum("ih,...hw->...iw", down, planes, precision="highest")
    else:
        padded = jnp.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(reach, reach), (0, 0)])
        first, *rest = (
            weight * padded[..., shift : shift + height, :]
            for shift, weight in enumerate(down[reach, : 2 * reach + 1] / down[reach, reach])
        )
        rows = sum(rest, start=first) * np.broadcast_to(
            np.diag(down)[:, None], (*[1] * (planes.ndim - 2), height, 1)
        )
    return jnp.matmul(rows, _gaussian_matrix(width, sd).T, precision="highest")


class PackedImage(eqx.Module):
    """An image for bilinear sampling at one read per channel: each word holds a cell's four 8-bit corners.

    Args:
        planes: the channels, with values in [0, 1].
    """

    cells: UInt32[Array, "channels h w"]

    def __init__(self, planes: Float[Array, "channels h w"]) -> None:
        levels = jnp.round(255 * jnp.clip(planes, 0, 1)).astype(jnp.uint32)
        pairs = levels[..., :-1] | levels[..., 1:] << 8
        self.cells = pairs[:, :-1] | pairs[:, 1:] << 16

    def sample(self, points: Float[Array, "2 *n"]) -> list[Float[Array, "*n"]]:
        """Each channel at pixels (u, v), differentiable in them. The border extends outwards."""
        height, width = self.cells.shape[1:]
        u, v = jnp.unstack(points)
        u, v = jnp.clip(u, 0, width - 1e-3), jnp.clip(v, 0, height - 1e-3)
        column, row = jnp.floor(jax.lax.stop_gradient(u)), jnp.floor(jax.lax.stop_gradient(v))
        index = (row * width + column).astype(jnp.int32)
        across, down = u - column, v - row

        def channel(cells: Array) -> Array:
            words = cells.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            a, b, c, d = (
                (words >> shift & 255).astype(jnp.int32).astype(u.dtype) for shift in (0, 8, 16, 24)
            )
            top, bottom = a + across * (b - a), c + across * (d - c)
            return (top + down * (bottom - top)) / 255

        return [channel(cells) for cells in self.cells]
