"""Distributions of counts, which keep their digits in float32 however large the counts are.

Differences of log factorials cancel, so the masses are written about their saddle points (Loader, 2000).
JAX's samplers test their candidates against such differences, so the draws are made here too.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtrack.inference._checks import check_range
from jaxtrack.inference._tree import as_float, is_float, without_overflow
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._basic import HALF_LOG_2PI, Distribution, broadcast

# Where each series takes over from the direct formula; beyond, it is good to twelve digits.
_STIRLING_FROM, _SERIES_WITHIN, _SERIES_TERMS = 10.0, 0.25, 10
_REJECTION_FROM = 10.0  # the least mean for which Hörmann's envelope holds
_NEGLIGIBLE_MASS = 1e-10  # far below the resolution of a uniform


def _at_own_mean(count: Array) -> Array:
    """The log Poisson mass of a count whose mean is that count. The count need not be whole."""
    small = jnp.where((count > 0) & (count < _STIRLING_FROM), count, 1)
    direct = small * jnp.log(small) - small - gammaln(small + 1)
    large = jnp.where(count < _STIRLING_FROM, _STIRLING_FROM, count)
    square = (1 / large) ** 2
    error = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / large
    series = -error - jnp.log(large) / 2 - HALF_LOG_2PI
    return jnp.where(count > 0, jnp.where(count < _STIRLING_FROM, direct, series), 0)


def _log_poisson(count: Array, mean: Array, gap: Array) -> Array:
    """`gap` is count − mean, which a caller may know to more digits than it knows either."""
    regular = (count > 0) & (mean > 0)
    k, m = jnp.where(regular, count, 1), jnp.where(regular, mean, 1)
    near = regular & (jnp.abs(gap) < _SERIES_WITHIN * (k + m))
    ratio = jnp.where(near, gap, 0) / jnp.where(near, k + m, 1)
    tail = jnp.zeros_like(ratio)
    for term in range(_SERIES_TERMS, 0, -1):
        tail = ratio**2 * (tail + 1 / (2 * term + 1))
    deviance = jnp.where(near, ratio * (gap + 2 * k * tail), k * (jnp.log(k) - jnp.log(m)) - gap)
    return jnp.where(
        regular, _at_own_mean(k) - deviance, jnp.where((count == 0) & (mean >= 0), -mean, -jnp.inf)
    )


def _log_binomial(successes: Array, failures: Array, p: Array, q: Array, gap: Array) -> Array:
    """Two Poisson counts, given their sum. `q` is 1 − p, and `gap` the successes less their mean."""
    n = successes + failures
    return _log_poisson(successes, n * p, gap) + _log_poisson(failures, n * q, -gap) - _at_own_mean(n)


def _by_search(uniform: Array, first: Array, mean: Array, p: Array) -> Array:
    """Invert the distribution function, from `first`, the mass at zero."""

    def beyond(carry: tuple) -> Array:
        _, left, mass = carry
        return (left > mass) & (mass > _NEGLIGIBLE_MASS)

    def advance(carry: tuple) -> tuple:
        (count, left, mass), going = carry, beyond(carry)
        following = mass * (mean - count * p) / ((count + 1) * (1 - p))
        return count + going, jnp.where(going, left - mass, 0), jnp.where(going, following, 0)

    start = jnp.zeros_like(mean), uniform, first
    return jax.lax.while_loop(lambda carry: jnp.any(beyond(carry)), advance, start)[0]


def _by_rejection(key: PRNGKeyArray, log_mass: Callable, mean: Array, p: Array, wanted: Array) -> Array:
    """Hörmann's (1993) transformed rejection, for the entries that are `wanted`."""
    sd, whole = jnp.sqrt(mean * (1 - p)), jnp.floor(mean)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    height = log_mass(jnp.floor(mean + p)) + jnp.log((2.83 + 5.1 / b) * sd)

    def attempt(carry: tuple) -> tuple:
        number, count, waiting = carry
        u, v = _random.uniform(_random.fold_in(key, number), (2, *mean.shape)).astype(mean.dtype)
        edge = 0.5 - jnp.abs(u - 0.5)
        candidate = whole + jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.5)
        rejected = jnp.log(v / (a / edge**2 + b)) + height > log_mass(candidate)
        return number + 1, jnp.where(waiting, candidate, count), waiting & rejected

    return jax.lax.while_loop(lambda carry: jnp.any(carry[2]), attempt, (jnp.int32(1), whole, wanted))[1]


