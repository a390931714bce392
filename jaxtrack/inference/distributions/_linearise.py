"""Gaussian approximations of a conditional distribution, in square-root form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import cholesky, root_change, triangularise
from jaxtrack._numerics.pieces import anywhere_in_batch
from jaxtrack._numerics.products import with_small_products_looped
from jaxtrack.inference._tree import as_float, flatten, is_float, matmul, unflatten
from jaxtrack.inference.distributions._angles import angles_of, is_circular, shortest
from jaxtrack.inference.distributions._basic import Joint
from jaxtrack.inference.distributions._numpyro import correlated_root

_LEAST_PIVOT_SHARE = 1e-2  # of a variance: a smaller squared pivot has lost over two digits


def joint_factor(image: Array, noise: Array, factor: Array) -> Array:
    return jnp.block([[image, noise], [factor, jnp.zeros((len(factor), noise.shape[1]), factor.dtype)]])


def _joint_covariance(image: Array, noise: Array, factor: Array) -> Array:
    """Only the upper triangle is complete."""
    wide = jnp.hstack([image, noise])
    top = jnp.hstack([matmul(wide, wide.T), matmul(image, factor.T)])
    # Square by square: a product of small squares stays on one thread, and the process noise's is constant.
    squares = jnp.split(factor, list(range(len(factor), factor.shape[1], len(factor))), axis=1)
    corner = sum(matmul(square, square.T) for square in squares)
    return jnp.vstack([top, jnp.pad(corner, ((0, 0), (len(image), 0)))])


@jax.custom_jvp
def joint_root(image: Float[Array, "m k"], noise: Float[Array, "m j"], factor: Float[Array, "d k"]) -> Array:
    """The Cholesky factor of the covariance of (image w + noise v, factor w), for standard normal w and v.

    Factoring the covariance is quick, but loses the digits that cancel in each pivot. Where more than two do,
    a QR decomposition is used instead.
    """
    upper = with_small_products_looped(lambda: _joint_covariance(image, noise, factor))
    quick = cholesky(upper.T, symmetrise=False)
    accurate = jnp.all(jnp.diag(quick) ** 2 > _LEAST_PIVOT_SHARE * jnp.diag(upper))
    return jax.lax.cond(
        anywhere_in_batch(~accurate),
        lambda: jnp.where(accurate, quick, triangularise(joint_factor(image, noise, factor))),
        lambda: quick,
    )


@joint_root.defjvp
def _joint_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    lower = joint_root(*primals)
    return lower, root_change(lower, joint_factor(*primals), joint_factor(*tangents), len(primals[0]))


def mean_of(distribution: Any) -> PyTree:
    if not hasattr(distribution, "mean"):
        raise InputError(f"this filter needs a mean and variance, which {type(distribution).__name__} lacks")
    return jax.tree.map(as_float, distribution.mean)


def check_real(name: str, distribution: Any) -> Any:
    """A mean is floating point even where the state is not, so this looks at a sample."""
    sample = jax.eval_shape(lambda: distribution.sample(jax.random.key(0)))
    if not all(map(is_float, jax.tree.leaves(sample))):
        raise InputError(
            f"{name} has integer leaves, which a Gaussian cannot describe; use particle_filter or "
            "rao_blackwellised_filter"
        )
    return distribution


def root_of(distribution: Any) -> Float[Array, "d d"]:
    """A lower-triangular square root of the covariance; diagonal, if only variances are known."""
    if isinstance(distribution, Joint):
        return block_diag(*map(root_of, distribution._parts_in_order()[0]))
    if hasattr(distribution, "cholesky"):
        return distribution.cholesky
    if (root := correlated_root(distribution)) is not None:
        return root
    if hasattr(distribution, "scale_tril"):
        return distribution.scale_tril
    if hasattr(distribution, "sd"):
        return jnp.diag(flatten(distribution.sd))
    if not hasattr(distribution, "variance"):
        raise InputError(f"this filter needs a mean and variance, which {type(distribution).__name__} lacks")
    variance = flatten(distribution.variance)
    if is_circular(distribution):  # From the circular variance, to that of the matching wrapped normal.
        variance = -2 * jnp.log1p(-variance)
    return jnp.diag(jnp.sqrt(variance))


class Linearised(NamedTuple):
    """If the input is m + L w, the output is `mean + image w + noise v`, for standard normal w and v."""

    mean: PyTree
    image: Float[Array, "m k"]
    noise: Float[Array, "m j"]
    angles: Bool[np.ndarray, " m"]


class Taylor(eqx.Module):
    """First-order expansion about the mean, which is exact for a linear model."""

    def prepare(self, factor: Float[Array, "d k"]) -> Float[Array, "d k"]:
        return factor

    def __call__(self, conditional: Callable, mean: PyTree, factor: Float[Array, "d k"]) -> Linearised:
        def centre(vector: Array) -> Array:
            return flatten(mean_of(conditional(unflatten(vector, mean))))

        slopes = jax.vmap(lambda column: jax.jvp(centre, (flatten(mean),), (column,))[1], 1, 1)
        image = with_small_products_looped(lambda: slopes(factor))
        distribution = conditional(mean)
        return Linearised(mean_of(distribution), image, root_of(distribution), angles_of(distribution))


class Unscented(eqx.Module):
    """The scaled unscented transform, arranged as a sum of squares so that no negative weight appears."""

    alpha: Array
    beta: Array
    kappa: Array

    def prepare(self, factor: Float[Array, "d k"]) -> Float[Array, "d d"]:
        return triangularise(factor)

    def __call__(self, conditional: Callable, mean: PyTree, factor: Float[Array, "d d"]) -> Linearised:
        def centre(offset: Array) -> Array:
            return flatten(mean_of(conditional(unflatten(flatten(mean) + offset, mean))))

        size = factor.shape[0]
        reach = self.alpha * jnp.sqrt(size + self.kappa)
        distribution = conditional(mean)
        middle = flatten(mean_of(distribution))
        offsets, angles = reach * jnp.hstack([factor, -factor]), angles_of(distribution)
        points = with_small_products_looped(lambda: jax.vmap(centre, 1)(offsets))
        ahead, behind = jnp.split(shortest(points - middle[None], angles).T, 2, axis=1)
        bends = 0.5 * (ahead + behind)
        shift = jnp.sum(bends, axis=1) / reach**2
        # The covariance that the slope leaves over is Σ bend bendᵀ / reach² + (β − α²) shift shiftᵀ.
        ratio = size / reach**2
        pull = (1 - jnp.sqrt(jnp.maximum(1 + ratio * (self.beta - self.alpha**2), 0))) / ratio
        noise = jnp.hstack([root_of(distribution), (bends - pull * shift[:, None]) / reach])
        return Linearised(
            unflatten(middle + shift, mean_of(distribution)), (ahead - behind) / (2 * reach), noise, angles
        )
