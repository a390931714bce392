"""Normal distributions, in which a component may have no noise of its own.

Such a component, a static parameter for instance, is a point mass given those before it. It adds nothing to
`log_prob` if it has that value, and makes it -inf otherwise. Its free coordinate is a standard normal that
the state ignores, so that moves and optimisers still see a density on all of R^n.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics import linalg as _linalg
from jaxtrack.inference._checks import check_range, is_traced
from jaxtrack.inference._tree import as_arrays, as_float, describe, flatten, matmul, same_structure, unflatten
from jaxtrack.inference.distributions import _random as _random
from jaxtrack.inference.distributions._basic import HALF_LOG_2PI, Distribution, broadcast

_LIFT_ROUNDING_STEPS = 8  # enough for the factorisation of a singular matrix to finish
_LIFTS_IN_A_ZERO_PIVOT = 8  # A squared pivot collects the lifts of the components that it follows.


def _log_density(white: Array, sd: Array, size: Array) -> Float[Array, ""]:
    """Where `sd` is zero, `white` is the gap itself, which may be the rounding of a number of this `size`."""
    exact = sd == 0
    point = jnp.where(jnp.abs(white) <= 1e-6 * size + 1e-7, 0, -jnp.inf)
    return jnp.sum(jnp.where(exact, point, -0.5 * white**2 - jnp.log(jnp.where(exact, 1, sd)) - HALF_LOG_2PI))


def _idle_log_density(exact: Bool[Array, " d"], free: Float[Array, " d"]) -> Float[Array, ""]:
    return -jnp.sum(jnp.where(exact, 0.5 * free**2 + HALF_LOG_2PI, 0))


class Normal(Distribution):
    """Independent normal components. `mean` is any pytree; `sd` is one array or a pytree like it."""

    mean: PyTree
    sd: PyTree

    def __init__(self, mean: PyTree, sd: PyTree) -> None:
        means, structure = jax.tree.flatten(mean := as_arrays(mean))
        if isinstance(sd, int | float):  # Under `jit`, a number can be checked only until it is an array.
            check_range("the sd of Normal", sd, 0, closed=True)
        sds, sd_structure = jax.tree.flatten(sd := as_arrays(sd))
        if jax.tree_util.treedef_is_leaf(sd_structure) and sds:
            sds = sds * len(means)
        elif not same_structure(sd, mean):
            raise InputError(f"the sd of Normal is {describe(sd)}, but its mean is {describe(mean)}")
        pairs = [
            broadcast("Normal", m, check_range("the sd of Normal", s, 0, closed=True))
            for m, s in zip(means, sds, strict=True)
        ]
        self.mean = jax.tree.unflatten(structure, [pair[0] for pair in pairs])
        self.sd = jax.tree.unflatten(structure, [pair[1] for pair in pairs])

    @property
    def variance(self) -> PyTree:
        return jax.tree.map(jnp.square, self.sd)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        leaves, structure = jax.tree.flatten(self.mean)
        keys = [key] if len(leaves) == 1 else list(jax.random.split(key, len(leaves)))
        return jax.tree.map(
            lambda k, mean, sd: mean + sd * _random.normal(k, mean),
            jax.tree.unflatten(structure, keys),
            self.mean,
            self.sd,
        )

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        def leaf(mean: Array, sd: Array, value: Array) -> Array:
            return _log_density((value - mean) / jnp.where(sd == 0, 1, sd), sd, jnp.abs(mean))

        return jax.tree.reduce(jnp.add, jax.tree.map(leaf, self.mean, self.sd, x))

    def unconstrain(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda sd, value: jnp.where(sd == 0, 0, value), self.sd, x)

    def constrain(self, free: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        x = jax.tree.map(lambda mean, sd, value: jnp.where(sd == 0, mean, value), self.mean, self.sd, free)
        return x, _idle_log_density(flatten(self.sd) == 0, flatten(free))


def _singular_cholesky(rows: np.ndarray) -> np.ndarray:
    """Gram-Schmidt on unit rows. One that the earlier rows span gets a zero pivot, with zeros below it."""
    lower = np.zeros_like(rows)
    for index in range(len(rows)):
        if (length := np.linalg.norm(rows[index])) > 1e-6:
            lower[index:, index] = rows[index:] @ rows[index] / length
            rows = rows - np.outer(lower[:, index], rows[index] / length)
    return lower


def _traced_cholesky(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower factor of a matrix that may be singular, without a branch, and with a derivative.

    Only a singular one has its diagonal raised, by a few rounding steps. A pivot that owes itself to that is
    then dropped, with its column.
    """
    variances, eps = jax.lax.stop_gradient(jnp.diag(covariance)), jnp.finfo(covariance.dtype).eps
    known = variances == 0
    padded = covariance + jnp.diag(known).astype(covariance.dtype)
    singular = ~jnp.all(jnp.diag(_linalg.cholesky(jax.lax.stop_gradient(padded))) ** 2 > 2 * eps * variances)
    lift = jnp.where(singular, _LIFT_ROUNDING_STEPS * eps * variances, 0)
    lower = _linalg.cholesky(padded + jnp.diag(lift))
    return jnp.where((known | (jnp.diag(lower) ** 2 < _LIFTS_IN_A_ZERO_PIVOT * lift))[None], 0, lower)


