"""Hamiltonian Monte Carlo on flat vectors, for one chain; `vmap` gives many.

The metric is given as a `scale`: a vector of standard deviations, or a matrix A such that A Aᵀ approximates
the target's covariance. A Aᵀ is the inverse mass, M in Poon and Fleet (2002). Momenta are whitened, so they
are standard normal whatever the scale, and a step size near one suits a well-matched scale.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtrack._errors import InputError
from jaxtrack.inference._tree import as_float, matmul, select
from jaxtrack.inference.distributions import _random as _random

DIVERGENCE = 1000.0
# The share by which the first and last harmonic steps are shorter. Set on the marker posterior.
_TAPER = 0.2
# The gaps between the nodes of Lobatto's rules of one, two and three steps, and the nodes' weights, in steps.
_INNER = 3 / 5**0.5
_GAPS = np.array([[1, 0, 0], [1, 1, 0], [(3 - _INNER) / 2, _INNER, (3 - _INNER) / 2]], np.float32)
_WEIGHTS = np.array(
    [[1 / 2, 1 / 2, 0, 0], [1 / 3, 4 / 3, 1 / 3, 0], [1 / 4, 5 / 4, 5 / 4, 1 / 4]], np.float32
)
MOST_GROUPED_STEPS = (
    12  # More are needed only by a stiff or kinked density, for which even steps are stabler.
)


class Chain(eqx.Module):
    """A position with its log density and gradient, carried between moves so that none is computed twice.

    `aux` is the log density's second result when it has one (`has_aux=True`).
    """

    position: Float[Array, " d"]
    log_density: Float[Array, ""]
    gradient: Float[Array, " d"]
    aux: Any = None

    @classmethod
    def at(cls, log_density: Callable, position: Float[Array, " d"], *, has_aux: bool = False) -> "Chain":
        """Evaluate the density at `position`. Where it or its gradient is not finite, it counts as zero."""
        position = as_float(position)
        if position.ndim != 1:
            raise InputError(f"a chain's position must be a vector, got shape {position.shape}")
        result, gradient = jax.value_and_grad(log_density, has_aux=has_aux)(position)
        value, aux = result if has_aux else (result, None)
        valid = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        return cls(position, jnp.where(valid, value, -jnp.inf), jnp.where(valid, gradient, 0), aux)

    @classmethod
    def unevaluated(cls, position: Float[Array, " d"], aux: Any = None) -> "Chain":
        """A chain that accepts its first possible proposal.

        Its first `hmc_move` with a step size of zero evaluates it in place, so a loop of moves can hold the
        only compiled copy of a costly density.
        """
        position = as_float(position)
        return cls(position, jnp.array(-jnp.inf, position.dtype), jnp.zeros_like(position), aux)


class MoveInfo(eqx.Module):
    """The probability of accepting a proposal, whether it was accepted, and whether it diverged."""

    acceptance: Float[Array, ""]
    accepted: Bool[Array, ""]
    diverged: Bool[Array, ""]


def check_scale(scale: ArrayLike, size: int) -> Array:
    scale = as_float(scale)
    if scale.shape not in ((), (size,), (size, size)):
        raise InputError(f"scale must have shape (), ({size},) or ({size}, {size}), got {scale.shape}")
    return scale


def apply_scale(scale: Array, vector: Array) -> Array:
    return matmul(scale, vector) if scale.ndim == 2 else scale * vector


def integrate(
    evaluate: Callable[[Array], Chain],
    chain: Chain,
    momentum: Array,
    step_size: ArrayLike,
    steps: ArrayLike,
    scale: ArrayLike,
    tempering: ArrayLike | None,
    harmonic: bool = False,
) -> tuple[Chain, Array]:
    """Leapfrog steps; if `harmonic`, with kicks of tan(ε/2) and drifts of sin ε in place of ε/2 and ε.

    Those three shears make a rotation by ε, which is the exact motion under a normal density that the metric
    matches, wherever its centre. So only the departure from that costs energy. Like any symmetric sequence of
    shears, they are reversible and keep volume under every density. The energy's error comes mostly from the
    two ends of a trajectory, so the steps there are shorter, and the others make up the length.
    """
    scale = check_scale(scale, chain.position.shape[0])

    def one_step(index: Array, carry: tuple[Chain, Array, Array]) -> tuple[Chain, Array, Array]:
        chain, momentum, force = carry
        size = step_size
        if tempering is not None:
            size = step_size * as_float(tempering) ** as_float(jnp.minimum(index, steps - 1 - index))
        if harmonic:
            at_an_end = (index == 0) | (index == steps - 1)
            size = size * (1 - _TAPER * at_an_end) / (1 - _TAPER * jnp.minimum(steps, 2) / steps)
        kick, drift = (jnp.tan(0.5 * size), jnp.sin(size)) if harmonic else (0.5 * size, size)
        momentum = momentum + kick * force
        chain = evaluate(chain.position + drift * apply_scale(scale, momentum))
        force = apply_scale(scale.T, chain.gradient)
        return chain, momentum + kick * force, force

    return jax.lax.fori_loop(0, steps, one_step, (chain, momentum, apply_scale(scale.T, chain.gradient)))[:2]


def _integrate_about(
    centre: ArrayLike,
    evaluate: Callable[[Array], Chain],
    chain: Chain,
    momentum: Array,
    step_size: ArrayLike,
    steps: Array,
    scale: Array,
) -> tuple[Chain, Array]:
    """Exact rotations under a normal density, between kicks from what the true one adds to it.

    To first order in that, the energy's error is a quadrature's, of the work that it does. So the kicks fall
    at Lobatto's nodes, in groups of three steps or two (Laskar and Robutel, 2001).
    """
    group = jnp.where(steps > MOST_GROUPED_STEPS, 1, jnp.where(steps % 3 == 0, 3, 2 - steps % 2))
    gaps, weights = (step_size * jnp.asarray(table)[group - 1] for table in (_GAPS, _WEIGHTS))
    # A single step's kicks are exact for a constant force, and inside a group two steps share a node.
    weights = jnp.where(group == 1, jnp.tan(weights), weights / (1 + (jnp.arange(4) % group > 0)))
    inverse = jnp.where(scale == 0, 0, 1 / scale)

    def one_step(index: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
        (chain, momentum), place = carry, index % group
        white, cos, sin = inverse * (chain.position - centre), jnp.cos(gaps[place]), jnp.sin(gaps[place])
        momentum += weights[place] * (scale * chain.gradient + white)
        chain = evaluate(chain.position + scale * ((cos - 1) * white + sin * momentum))
        force = scale * chain.gradient + inverse * (chain.position - centre)
        return chain, jnp.where(scale == 0, momentum, cos * momentum - sin * white) + weights[
            place + 1
        ] * force

    return jax.lax.fori_loop(0, steps, one_step, (chain, momentum))


def metropolis(uniform: Array, log_ratio: Array) -> tuple[Array, Array]:
    """The probability of acceptance, and the decision. NaN is rejected."""
    probability = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return probability, uniform < probability


def transition_chain(
    momentum: Array,
    uniform: Array,
    evaluate: Callable[[Array], Chain],
    chain: Chain,
    step_size: ArrayLike,
    steps: ArrayLike,
    scale: ArrayLike,
    tempering: ArrayLike | None,
    harmonic: bool = False,
) -> tuple[Chain, MoveInfo, Array]:
    """The chain after one trajectory, and its momentum, which a rejection reverses."""
    proposal, final = integrate(evaluate, chain, momentum, step_size, steps, scale, tempering, harmonic)
    return _judge(uniform, chain, momentum, proposal, final)


def _judge(
    uniform: Array, chain: Chain, momentum: Array, proposal: Chain, final: Array
) -> tuple[Chain, MoveInfo, Array]:
    log_ratio = proposal.log_density - chain.log_density + 0.5 * jnp.sum(momentum**2 - final**2)
    probability, accepted = metropolis(uniform, log_ratio)
    chain, momentum = select(accepted, (proposal, final), (chain, -momentum))
    return chain, MoveInfo(probability, accepted, ~(log_ratio > -DIVERGENCE)), momentum


def leapfrog(
    log_density: Callable,
    chain: Chain,
    momentum: Float[Array, " d"],
    step_size: ArrayLike,
    steps: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    tempering: ArrayLike | None = None,
    has_aux: bool = False,
    centre: ArrayLike | None = None,
) -> tuple[Chain, Float[Array, " d"]]:
    """Simulate Hamiltonian dynamics: (13) to (15) of Choo and Fleet (2001), at one gradient a step.

    Args:
        log_density: `position -> scalar`, or `-> (scalar, aux)` with `has_aux`. It is traced once.
        chain: the start, evaluated under this density.
        momentum: whitened; the kinetic energy is half its squared length.
        step_size: ε.
        steps: L. It may be traced.
        scale: the metric, as a scalar, standard deviations, or a square root of a covariance.
        tempering: γ of Fleet, Luo and Poon's poster. The step grows by this factor up to the middle of the
            trajectory and shrinks again, symmetrically, so the trajectory stays reversible.
        centre: the mean of a normal with sds `scale` that is near the density. The motion under that is then
            exact, and a few steps span a quarter period, π/2, in thousands of dimensions.
    """

    def evaluate(position: Array) -> Chain:
        return Chain.at(log_density, position, has_aux=has_aux)

    if centre is None:
        return integrate(evaluate, chain, momentum, step_size, steps, scale, tempering)
    scale = check_scale(scale, len(chain.position))
    if tempering is not None or scale.ndim == 2:
        raise InputError("a centre cannot be combined with tempering, or with a matrix as the scale")
    return _integrate_about(centre, evaluate, chain, momentum, step_size, jnp.asarray(steps), scale)


def hmc_move(
    key: PRNGKeyArray,
    log_density: Callable,
    chain: Chain,
    step_size: ArrayLike,
    steps: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    tempering: ArrayLike | None = None,
    has_aux: bool = False,
    centre: ArrayLike | None = None,
) -> tuple[Chain, MoveInfo]:
    """Draw a momentum, run `leapfrog`, and accept or reject: a move that leaves the density invariant."""
    uniforms = _random.uniform(key, (len(chain.position) + 1,))
    momentum = _random.to_normal(uniforms[1:]).astype(chain.position.dtype)
    end = leapfrog(
        log_density,
        chain,
        momentum,
        step_size,
        steps,
        scale,
        tempering=tempering,
        has_aux=has_aux,
        centre=centre,
    )
    return _judge(uniforms[0], chain, momentum, *end)[:2]
