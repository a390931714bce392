"""Whether Markov chains have mixed, judged in one pass on the device."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtrack.inference._draw_health import Check
from jaxtrack.inference._tree import as_float

_BATCHES = 32  # whose means give the effective sample size
# Chains that differ by half an sd have an R-hat of 1.1; with a hundred draws a mean is good to 0.1 sd.
_MOST_RHAT, _FEWEST_EFFECTIVE = 1.1, 100.0
_ROUNDING_STEPS = 16  # A component whose sd is fewer is a constant.


def _piece_moments(draws: Float[Array, "chains draws d"], pieces: int) -> Float[Array, "2 chains pieces d"]:
    """The mean and mean square of each piece of each chain, about the first draw. Nothing large is copied."""
    chains, length, size = draws.shape
    skipped, each = length % pieces, length // pieces

    def add(index: Array, sums: Array) -> Array:
        rows = (
            jnp.take(draws, skipped + index + each * jnp.arange(pieces), axis=1, mode="clip") - draws[:1, :1]
        )
        return sums + jnp.stack([rows, rows**2])

    return jax.lax.fori_loop(0, each, add, jnp.zeros((2, chains, pieces, size), draws.dtype)) / each


def _worst(leaf: Array) -> tuple[Array, Array]:
    draws = as_float(leaf).reshape(*leaf.shape[:2], -1)
    (chains, length, size), halves = draws.shape, min(draws.shape[1], 2)
    rounding = _ROUNDING_STEPS * jnp.finfo(draws.dtype).eps * jnp.abs(draws[0, 0])
    moments = _piece_moments(draws, halves * min(-(-_BATCHES // (halves * chains)), length // halves))
    means, squares = moments.reshape(2, -1, size)
    variance = squares.mean(axis=0) - means.mean(axis=0) ** 2
    ess = jnp.minimum(max(len(means) - 1, 1) * variance / means.var(axis=0), chains * length)
    means, squares = moments.reshape(2, chains * halves, -1, size).mean(axis=2)
    rhat = jnp.sqrt(1 + means.var(axis=0, ddof=1) / jnp.maximum(squares - means**2, 0).mean(axis=0))
    moves = ~(variance <= rounding**2)
    return jnp.max(rhat, where=moves, initial=1.0), jnp.min(ess, where=moves, initial=jnp.inf)


def mixing_checks(draws: PyTree, remedy: str) -> dict[str, Check]:
    """`disagree` and `few_draws`, by the worst component of leaves that lead with (chains, draws).

    Components that never change are left out, so chains that are all stuck at one start need a check of
    their own.
    """
    pairs = [_worst(leaf) for leaf in jax.tree.leaves(jax.lax.stop_gradient(draws))]
    rhat = jnp.max(jnp.array([pair[0] for pair in pairs]), initial=1.0)
    ess = jnp.min(jnp.array([pair[1] for pair in pairs]), initial=jnp.inf)
    disagree = ~(rhat <= _MOST_RHAT)
    return {
        "disagree": Check(disagree, f"the chains disagree, with an R-hat of up to {{:.2f}}; {remedy}", rhat),
        "few_draws": Check(
            (ess < _FEWEST_EFFECTIVE) & ~disagree, f"as few as {{:.0f}} draws are effective; {remedy}", ess
        ),
    }
