"""A steerable quadrature pair of band-pass filters, at several wavelengths.

The even filter is the second derivative of a Gaussian and the odd one approximates its Hilbert
transform (G2 and H2 of Freeman and Adelson 1991). With s the offset along the normal and r the distance
from the centre, both in units of wavelength / π:

    even ∝ (s² - 1/2) exp(-r²)        odd ∝ (s³ - 2.254 s) exp(-r²)

Expanding s = x cos θ + y sin θ turns these into sums of three and four separable filters, so seven
responses give the response at any orientation exactly. No level is subsampled, because phase turns too
quickly to be interpolated from a coarser grid.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxtrack._errors import InputError

_HILBERT = 2.254  # the cubic that is nearest to the even filter's Hilbert transform
_ODD_GAIN = 2 / (math.sqrt(math.pi) * (_HILBERT - 1))  # a step from 0 to 1 gives amplitude 1
_EVEN_GAIN = _ODD_GAIN * 1.875  # and both filters have the same energy
_SHORTEST = 3.0  # pixels; the sampled filters of shorter wavelengths alias and do not steer


def checked_wavelengths(wavelengths: Sequence[float]) -> tuple[float, ...]:
    """The wavelengths as a hashable tuple, or an error."""
    result = tuple(float(wavelength) for wavelength in wavelengths)
    if not result or not all(_SHORTEST <= wavelength < math.inf for wavelength in result):
        raise InputError(f"wavelengths must be one or more lengths of at least 3 pixels, not {result}")
    return result


def checked_image(image: ArrayLike) -> Float[Array, "h w"]:
    """A grey image as float32 in [0, 1]; unsigned integers are scaled by their largest value."""
    image = jnp.asarray(image)
    if image.ndim != 2 or min(image.shape) < 3:
        raise InputError(f"expected a grey image of shape (height, width), at least 3x3, not {image.shape}")
    if jnp.issubdtype(image.dtype, jnp.unsignedinteger):
        return image.astype(jnp.float32) / float(jnp.iinfo(image.dtype).max)
    return image.astype(jnp.float32)


def check_samples(points: Array, normals: Array) -> None:
    """Refuse points and normals that are not matching arrays of pairs."""
    if points.shape[-1:] != (2,) or points.shape != normals.shape:
        raise InputError(
            f"points and normals must both have shape (..., 2), not {points.shape} and {normals.shape}"
        )


def _taps(wavelength: float) -> list[np.ndarray]:
    """The five one-dimensional factors of the seven basis filters."""
    radius, spacing = math.ceil(wavelength), math.pi / wavelength
    x = np.arange(-radius, radius + 1) * spacing
    bell = np.exp(-(x**2)) * spacing
    half = np.sum(x**2 * bell) / np.sum(bell)  # 1/2, but such that a flat image gives exactly zero
    return [bell, x * bell, (x**2 - half) * bell, (x**3 - _HILBERT * x) * bell, (x**2 - _HILBERT / 3) * bell]


def _correlate(padded: Array, taps: np.ndarray, axis: int) -> Array:
    """Filter along one axis as a sum of shifted copies, which XLA runs faster than a thin convolution."""
    radius = len(taps) // 2

    def shifted(offset: int) -> Array:
        start = radius + offset
        return jax.lax.slice_in_dim(padded, start, start + padded.shape[axis] - 2 * radius, axis=axis)

    combine = jnp.add if taps[0] == taps[-1] else jnp.subtract
    total = float(taps[radius]) * shifted(0)
    for offset in range(1, radius + 1):
        total += float(taps[radius + offset]) * combine(shifted(offset), shifted(-offset))
    return total


def basis_responses(image: Float[Array, "h w"], wavelength: float) -> list[Float[Array, "h w"]]:
    """The three even and four odd basis responses, with the image's border repeated outwards."""
    taps = _taps(wavelength)
    padded = jnp.pad(image, len(taps[0]) // 2, mode="edge")
    across = [_correlate(padded, factor, axis=1) for factor in taps]
    pairs = [(2, 0), (1, 1), (0, 2), (3, 0), (4, 1), (1, 4), (0, 3)]
    return [_correlate(across[in_u], taps[in_v], axis=0) for in_u, in_v in pairs]


def steer(basis: Sequence[Array], cos: Array, sin: Array) -> tuple[Array, Array]:
    """The even and odd responses for the unit normal (cos, sin)."""
    even = [cos * cos, 2 * cos * sin, sin * sin]
    odd = [cos**3, 3 * cos * cos * sin, 3 * cos * sin * sin, sin**3]
    terms = [weight * response for weight, response in zip(even + odd, basis, strict=True)]
    return _EVEN_GAIN * sum(terms[1:3], terms[0]), -_ODD_GAIN * sum(terms[4:], terms[3])


class SteerablePyramid(eqx.Module):
    """An image's responses to a quadrature pair of filters that can be steered to any orientation.

    Args:
        image: grey, as floats in [0, 1] or as unsigned integers.
        wavelengths: the filters' tuning wavelengths, in pixels; at least 3.

    Attributes:
        basis: for each wavelength, three even and four odd basis responses.
    """

    basis: Float[Array, "wavelengths 7 h w"]
    wavelengths: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, image: Float[ArrayLike, "h w"], wavelengths: Sequence[float]) -> None:
        self.wavelengths = checked_wavelengths(wavelengths)
        self.basis = _all_responses(checked_image(image), self.wavelengths)

    def response(
        self, points: Float[ArrayLike, "*n 2"], normals: Float[ArrayLike, "*n 2"]
    ) -> Complex[Array, "*n wavelengths"]:
        """The response, even + i odd, at pixels (u, v), steered to edges with these unit normals.

        A step from 0 to 1 in the direction of the normal has amplitude 1 and phase π/2. Points outside
        the image get the response at the nearest border.
        """
        points, normals = jnp.asarray(points, dtype=jnp.float32), jnp.asarray(normals, dtype=jnp.float32)
        check_samples(points, normals)

        def interpolate(plane: Array) -> Array:
            return map_coordinates(plane, [points[..., 1], points[..., 0]], order=1, mode="nearest")

        basis = jax.vmap(jax.vmap(interpolate), out_axes=-1)(self.basis)
        return jax.lax.complex(*steer(list(basis), normals[..., :1], normals[..., 1:]))


@eqx.filter_jit
def _all_responses(image: Float[Array, "h w"], wavelengths: tuple[float, ...]) -> Array:
    return jnp.stack([jnp.stack(basis_responses(image, wavelength)) for wavelength in wavelengths])
