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


def _pieces(draws: Float[Array, "chains draws d"], count: int) -> Float[Array, "pieces draws d"]:
    """Each chain cut into this many."""
    chains, length, size = draws.shape
    count = min(count, length)
    return draws[:, length % count :].reshape(chains * count, length // count, size)


def _worst(leaf: Array) -> tuple[Array, Array]:
    draws = as_float(leaf).reshape(*leaf.shape[:2], -1)
    rounding = _ROUNDING_STEPS * jnp.finfo(draws.dtype).eps * jnp.abs(draws[0, 0])
    draws = draws - draws[:1, :1]
    variance, halves = draws.var(axis=(0, 1)), _pieces(draws, 2)
    means = _pieces(draws, -(-_BATCHES // len(draws))).mean(axis=1)
    ess = jnp.minimum(max(len(means) - 1, 1) * variance / means.var(axis=0), leaf.shape[0] * leaf.shape[1])
    rhat = jnp.sqrt(1 + halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1).mean(axis=0))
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
