"""Distributions over states.

A distribution is any pytree with `sample(key)` and `log_prob(x)`; subclassing `Distribution` is optional.
Those here return one scalar from `log_prob`, and have `mean` and `variance` in the shape of a sample. One
that can only be simulated may leave `log_prob` out.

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
from jax.scipy.special import betaln, logit, logsumexp, xlog1py, xlogy
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_distribution, check_range
from jaxtrack.inference._tree import (
    as_arrays,
    as_float,
    is_float,
    matmul,
)
from jaxtrack.inference.distributions import _numpyro, _random

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Distribution(eqx.Module):
    """A convenient base for your own distributions: it makes them pytrees. Only `sample` is required."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw."""

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        """The log density or log mass of one value."""
        raise _lacks_log_prob(self)


def _lacks_log_prob(distribution: Any) -> InputError:
    return InputError(
        f"this method needs log_prob(x), which {type(distribution).__name__} lacks; particle_filter, "
        "particle_mh and iterated_filtering need none of a transition"
    )


def has_log_prob(distribution: Any) -> bool:
    inherited = getattr(type(distribution), "log_prob", None) is Distribution.log_prob
    return hasattr(distribution, "log_prob") and not inherited


def log_prob(distribution: Any, x: PyTree) -> Float[Array, ""]:
    """A scalar even from NumPyro's distributions, which give one term per batch element."""
    if not hasattr(distribution, "log_prob"):
        raise _lacks_log_prob(distribution)
    return jnp.sum(distribution.log_prob(x))


def unconstrain(distribution: Any, x: PyTree) -> PyTree:
    if hasattr(distribution, "unconstrain"):
        return distribution.unconstrain(x)
    bijection = _numpyro.bijection(distribution)
    return x if bijection is None else bijection.inv(x)


def constrain(distribution: Any, free: PyTree) -> tuple[PyTree, Float[Array, ""]]:
    if hasattr(distribution, "constrain"):
        return distribution.constrain(free)
    bijection = _numpyro.bijection(distribution)
    if bijection is None:
        return free, jnp.zeros(())
    x = bijection(free)
    return x, jnp.sum(bijection.log_abs_det_jacobian(free, x))


def broadcast(name: str, *parameters: Any) -> list[Array]:
    arrays = [as_float(parameter) for parameter in parameters]
    try:
        return list(jnp.broadcast_arrays(*arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"the parameters of {name} have shapes {shapes}, which do not broadcast") from None


class Beta(Distribution):
    """Independent Beta(a, b) components, stretched over (low, high). HMC moves them in logits."""

    a: Array
    b: Array
    low: Array
    high: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        a, b = check_range("the a of Beta", a, 0), check_range("the b of Beta", b, 0)
        self.a, self.b, self.low, self.high = broadcast("Beta", a, b, low, high)
        check_range("high - low of Beta", self.high - self.low, 0)

    @classmethod
    def from_mode(cls, mode: ArrayLike, sd: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> "Beta":
        """The process noise of Poon and Fleet (2002, figure 4): this mode, clipped to the limits, and sd.

        An sd beyond that of the uniform distribution, 0.289 (high - low), gives the uniform.
        """
        mode, sd, low, high = broadcast("Beta", mode, check_range("the sd of Beta", sd, 0), low, high)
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
    return _wrapped(as_float(angle))


@jax.custom_jvp  # a whole turn is no jump on the circle, and so no discrete choice for `draw_with_score`
def _wrapped(angle: Array) -> Array:
    return jnp.remainder(angle + jnp.pi, 2 * jnp.pi) - jnp.pi


_wrapped.defjvps(lambda change, *_: change)


class WrappedNormal(Distribution):
    """Independent angles in radians, with a density of period 2π.

    A draw lies within π of `mean`, so a tracked angle winds continuously and its average means something.
    Apply `wrap_angle` for a value in [-π, π). `variance` is that of the normal before wrapping.

    Kalman and ensemble filters take its differences the short way round. For other filters, leave a
    transition's mean unwrapped.
    """

    mean: Array
    sd: Array

    def __init__(self, mean: ArrayLike, sd: ArrayLike) -> None:
        self.mean, self.sd = broadcast("WrappedNormal", mean, check_range("the sd of WrappedNormal", sd, 0))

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
