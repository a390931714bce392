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
from jaxtrack._numerics.dependence import depends_on_argument
from jaxtrack._numerics.linalg import cholesky, root_change, solve_triangular, triangularise
from jaxtrack._numerics.pieces import anywhere_in_batch
from jaxtrack._numerics.products import with_small_products_looped
from jaxtrack.inference._tree import as_float, flatten, is_float, matmul, unflatten
from jaxtrack.inference.distributions._angles import angles_of, is_circular, shortest
from jaxtrack.inference.distributions._basic import Joint
from jaxtrack.inference.distributions._numpyro import correlated_root

_LEAST_PIVOT_SHARE = 1e-2  # of a variance: a smaller squared pivot has lost over two digits
_LEAST_PIVOT_ERRORS = 16  # An offset within fewer of its own rounding errors gives no usable slope.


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


def _representable(centre: Float[Array, " d"], offsets: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The nearest offsets that can be added to the centre, and taken from it, without rounding."""
    outwards = jnp.where((centre[:, None] < 0) == (offsets < 0), 1, -1)
    return outwards * ((centre[:, None] + outwards * offsets) - centre[:, None])


def _as_if_unrounded(changes: Float[Array, "m d"], taken: Array, wanted: Array) -> Float[Array, "m d"]:
    """The changes over the `wanted` offsets, from those over the `taken` ones. Both are lower triangular.

    Otherwise the covariance is rounded to the grid of the mean at every step, and stops shrinking when a step
    would change it by less.
    """
    taken, error = jax.lax.stop_gradient((taken, wanted - taken))
    resolved = jnp.abs(jnp.diag(taken)) > _LEAST_PIVOT_ERRORS * jnp.max(jnp.abs(error), axis=1)
    taken = jnp.where(resolved[:, None], taken, jnp.eye(len(taken), dtype=taken.dtype))
    return changes + matmul(changes, solve_triangular(taken, jnp.where(resolved[:, None], error, 0)))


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
        offsets, angles = _representable(flatten(mean), reach * factor), angles_of(distribution)
        points = with_small_products_looped(lambda: jax.vmap(centre, 1)(jnp.hstack([offsets, -offsets])))
        ahead, behind = jnp.split(shortest(points - middle[None], angles).T, 2, axis=1)
        bends = 0.5 * (ahead + behind)
        shift = jnp.sum(bends, axis=1) / reach**2
        # The covariance that the slope leaves over is Σ bend bendᵀ / reach² + (β − α²) shift shiftᵀ.
        ratio = size / reach**2
        pull = (1 - jnp.sqrt(jnp.maximum(1 + ratio * (self.beta - self.alpha**2), 0))) / ratio
        own = self._mean_noise(conditional, mean, factor, root_of(distribution))
        noise = jnp.hstack([own, (bends - pull * shift[:, None]) / reach])
        image = _as_if_unrounded((ahead - behind) / 2, offsets, reach * factor) / reach
        return Linearised(unflatten(middle + shift, mean_of(distribution)), image, noise, angles)

    def _mean_noise(
        self, conditional: Callable, mean: PyTree, factor: Float[Array, "d d"], central: Float[Array, "m m"]
    ) -> Float[Array, "m m"]:
        """A root of the noise's covariance, averaged over sigma points if it depends on the state."""

        def root(vector: Array) -> Array:
            return root_of(conditional(unflatten(vector, mean)))

        if not depends_on_argument(root, vector := flatten(mean)):
            return central
        # Nearer points would give the centre a negative weight, and the sum might not be a covariance.
        reach = jnp.sqrt(jnp.maximum(self.alpha**2 * (len(vector) + self.kappa), len(vector)))
        roots = jax.vmap(root, 1)(vector[:, None] + reach * jnp.hstack([factor, -factor]))
        # A point may lie where the noise has no meaning, as for the square root of a negative state.
        roots = jnp.where(jnp.all(jnp.isfinite(roots), axis=(1, 2), keepdims=True), roots, central[None])
        weight = jnp.sqrt(jnp.maximum(1 - len(vector) / reach**2, 0))
        outer = roots.swapaxes(0, 1).reshape(len(central), -1) / (2**0.5 * reach)
        return triangularise(jnp.hstack([weight * central, outer]))
