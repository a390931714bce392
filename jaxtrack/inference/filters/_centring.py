"""Chains that reach a nearly Gaussian posterior by Newton's method, and only then begin to sample.

A burn-in spends most of its gradients on moving the chains' common centre, with each chain finding the way
alone. Here they pool their gradients. In each round they are drawn afresh, in mirrored pairs about the
centre. Their mean gradient is that of the density smoothed at their spread, free of noise if it is Gaussian,
and the centre takes a Newton step along it. The spread narrows from round to round, which is the tempering.
The differences within the pairs measure the curvature. HMC then goes on from the last round's draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrack.inference._model import map_states
from jaxtrack.inference._tree import select
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.mcmc._hmc import Chain, transition_chain

# Set by the error of the people tracker, on nine clips without keypoints.
_COOLING = 0.7  # the share of the rounds over which the temperature falls to one
_KEPT = 0.25  # the share, at the end, whose draws count as samples
_DAMPING, _MOMENTUM = 0.6, 0.4  # of a Newton step
_SOFTENING = 0.75  # smoothing lowers the curvature by this power of the temperature
_LONGEST = 2.0  # of a step along each axis, in spreads of the draws
# An axis's gain grows while its gradient keeps its sign, and shrinks when it overshoots.
_GROWTH, _SHRINKAGE, _GAINS = 1.3, 0.6, (0.1, 4.0)
_TARGET_ACCEPTANCE = 0.6


class _Newton(NamedTuple):
    centre: Float[Array, "d"]
    velocity: Float[Array, "d"]
    gain: Float[Array, "d"]
    gradient: Float[Array, "d"]

    def after(self, gradient: Array, curvature: Array, spread: Array) -> "_Newton":
        agreement = gradient * self.gradient
        factor = jnp.where(agreement > 0, _GROWTH, jnp.where(agreement < 0, _SHRINKAGE, 1))
        gain = jnp.clip(self.gain * factor, *_GAINS)
        step = jnp.clip(_DAMPING * gain * gradient / curvature, -_LONGEST * spread, _LONGEST * spread)
        velocity = _MOMENTUM * self.velocity + step
        return _Newton(self.centre + velocity, velocity, gain, gradient)


def centred_chains(
    filter: Any,
    key: PRNGKeyArray,
    density: Callable[[Array], Array],
    centre: Float[Array, "d"],
    strengths: Float[Array, "d"],
    axes: Float[Array, "d d"],
    size: Float[Array, ""],
) -> tuple:
    """`GaussianHMCFilter._sample`, with `filter.centring` rounds first. One loop holds the only density."""
    rounds, pairs, dtype = filter.centring, filter.chains // 2, centre.dtype
    indices = np.arange(rounds + filter.burn_in + filter.samples)
    heat = np.clip(1 - indices / max(_COOLING * (rounds - 1), 1), 0, 1).astype(dtype)
    temperatures = (filter.first_temperature**heat)[:, None]
    spreads = jax.lax.rsqrt(1 + strengths[None] / temperatures)
    curvatures = 1 + strengths[None] / temperatures**_SOFTENING
    uniforms = _random.uniform(key, (len(indices), filter.chains, len(centre) + 1))
    normals = _random.to_normal(uniforms[..., 1:]).astype(dtype)

    def evaluate(position: Array) -> Chain:
        return Chain.at(lambda y: density(axes @ y) - 0.5 * jnp.sum(y**2), position)

    def move(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (chains, newton, size), (index, spread, curvature, normal, uniform) = carry, inputs
        centring = index < rounds
        draws = newton.centre[None] + jnp.concatenate([normal[:pairs], -normal[:pairs]]) * spread[None]
        chains = select(centring, jax.vmap(Chain.unevaluated)(draws), chains)
        steps = 1 if filter.leapfrog_steps == 1 else jnp.where(centring, 1, filter.leapfrog_steps)
        angle = jnp.where(centring, 0, size * (np.pi / 2 / filter.leapfrog_steps))

        def one(chain: Chain, momentum: Array, uniform: Array) -> tuple:
            return transition_chain(momentum, uniform, evaluate, chain, angle, steps, spread, None, True)[:2]

        chains, info = map_states(filter.model, one, chains, normal, uniform)
        adapting = ~centring & (index < rounds + filter.burn_in)
        size = _adapted(size, adapting * (info.acceptance.mean() - _TARGET_ACCEPTANCE))
        return (chains, newton.after(chains.gradient.mean(0), curvature, spread), size), (chains, info)

    zeros = jnp.zeros_like(centre)
    first = jax.vmap(Chain.unevaluated)(normals[0]), _Newton(centre @ axes, zeros, zeros + 1, zeros), size
    (_, _, size), (path, info) = jax.lax.scan(
        move, first, (indices, spreads, curvatures, normals, uniforms[..., 0])
    )
    sampled = indices[-filter.samples :]
    info = jax.tree.map(lambda leaf: leaf[-filter.samples :], info)
    path = Chain(path.position @ axes.T, path.log_density, path.gradient @ axes.T)

    def deviations(leaf: Array) -> Array:
        """Each pair's, scaled back from its temperature; then the samples', which say less."""
        apart = (leaf[:rounds, :pairs] - leaf[:rounds, pairs:]) / 2 / jnp.sqrt(temperatures[:rounds, None])
        late = leaf[-filter.samples :].reshape(-1, len(centre))
        return jnp.concatenate([apart.reshape(-1, len(centre)), (late - late.mean(0)[None]) / 2])

    kept = np.concatenate([indices[rounds - int(_KEPT * rounds + 0.5) : rounds], sampled])
    return (
        jax.tree.map(lambda leaf: leaf[kept], path),
        info,
        _adapted(size, (info.acceptance.mean() - _TARGET_ACCEPTANCE) / 2),  # for the next observation
        [deviations(path.position), deviations(path.gradient)],
    )


def _adapted(size: Array, surplus: Array) -> Array:
    return jnp.minimum(size * jnp.exp(surplus), 1.0)
