"""Whole paths by HMC, in the white numbers of Gauss-Newton's factor, with the shared parameters held."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrack.inference._tree import select, take
from jaxtrack.inference.mcmc._hmc import Chain, hmc_move
from jaxtrack.inference.smoothing._tuning import Tuning
from jaxtrack.inference.smoothing.squares._factor import Factor, White, moved
from jaxtrack.inference.smoothing.squares._model import REACH, SquaresModel, Unknowns
from jaxtrack.inference.smoothing.squares._parallel import quickest_changes

_ACCEPTANCE = 0.8


class Sampled(NamedTuple):
    """The chains' states after their warm-up, and how their moves went."""

    states: Float[Array, "chains draws time n"]
    acceptance: Float[Array, ""]
    divergences: Float[Array, ""]
    step_size: Float[Array, ""]


def hmc_draws(
    model: SquaresModel,
    at: Unknowns,
    factor: Factor,
    log_likelihood: Callable[[Float[Array, "time n"]], Float[Array, " time"]],
    key: PRNGKeyArray,
    *,
    chains: int,
    warmup: int,
    draws: int,
) -> Sampled:
    """From the model's density times a further likelihood of each step's state, which may take any form."""
    (length, size), count = at.states.shape, len(at.shared)
    free = len(factor.last) - count

    def costs(point: Unknowns) -> Array:
        return model.costs(point).at[:-1].add(-jnp.where(model.in_use, log_likelihood(point.states), 0))

    level, idle = costs(at), ~model.in_use | (jnp.arange(length) < REACH - 1)

    def log_density(position: Array) -> tuple[Array, Array]:
        steps, last = position[free:].reshape(length, size, 1), jnp.pad(position[:free], (0, count))
        point = take(moved(at, quickest_changes(model, factor, White(steps, last[:, None]))), 0)
        # Some numbers move only states before the first or after the last, and stay standard normal.
        return -jnp.sum(costs(point) - level) - jnp.sum(idle[:, None, None] * steps**2) / 2, point.states

    def scale_of(chain: Chain) -> Array:
        """Heavy tails are wider than their curvature. Each entry of the state gets one factor for that."""
        spread, stiffness = (
            jnp.sum(rows[:, free:].reshape(chains, length, size) ** 2, (0, 1), where=~idle[None, :, None]) + 1
            for rows in (chain.position, chain.gradient)
        )
        own = jnp.where(idle[:, None], 1, (spread / stiffness)[None] ** 0.25)
        return jnp.append(jnp.ones(free), own)

    def move(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (chain, tuning, scale), (index, key) = carry, item
        keys = jax.random.split(key, 1 + chains)
        step_size, steps = tuning.trajectory(keys[0])
        # The first move only evaluates the start, so that the density is compiled once.
        step_size, steps = jnp.where(index > 0, step_size, 0), jnp.where(index > 0, steps, 1)
        chain, info = jax.vmap(
            lambda key, own: hmc_move(
                key, log_density, own, step_size, steps, scale, has_aux=True, centre=0.0
            )
        )(keys[1:], chain)
        tuned = tuning.after(info.acceptance, jnp.array(_ACCEPTANCE)), jnp.sqrt(scale * scale_of(chain))
        tuning, scale = select((index > 0) & (index < warmup), tuned, (tuning, scale))
        return (chain, tuning, scale), (chain.aux, info.acceptance, info.diverged)

    first, rest = jax.random.split(key)
    positions = jax.random.normal(first, (chains, free + length * size))
    start = jax.vmap(lambda own: Chain.unevaluated(own, at.states))(positions)
    carry = start, Tuning.first(4 * size * model.steps), jnp.ones(positions.shape[1])
    moves = jnp.arange(warmup + draws), jax.random.split(rest, warmup + draws)
    (_, tuning, _), found = jax.lax.scan(move, carry, moves)
    states, acceptance, diverged = (rows[warmup:] for rows in found)
    return Sampled(states.swapaxes(0, 1), acceptance.mean(), diverged.sum().astype(float), tuning.step_size)