def _draw(key: PRNGKeyArray, log_mass: Callable, mean: Array, p: Array) -> Array:
    """Binomial counts with p up to a half, as floats. With p = 0 they are Poisson."""
    large, zero = mean >= _REJECTION_FROM, jnp.zeros_like(mean)
    uniform = _random.uniform(_random.fold_in(key, jnp.int32(0)), mean.shape).astype(mean.dtype)
    small = _by_search(jnp.where(large, 0, uniform), jnp.exp(log_mass(zero)), mean, p)
    return jnp.where(large, _by_rejection(key, log_mass, mean, p, large), small)


@jax.jit
def _draw_poisson(key: PRNGKeyArray, rate: Array) -> Array:
    rate = jax.lax.stop_gradient(rate)
    return _draw(key, lambda k: _log_poisson(k, rate, k - rate), rate, jnp.zeros_like(rate)).astype(int)


@jax.jit
def _draw_binomial(key: PRNGKeyArray, n: Array, p: Array) -> Array:
    n, p = jax.lax.stop_gradient((jnp.maximum(jnp.floor(n), 0), jnp.clip(p, 0, 1)))
    size, rare = n.astype(p.dtype), jnp.minimum(p, 1 - p)
    count = _draw(
        key, lambda k: _log_binomial(k, size - k, rare, 1 - rare, k - size * rare), size * rare, rare
    )
    count = jnp.minimum(count.astype(n.dtype), n)
    return jnp.where(p > 0.5, n - count, count)


class Counts(Distribution):
    """Independent counts. `log_prob` takes integers or floats, and is −∞ for a fraction."""

    @abc.abstractmethod
    def _log_masses(self, count: Array) -> Array:
        """Of each entry."""

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        count = jax.lax.stop_gradient(jnp.asarray(without_overflow(x)))
        whole = (count >= 0) & (count == jnp.floor(count)) & jnp.isfinite(count)
        return jnp.sum(jnp.where(whole, self._log_masses(jnp.where(whole, count, 0)), -jnp.inf))


class Poisson(Counts):
    """Independent counts of events that come at this `rate`, which may be zero. Draws are integers."""

    rate: Array

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = check_range("the rate of Poisson", rate, 0, closed=True)

    @property
    def mean(self) -> Array:
        return self.rate

    @property
    def variance(self) -> Array:
        return self.rate

    def sample(self, key: PRNGKeyArray) -> Array:
        return _draw_poisson(key, self.rate)

    def _log_masses(self, count: Array) -> Array:
        count = count.astype(self.rate.dtype)
        return _log_poisson(count, self.rate, count - self.rate)


class Binomial(Counts):
    """Independent counts of successes in `n` trials of probability `p`. Draws have the dtype of `n`."""

    n: Array
    p: Array

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        size = check_range("the n of Binomial", n, 0, closed=True)
        _, self.p = broadcast("Binomial", size, check_range("the p of Binomial", p, 0, 1, closed=True))
        n = jnp.asarray(without_overflow(n))
        self.n = jnp.broadcast_to(n.astype(self.p.dtype if is_float(n) else int), self.p.shape)

    @property
    def mean(self) -> Array:
        return as_float(self.n) * self.p

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.p)

    def sample(self, key: PRNGKeyArray) -> Array:
        return _draw_binomial(key, self.n, self.p)

    def _log_masses(self, count: Array) -> Array:
        dtype, q = self.p.dtype, 1 - self.p
        n, count = (x.astype(dtype if is_float(self.n) or is_float(count) else int) for x in (self.n, count))
        n, successes, failures = (x.astype(dtype) for x in (n, count, n - count))
        gap = jnp.where(self.p > 0.5, n * q - failures, successes - n * self.p)
        return _log_binomial(successes, failures, self.p, q, gap)


class NegativeBinomial(Counts):
    """Independent counts with a variance of mean + mean² / concentration. Draws are integers.

    Each is a Poisson count whose rate is gamma, with `concentration` as its shape.
    """

    mean: Array
    concentration: Array

    def __init__(self, mean: ArrayLike, concentration: ArrayLike) -> None:
        self.mean, self.concentration = broadcast(
            "NegativeBinomial",
            check_range("the mean of NegativeBinomial", mean, 0, closed=True),
            check_range("the concentration of NegativeBinomial", concentration, 0),
        )

    @property
    def variance(self) -> Array:
        return self.mean + self.mean**2 / self.concentration

    def sample(self, key: PRNGKeyArray) -> Array:
        rate_key, key = jax.random.split(key)
        shape = jax.lax.stop_gradient(self.concentration)
        return _draw_poisson(key, self.mean * (jax.random.gamma(rate_key, shape, dtype=shape.dtype) / shape))

    def _log_masses(self, count: Array) -> Array:
        count, shape = count.astype(self.mean.dtype), self.concentration
        p, q = self.mean / (self.mean + shape), shape / (self.mean + shape)
        return _log_binomial(count, shape, p, q, q * (count - self.mean)) - jnp.log1p(count / shape)
