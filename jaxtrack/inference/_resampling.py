"""Ancestor indices from log weights.

Every scheme counts the offspring of each particle and expands the counts with one cumulative sum. The running
total of the weights is kept in integers, because a float32 sum over a million particles is neither accurate
to one particle nor, when computed in parallel, monotone.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_choice, check_count


def _relative_weights(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weights with a maximum of one. NaN counts as zero; if all are zero, all count the same."""
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    top = jnp.max(log_weights)
    return jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1.0)


def _cumulative(weights: Float[Array, " n"], count: int) -> tuple[Int[Array, " n"], int]:
    """Running totals in fixed point, where a total of `2**bits` earns one offspring."""
    bits = 30 - math.ceil(math.log2(count))
    scaled = weights * ((count << bits) / jnp.sum(weights))
    whole = jnp.floor(scaled)
    # The fractions are summed apart, so that many tiny weights keep their share.
    fraction_bits = 30 - math.ceil(math.log2(weights.shape[0]))
    fractions = jnp.round((scaled - whole) * (1 << fraction_bits)).astype(jnp.int32)
    return jnp.cumsum(whole.astype(jnp.int32)) + (jnp.cumsum(fractions) >> fraction_bits), bits


def _expand(ends: Int[Array, " n"], weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Ancestors, given how many offspring the particles up to and including each one have."""
    marks = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    # Rounding can leave the last places unclaimed. They go to the last particle that has weight.
    last = jnp.max(jnp.where(weights > 0, jnp.arange(weights.shape[0], dtype=jnp.int32), 0))
    return jnp.minimum(jnp.cumsum(marks), last)


def _offsets(key: PRNGKeyArray, shape: tuple[int, ...], bits: int) -> Int[Array, "..."]:
    return (jax.random.bits(key, shape, jnp.uint32) >> (32 - bits)).astype(jnp.int32)


def _systematic(key: PRNGKeyArray, weights: Array, count: int) -> Array:
    totals, bits = _cumulative(weights, count)
    return _expand((totals + _offsets(key, (), bits)) >> bits, weights, count)


def _stratified(key: PRNGKeyArray, weights: Array, count: int) -> Array:
    totals, bits = _cumulative(weights, count)
    offsets = _offsets(key, (count,), bits)[jnp.minimum(totals >> bits, count - 1)]
    return _expand((totals + offsets) >> bits, weights, count)


def _multinomial(key: PRNGKeyArray, weights: Array, count: int) -> Array:
    totals, _ = _cumulative(weights, count)
    points = jax.random.randint(key, (count,), 0, totals[-1], jnp.int32)
    return jnp.searchsorted(totals, points, side="right").astype(jnp.int32)


def _residual(key: PRNGKeyArray, weights: Array, count: int) -> Array:
    expected = weights * (count / jnp.sum(weights))
    sure = jnp.floor(expected)
    ends = jnp.cumsum(sure.astype(jnp.int32))
    remainder = jnp.where(jnp.any(expected > sure), expected - sure, weights)
    return jnp.where(
        jnp.arange(count) < ends[-1], _expand(ends, weights, count), _multinomial(key, remainder, count)
    )


METHODS: dict[str, Callable[[PRNGKeyArray, Array, int], Array]] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}


def resample_indices(
    key: PRNGKeyArray, log_weights: Float[Array, " n"], count: int | None = None, method: str = "systematic"
) -> Int[Array, " count"]:
    """Draw `count` indices (by default one per weight), each in proportion to its weight.

    `log_weights` need not be normalised. "systematic" and "stratified" take linear time and return sorted
    indices; "multinomial" and "residual" search, and take n log n.
    """
    scheme = METHODS[check_choice("resampling", method, METHODS)]
    log_weights = jax.lax.stop_gradient(jnp.asarray(log_weights))
    if log_weights.ndim != 1 or log_weights.size == 0:
        raise InputError(f"log_weights must be a vector with at least one entry, got {log_weights.shape}")
    count = log_weights.shape[0] if count is None else check_count("count", count)
    return scheme(key, _relative_weights(log_weights), count)