def _cholesky(covariance: Any) -> Array:
    """The lower factor. The matrix may be singular, and is checked if its values can be inspected."""
    if is_traced(covariance):
        return _traced_cholesky(as_float(covariance))
    matrix = np.asarray(covariance, dtype=float)
    tolerance = 1e-5 * np.abs(matrix).max()
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > tolerance:
        raise InputError("a covariance must be finite and symmetric")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
        raise InputError(f"a covariance must be positive semi-definite; one eigenvalue is {least:.3g}")
    sd = np.sqrt(np.diag(matrix).clip(0))
    values, vectors = np.linalg.eigh(matrix / np.where(np.outer(sd, sd) > 0, np.outer(sd, sd), np.inf))
    rounding = (2e-7 if np.asarray(covariance).dtype == np.float32 else 1e-13) * np.sqrt(len(sd))
    if values[0] > rounding:
        return as_float(np.linalg.cholesky(matrix))
    return as_float(sd[:, None] * _singular_cholesky(vectors * np.sqrt(values * (values > rounding))))


class MultivariateNormal(Distribution):
    """A normal with full covariance. Give `covariance` or its lower-triangular factor `cholesky`.

    `mean` is any pytree; the matrix runs over its leaves, flattened in order.
    """

    mean: PyTree
    cholesky: Float[Array, "d d"]

    def __init__(
        self, mean: PyTree, covariance: ArrayLike | None = None, *, cholesky: ArrayLike | None = None
    ) -> None:
        if (covariance is None) == (cholesky is None):
            raise InputError("MultivariateNormal needs exactly one of covariance and cholesky")
        self.mean = jax.tree.map(as_float, as_arrays(mean))
        size = sum(leaf.size for leaf in jax.tree.leaves(self.mean))
        shape = np.shape(cholesky if covariance is None else covariance)  # type: ignore[arg-type]
        if shape != (size, size):
            raise InputError(f"a mean of {size} values needs a ({size}, {size}) covariance, got {shape}")
        self.cholesky = as_float(cholesky) if covariance is None else _cholesky(covariance)

    @property
    def covariance(self) -> Float[Array, "... d d"]:
        return matmul(self.cholesky, self.cholesky.mT)

    @property
    def variance(self) -> PyTree:
        def diagonal(mean: PyTree, cholesky: Array) -> PyTree:
            return unflatten(jnp.sum(cholesky**2, axis=-1), mean)

        for _ in self.cholesky.shape[:-2]:  # Stacked over time or sequences.
            diagonal = jax.vmap(diagonal)
        return diagonal(self.mean, self.cholesky)

    @property
    def sd(self) -> PyTree:
        return jax.tree.map(jnp.sqrt, self.variance)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        mean = flatten(self.mean)
        return unflatten(mean + matmul(self.cholesky, _random.normal(key, mean)), self.mean)

    @property
    def _exact(self) -> Bool[Array, " d"]:
        return jnp.diag(self.cholesky) == 0

    def _whiten(self, x: PyTree) -> Float[Array, " d"]:
        residual = flatten(jax.tree.map(jnp.subtract, x, self.mean))
        return _linalg.solve_triangular(
            self.cholesky + jnp.diag(self._exact).astype(self.cholesky.dtype), residual
        )

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        pivots, size = jnp.abs(jnp.diag(self.cholesky)), jnp.abs(flatten(self.mean)) + jnp.abs(flatten(x))
        # A component that follows others inherits their rounding.
        size += matmul(jnp.abs(self.cholesky), size / jnp.where(self._exact, jnp.inf, pivots))
        return _log_density(self._whiten(x), pivots, size)

    def unconstrain(self, x: PyTree) -> PyTree:
        return unflatten(jnp.where(self._exact, 0, flatten(x)), self.mean)

    def constrain(self, free: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        def follow() -> Array:
            followers = flatten(self.mean) + matmul(
                self.cholesky, jnp.where(self._exact, 0, self._whiten(free))
            )
            return jnp.where(self._exact, followers, vector)

        vector = flatten(free)
        x = jax.lax.cond(jnp.any(self._exact), follow, lambda: vector)
        return unflatten(x, self.mean), _idle_log_density(self._exact, vector)
