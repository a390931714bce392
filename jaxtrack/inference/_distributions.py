"""Distributions over states.

A distribution is any pytree with `sample(key)` and `log_prob(x)`; subclassing `Distribution` is optional.
Those here return one scalar from `log_prob`, and have `mean` and `variance` in the shape of a sample.

Gradient-based moves need a density on all of R^n. A distribution with bounded or deterministic parts says
how to get there with two more methods: `unconstrain(x)` gives the free coordinates of a state, and
`constrain(free)` gives back the state and the log Jacobian determinant of that map.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, logit, logsumexp, xlog1py, xlogy
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxtrack import _linalg
from jaxtrack._errors import InputError
from jaxtrack.inference import _random
from jaxtrack.inference._checks import check_distribution, check_range, is_traced
from jaxtrack.inference._tree import (
    as_arrays,
    as_float,
    describe,
    flatten,
    is_float,
    matmul,
    same_structure,
    unflatten,
)

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Distribution(eqx.Module):
    """A convenient base for your own distributions: it makes them pytrees."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw."""

    @abc.abstractmethod
    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        """The log density or log mass of one value."""


def log_prob(distribution: Any, x: PyTree) -> Float[Array, ""]:
    """A scalar even from NumPyro's distributions, which give one term per batch element."""
    if not hasattr(distribution, "log_prob"):
        raise InputError(f"this method needs log_prob(x), which {type(distribution).__name__} lacks")
    return jnp.sum(distribution.log_prob(x))


def _numpyro_bijection(distribution: Any) -> Any:
    if not any(base.__module__.startswith("numpyro.") for base in type(distribution).__mro__):
        return None
    from numpyro.distributions import biject_to

    return None if distribution.support.is_discrete else biject_to(distribution.support)


def unconstrain(distribution: Any, x: PyTree) -> PyTree:
    if hasattr(distribution, "unconstrain"):
        return distribution.unconstrain(x)
    bijection = _numpyro_bijection(distribution)
    return x if bijection is None else bijection.inv(x)


def constrain(distribution: Any, free: PyTree) -> tuple[PyTree, Float[Array, ""]]:
    if hasattr(distribution, "constrain"):
        return distribution.constrain(free)
    bijection = _numpyro_bijection(distribution)
    if bijection is None:
        return free, jnp.zeros(())
    x = bijection(free)
    return x, jnp.sum(bijection.log_abs_det_jacobian(free, x))


