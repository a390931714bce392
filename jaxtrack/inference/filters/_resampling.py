"""Ancestor indices from log weights.

The fast schemes count each particle's offspring and expand the counts with a cumulative sum. The running
total of the weights is kept in integers, because a float32 sum over a million particles is not accurate to
one particle.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrack._errors import InputError
from jaxtrack._numerics.xla import unfused
from jaxtrack.inference._checks import check_choice, check_count
from jaxtrack.inference._tree import as_float, matmul
from jaxtrack.inference.distributions import _random as _random

_BLOCK = 32  # weights in each triangular product
_FEWEST_UNFUSED = 512  # weights; below this, keeping XLA from fusing costs more than it saves


def _relative_weights(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weights with a maximum of one. NaN counts as zero; if all are zero, all count the same."""
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    top = jnp.max(log_weights)
    return jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1.0)


def _running_total(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """A cumulative sum, rounded to integers.

    Within blocks it is a product with a triangular matrix, which XLA runs several times faster than `cumsum`.
    """
    blocks = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    within = (matmul(blocks, jnp.asarray(np.tri(_BLOCK).T, values.dtype)) + 0.5).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1]) - within[:, -1]

    def totals(before: Array) -> Array:
        return within + before[:, None]

    return (unfused(totals, before) if len(values) >= _FEWEST_UNFUSED else totals(before)).ravel()[
        : len(values)
    ]


def _cumulative(weights: Float[Array, " n"], count: int) -> tuple[Int[Array, " n"], int]:
    """Running totals in fixed point, where a total of `2**bits` earns one offspring."""
    bits = 30 - math.ceil(math.log2(count))
    return _running_total(weights * ((count << bits) / jnp.sum(weights))), bits


def _expand(ends: Int[Array, " n"], weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Ancestors, given how many offspring the particles up to and including each one have."""
    if len(weights) <= 2**24:  # Float32 counts exactly this far.
        ancestors = _running_total(
            jnp.zeros(count, jnp.float32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
        )
    else:
        ancestors = jnp.cumsum(
            jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
        )
    # Rounding can leave the last places unclaimed. They go to the last particle that has weight.
    return jnp.minimum(
        ancestors, jnp.max(jnp.where(weights > 0, jnp.arange(len(weights), dtype=jnp.int32), 0))
    )


def _offsets(key: PRNGKeyArray, shape: tuple[int, ...], bits: int) -> Int[Array, "..."]:
    return (_random.bits(key, shape) >> (32 - bits)).astype(jnp.int32)


def _systematic(key: PRNGKeyArray, weights: Array, count: int) -> Array:
    totals, bits = _cumulative(weights, count)
    return _expand((totals + _offsets(key, (), bits)) >> bits, weights, count)


def _stratified(key: PRNGKeyArray, weights: Array, count: int) -> Array:
    totals, bits = _cumulative(weights, count)
    offsets = _offsets(key, (count,), bits)[jnp.minimum(totals >> bits, count - 1)]
    return _expand((totals + offsets) >> bits, weights, count)


def _multinomial(key: PRNGKeyArray, weights: Array, count: int) -> Array:
    totals, bits = _cumulative(weights, count)
    # In two parts, because `randint` is far from uniform over a range this large.
    coarse, fine = _random.bits(key, (2, count))
    points = (((coarse % count) << bits) | (fine >> (32 - bits))).astype(jnp.int32)
    points = jnp.minimum(points, totals[-1] - 1)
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
    log_weights = jax.lax.stop_gradient(as_float(log_weights))
    log_weights = log_weights.astype(jnp.promote_types(log_weights.dtype, jnp.float32))
    if log_weights.ndim != 1 or log_weights.size == 0:
        raise InputError(f"log_weights must be a vector with at least one entry, got {log_weights.shape}")
    count = log_weights.shape[0] if count is None else check_count("count", count)
    return scheme(key, _relative_weights(log_weights), count)


def indices_at(log_weights: Float[Array, " n"], levels: Float[Array, " count"]) -> Int[Array, " count"]:
    """The index at which the running total of the weights passes each of these shares of the whole."""
    totals, _ = _cumulative(_relative_weights(jax.lax.stop_gradient(log_weights)), len(levels))
    points = jnp.minimum((levels * totals[-1]).astype(jnp.int32), totals[-1] - 1)
    return jnp.searchsorted(totals, points, side="right").astype(jnp.int32)