def _broadcast(name: str, *parameters: Any) -> list[Array]:
    arrays = [as_float(parameter) for parameter in parameters]
    try:
        return list(jnp.broadcast_arrays(*arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"the parameters of {name} have shapes {shapes}, which do not broadcast") from None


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
            _broadcast("Normal", m, check_range("the sd of Normal", s, 0, closed=True))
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
            return jnp.sum(-0.5 * ((value - mean) / sd) ** 2 - jnp.log(sd) - HALF_LOG_2PI)

        return jax.tree.reduce(jnp.add, jax.tree.map(leaf, self.mean, self.sd, x))


def _cholesky(covariance: Any) -> Array:
    """The lower factor. A matrix whose values can be inspected is checked, and may be singular."""
    if is_traced(covariance):
        return _linalg.cholesky(as_float(covariance))
    matrix = np.asarray(covariance, dtype=float)
    tolerance = 1e-5 * np.abs(matrix).max()
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > tolerance:
        raise InputError("a covariance must be finite and symmetric")
    try:
        return as_float(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    if values[0] < -tolerance:
        raise InputError(f"a covariance must be positive semi-definite; one eigenvalue is {values[0]:.3g}")
    return as_float(np.linalg.qr((vectors * np.sqrt(values.clip(0))).T).R.T)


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

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        residual = flatten(jax.tree.map(jnp.subtract, x, self.mean))
        white = _linalg.solve_triangular(self.cholesky, residual)
        return -jnp.sum(0.5 * white**2 + jnp.log(jnp.abs(jnp.diag(self.cholesky))) + HALF_LOG_2PI)


class Beta(Distribution):
    """Independent Beta(a, b) components, stretched over (low, high). HMC moves them in logits."""

    a: Array
    b: Array
    low: Array
    high: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        a, b = check_range("the a of Beta", a, 0), check_range("the b of Beta", b, 0)
        self.a, self.b, self.low, self.high = _broadcast("Beta", a, b, low, high)
        check_range("high - low of Beta", self.high - self.low, 0)

    @classmethod
    def from_mode(cls, mode: ArrayLike, sd: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> "Beta":
        """The process noise of Poon and Fleet (2002, figure 4): this mode, clipped to the limits, and sd.

        An sd beyond that of the uniform distribution, 0.289 (high - low), gives the uniform.
        """
        mode, sd, low, high = _broadcast("Beta", mode, check_range("the sd of Beta", sd, 0), low, high)
        place = jnp.clip((mode - low) / (high - low), 0, 1)
        variance = jnp.minimum((sd / (high - low)) ** 2, 1 / 12)
        # With a = 1 + place k and b = 1 + (1 - place) k, the variance is a cubic in k. Newton's method
        # falls monotonically to its root from this upper bound.
        product = place * (1 - place)
        k = product / variance + variance**-0.5
        for _ in range(8):
            excess = variance * (k + 2) ** 2 * (k + 3) - (1 + k + product * k**2)
            k = k - excess / (variance * (k + 2) * (3 * k + 8) - 1 - 2 * product * k)
        k = jnp.maximum(k, 0)
        return cls(1 + place * k, 1 + (1 - place) * k, low, high)

    @property
    def mean(self) -> Array:
        return self.low + (self.high - self.low) * self.a / (self.a + self.b)

    @property
    def variance(self) -> Array:
        total = self.a + self.b
        return (self.high - self.low) ** 2 * self.a * self.b / (total**2 * (total + 1))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.low + (self.high - self.low) * jax.random.beta(key, self.a, self.b)

    def log_prob(self, x: Array) -> Float[Array, ""]:
        unit = (x - self.low) / (self.high - self.low)
        inside = (unit >= 0) & (unit <= 1)
        unit = jnp.where(inside, unit, 0.5)
        terms = xlogy(self.a - 1, unit) + xlog1py(self.b - 1, -unit) - betaln(self.a, self.b)
        return jnp.sum(jnp.where(inside, terms - jnp.log(self.high - self.low), -jnp.inf))

    def unconstrain(self, x: Array) -> Array:
        return logit(jnp.clip((x - self.low) / (self.high - self.low), 1e-30, 1 - 1e-7))

    def constrain(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        width = self.high - self.low
        log_slope = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return self.low + width * jax.nn.sigmoid(free), jnp.sum(log_slope)


def wrap_angle(angle: ArrayLike) -> Array:
    """The same angle in [-π, π)."""
    return jnp.remainder(as_float(angle) + jnp.pi, 2 * jnp.pi) - jnp.pi


class WrappedNormal(Distribution):
    """Independent angles in radians, with a density of period 2π.

    A draw lies within π of `mean`, so a tracked angle winds continuously and its average means something.
    Apply `wrap_angle` for a value in [-π, π). `variance` is that of the normal before wrapping.
    """

    mean: Array
    sd: Array

    def __init__(self, mean: ArrayLike, sd: ArrayLike) -> None:
        self.mean, self.sd = _broadcast("WrappedNormal", mean, check_range("the sd of WrappedNormal", sd, 0))

    @property
    def variance(self) -> Array:
        return self.sd**2

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.mean + wrap_angle(self.sd * _random.normal(key, self.mean))

    def log_prob(self, x: Array) -> Float[Array, ""]:
        offset = wrap_angle(x - self.mean)
        # Three turns of the sum, or two harmonics of its Fourier series, reach float32 accuracy on
        # either side of sd = 1.75.
        turns = jnp.stack([offset - 2 * jnp.pi, offset, offset + 2 * jnp.pi])
        narrow = logsumexp(-0.5 * (turns / self.sd[None]) ** 2, axis=0) - jnp.log(self.sd) - HALF_LOG_2PI
        decay = jnp.exp(-0.5 * jnp.maximum(self.sd, 1.75) ** 2)
        wide = jnp.log1p(2 * decay * jnp.cos(offset) + 2 * decay**4 * jnp.cos(2 * offset)) - 2 * HALF_LOG_2PI
        return jnp.sum(jnp.where(self.sd < 1.75, narrow, wide))

    def constrain(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        return free - 2 * jnp.pi * jnp.round((free - self.mean) / (2 * jnp.pi)), jnp.zeros(())


class Categorical(Distribution):
    """Integers from 0, with unnormalised log probabilities along the last axis of `logits`."""

    logits: Float[Array, "... k"] = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        if self.logits.ndim == 0:
            raise InputError("the logits of Categorical need an axis of categories, got a scalar")

    @property
    def mean(self) -> Array:
        return matmul(jax.nn.softmax(self.logits), jnp.arange(self.logits.shape[-1], dtype=float))

    @property
    def variance(self) -> Array:
        squares = jnp.arange(self.logits.shape[-1], dtype=float) ** 2
        return jnp.maximum(matmul(jax.nn.softmax(self.logits), squares) - self.mean**2, 0)

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return jax.random.categorical(key, self.logits)

    def log_prob(self, x: Int[Array, "..."]) -> Float[Array, ""]:
        index = jnp.asarray(x)[..., None]
        terms = jnp.take_along_axis(jax.nn.log_softmax(self.logits), index, axis=-1, mode="clip")
        return jnp.sum(jnp.where((index >= 0) & (index < self.logits.shape[-1]), terms, -jnp.inf))


class Delta(Distribution):
    """A value known exactly, such as a lagged copy of the state inside a `Joint`."""

    value: PyTree = eqx.field(converter=as_arrays)

    @property
    def mean(self) -> PyTree:
        return self.value

    @property
    def variance(self) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), self.value)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.value

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        def equal(a: Array, b: Array) -> Array:  # One expression compiled twice can round differently.
            return jnp.allclose(a, b, rtol=1e-6, atol=1e-7) if is_float(b) else jnp.array_equal(a, b)

        same = jax.tree.leaves(jax.tree.map(equal, x, self.value))
        return jnp.where(jnp.all(jnp.array(same)), 0.0, -jnp.inf)

    def unconstrain(self, x: PyTree) -> None:
        return None

    def constrain(self, free: None) -> tuple[PyTree, Float[Array, ""]]:
        return self.value, jnp.zeros(())


class Joint(Distribution):
    """Independent distributions in a dict, tuple or other pytree; a sample has the same structure."""

    parts: PyTree

    def __check_init__(self) -> None:
        for part in self._parts_in_order()[0]:
            check_distribution("each part of Joint", part)

    def _parts_in_order(self) -> tuple[list, Any]:
        return jax.tree.flatten(self.parts, is_leaf=lambda node: hasattr(node, "sample"))

    @property
    def mean(self) -> PyTree:
        parts, structure = self._parts_in_order()
        return structure.unflatten([part.mean for part in parts])

    @property
    def variance(self) -> PyTree:
        parts, structure = self._parts_in_order()
        return structure.unflatten([part.variance for part in parts])

    def sample(self, key: PRNGKeyArray) -> PyTree:
        parts, structure = self._parts_in_order()
        keys = jax.random.split(key, len(parts))
        return structure.unflatten([part.sample(k) for part, k in zip(parts, keys, strict=True)])

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        parts, structure = self._parts_in_order()
        return sum(map(log_prob, parts, structure.flatten_up_to(x)), start=jnp.zeros(()))

    def unconstrain(self, x: PyTree) -> list:
        parts, structure = self._parts_in_order()
        return list(map(unconstrain, parts, structure.flatten_up_to(x)))

    def constrain(self, free: list) -> tuple[PyTree, Float[Array, ""]]:
        parts, structure = self._parts_in_order()
        values, log_jacobians = zip(*map(constrain, parts, free), strict=True)
        return structure.unflatten(values), sum(log_jacobians, start=jnp.zeros(()))
