"""Smoothing with particles: estimates of past states that use later observations."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.pieces import map_in_pieces
from jaxtrack._upgrades import ADDED
from jaxtrack.inference._checks import check_count, check_key
from jaxtrack.inference._draw_health import Check, warn_of_health
from jaxtrack.inference._filter import Filter, Info, innermost_filter, innermost_state
from jaxtrack.inference._health import Health, is_a_handful
from jaxtrack.inference._model import Model, check_model, likelihood, map_states, transition
from jaxtrack.inference._run import Result, check_sequences, warn_of_forgotten_inputs
from jaxtrack.inference._tree import compiled, concatenate, length, one_row, rows_of, take
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.distributions._linearise import Taylor
from jaxtrack.inference.filters._grid import Cells, GridFilter, draw_grid_paths
from jaxtrack.inference.filters._kalman import GaussianFilter, saved_normals
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.filters.hmc._summary import ChainSamples
from jaxtrack.inference.smoothing._normal_paths import draw_normal_paths, draw_pair_paths, holds_normals
from jaxtrack.inference.smoothing._paths import Paths
from jaxtrack.inference.smoothing._soundness import as_paths, at_first_step, check_ancestors, effective_count

# Rows of the particles × particles table of transition densities that are held at once.
_ROWS = 256
# On linear models of 2 to 16 dimensions, the paths' steps had a variance 7 to 15% too large at 9 effective
# choices, and 50% or more at 4.
_FEWEST_CHOICES = 10.0
_MOST_STRANDED = 0.05  # of the paths; rounding may strand a few


def _history(name: str, result: Result, *, chains: bool) -> Particles:
    """The particles of every step, stacked."""
    saved = innermost_state(getattr(result, "saved", None))
    if chains and isinstance(saved, ChainSamples):
        return jax.vmap(Particles)(jax.tree.map(lambda x: x.reshape(len(x), -1, *x.shape[3:]), saved.samples))
    if not isinstance(saved, Particles) or saved.log_weights.ndim != 2:
        kind = "a particle filter or hmc_filter" if chains else "a particle filter"
        raise InputError(f"{name} needs the result of run(..., save=True) with {kind}, on one sequence")
    return saved


def trace_back(values: PyTree, parents: Array, last: Array) -> PyTree:
    """Follow `parents[t]`, which index step t − 1, from the last step's indices. Time leads the answer."""
    _, indices = jax.lax.scan(lambda index, row: (row[index], index), last, parents, reverse=True)
    return jax.vmap(take)(values, indices)


def log_transitions(model: Model, previous: PyTree, state: PyTree, input: PyTree) -> Array:
    values = jax.vmap(lambda x: log_prob(transition(model, x, input), state))(previous)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


@compiled
def _ancestral_paths(history: Particles, health: Health | None) -> Paths:
    last = jnp.arange(history.ancestors.shape[1], dtype=history.ancestors.dtype)
    values, indices = trace_back(
        (history.values, last[None].repeat(length(history), 0)), history.ancestors, last
    )
    log_weights = history.log_weights[-1]
    merged = check_ancestors(
        indices[:1], len(last), log_weights, "use more particles, backward_simulation or hmc_smoother"
    )
    return as_paths(values, health, log_weights, few_ancestors=merged)


def ancestral_paths(result: Result) -> Paths:
    """Each final particle with its line of ancestors, as weighted paths of shape (particles, T, ...).

    This is free, but the lines merge going back, so early steps rest on few distinct values. It warns of
    that, and of each other kind of trouble in its `health`.
    """
    paths = _ancestral_paths(_history("ancestral_paths", result, chains=False), result.health)
    warn_of_health("ancestral_paths", paths)
    return paths


@compiled
def _simulate_back(
    key: PRNGKeyArray,
    model: Model,
    history: Particles,
    inputs: PyTree,
    health: Health | None,
    paths: int,
    has_ancestors: bool,
) -> Paths:
    def step(later: PyTree, item: tuple) -> tuple[PyTree, tuple]:
        key, particles, input = item

        def choose(key: PRNGKeyArray, state: PyTree) -> tuple[Array, Array]:
            logits = particles.log_weights + log_transitions(model, particles.values, state, input)
            weights = jnp.exp(jax.lax.stop_gradient(logits - jnp.max(logits)))
            return resample_indices(key, logits, 1)[0], jnp.nan_to_num(
                weights.sum() ** 2 / jnp.sum(weights**2)
            )

        indices, choices = map_in_pieces(choose, _ROWS, jax.random.split(key, paths), later)
        earlier = take(particles.values, indices)
        return earlier, (earlier, indices, jnp.mean(1 / jnp.maximum(choices, 1)), jnp.mean(choices == 0))

    keys, count = jax.random.split(key, length(history)), history.log_weights.shape[1]
    final = resample_indices(keys[-1], history.log_weights[-1], paths)
    last = take(rows_of(history.values, -1), final)
    items = (*rows_of((keys, history), slice(-1)), rows_of(inputs, slice(1, None)))
    _, (earlier, indices, repeats, stranded) = jax.lax.scan(step, last, items, reverse=True)
    checks = {
        "few_ancestors": check_ancestors(
            concatenate([indices, final[None]]), count, None, "use more particles, or hmc_smoother"
        ),
        "unreachable": at_first_step(
            jnp.append(stranded > _MOST_STRANDED, False),
            "no saved state of step {} can lead to the next, as when part of the state is a copy of the "
            "past, or the model or inputs are not the filter's; use hmc_smoother",
        ),
    }
    if not has_ancestors and len(repeats):
        # A particle always has its own ancestor to go back to. A chain's sample may have nothing near.
        choices = 1 / jnp.mean(repeats)
        checks["few_choices"] = Check(
            choices < _FEWEST_CHOICES,
            "each step back chose among only {:.1f} effective samples, too few for the dimension or for so "
            "little process noise, so the paths are biased towards the filter's means and too rough; use "
            "hmc_smoother",
            choices,
        )
    return as_paths(concatenate([earlier, one_row(last)]), health, None, **checks)


def backward_simulation(
    key: PRNGKeyArray,
    model: Model,
    result: Result,
    inputs: PyTree = None,
    *,
    paths: int = 256,
    filter: Filter | None = None,
) -> Paths:
    """Draw whole paths, of shape (paths, T, ...), backwards through a filter's saved states.

    Through particles or HMC samples this is the smoother of Godsill, Doucet and West (2004). It costs paths ×
    particles transition densities a step, and unlike `ancestral_paths` it stays diverse at early steps.
    Through the normals of a Kalman or Gaussian HMC filter, the paths have the moments of `kalman_smoother`.
    Through a grid's cells they are exact. It warns of each kind of trouble in their `health`.

    Args:
        key: a random key.
        model: the filter's. For `rao_blackwellised_filter` that is `filter.model`, and the paths are pairs.
        result: from `run(..., save=True)`, on one sequence.
        inputs: those of the run.
        paths: how many to draw.
        filter: needed only for a `grid_filter`, whose result does not hold its cells.
    """
    warn_of_forgotten_inputs("backward_simulation", result, inputs)
    key, model, paths = check_key(key), check_model(model), check_count("paths", paths)
    saved, health = innermost_state(getattr(result, "saved", None)), getattr(result, "health", None)
    if (normals := saved_normals(saved)) is not None:
        gaussian = GaussianFilter(model, getattr(result, "_linearise", None) or Taylor())
        drawn = draw_normal_paths(key, gaussian, *check_sequences(normals, inputs), health, paths)
    elif isinstance(saved, Cells):
        if not isinstance(grid := innermost_filter(filter), GridFilter):
            raise InputError("backward_simulation on a grid needs filter=, the grid_filter of the run")
        drawn = draw_grid_paths(key, grid, *check_sequences(saved, inputs), health, paths)
    elif isinstance(saved, Particles | ChainSamples):
        history, inputs = check_sequences(_history("backward_simulation", result, chains=True), inputs)
        if holds_normals(history):
            drawn = draw_pair_paths(key, model, history, inputs, health, paths)
        else:
            drawn = _simulate_back(key, model, history, inputs, health, paths, isinstance(saved, Particles))
    else:
        raise InputError(
            "backward_simulation needs the result of run(..., save=True) with a particle, HMC, Kalman or "
            "grid filter, on one sequence; for an ensemble filter use ensemble_smoother"
        )
    warn_of_health("backward_simulation", drawn)
    return drawn


@compiled
def _viterbi(model: Model, values: PyTree, observations: PyTree, inputs: PyTree) -> PyTree:
    def observe(scores: Array, states: PyTree, observation: PyTree, input: PyTree) -> Array:
        total = scores + map_states(model, likelihood(model, observation, input), states)
        total = jnp.where(jnp.any(total > -jnp.inf), total, scores)  # The filter ignored it too.
        return total - jnp.max(total)

    def step(carry: tuple, item: tuple) -> tuple[tuple, Array]:
        (scores, previous), (states, observation, input) = carry, item

        def best(state: PyTree) -> tuple[Array, Array]:
            totals = scores + log_transitions(model, previous, state, input)
            return jnp.max(totals), jnp.argmax(totals)

        scores, parents = map_in_pieces(best, _ROWS, states)
        return (observe(scores, states, observation, input), states), parents

    first = rows_of(values, 0)
    scores = observe(
        jax.vmap(lambda x: log_prob(model.initial, x))(first), first, *rows_of((observations, inputs), 0)
    )
    (scores, _), parents = jax.lax.scan(
        step, (scores, first), rows_of((values, observations, inputs), slice(1, None))
    )
    return trace_back(values, jnp.pad(parents, ((1, 0), (0, 0))), jnp.argmax(scores))


def most_probable_path(model: Model, result: Result, observations: PyTree, inputs: PyTree = None) -> PyTree:
    """The path of highest joint density through the saved particles or HMC samples, with a row per step.

    This is Viterbi's algorithm with the particles as its grid, at a cost of particles² a step.
    """
    warn_of_forgotten_inputs("most_probable_path", result, inputs)
    values = _history("most_probable_path", result, chains=True).values
    (values, observations), inputs = check_sequences((values, observations), inputs)
    return _viterbi(check_model(model), values, observations, inputs)


class LagState(eqx.Module):
    """The inner filter's particles, and each one's latest states, of shape (particles, lag + 1, ...).

    `origins` holds the index that each of those states had among the particles of its own step.
    """

    particles: Particles
    window: PyTree
    origins: Int[Array, "particles window"] = eqx.field(metadata=ADDED)


def _numbered(particles: Particles) -> tuple[PyTree, Int[Array, " particles"]]:
    return particles.values, jnp.arange(len(particles.log_weights), dtype=jnp.int32)


class FixedLagSmoother(Filter):
    filter: Filter
    lag: int = eqx.field(static=True)

    @property
    def _unsmoothed(self) -> Filter:
        return self.filter

    def _judged(self, state: LagState, info: Any) -> tuple[LagState, Any]:
        if not isinstance(info, Info) or not self.lag:
            return state, info
        count = len(state.origins)
        effective = effective_count(state.origins[:, 0], count, state.particles.log_weights)
        return state, dataclasses.replace(info, merged=is_a_handful(effective, count))

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[LagState, Any]:
        particles, info = self.filter.init(key, observation, input)
        if hasattr(particles, "inner_state"):
            raise InputError(
                "fixed_lag_smoother cannot go around a filter that wraps another; put it inside, as in "
                "method=lambda model: fixed_lag_smoother(particle_filter(model), lag)"
            )
        if not isinstance(particles, Particles):
            raise InputError(
                f"fixed_lag_smoother needs a filter of Particles, got {type(particles).__name__}"
            )
        windows = jax.tree.map(lambda leaf: leaf[:, None].repeat(self.lag + 1, axis=1), _numbered(particles))
        return self._judged(LagState(particles, *windows), info)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: LagState, observation: PyTree, input: PyTree = None
    ) -> tuple[LagState, Any]:
        particles, info = self.filter.step(key, state.particles, observation, input)
        windows = jax.tree.map(
            lambda old, new: jnp.concatenate([old[particles.ancestors, 1:], new[:, None]], axis=1),
            (state.window, state.origins),
            _numbered(particles),
        )
        return self._judged(LagState(particles, *windows), info)

    def posterior(self, state: LagState) -> Any:
        oldest = jax.tree.map(lambda leaf: leaf[:, 0], state.window)
        return self.filter.posterior(Particles(oldest, state.particles.log_weights))


def fixed_lag_smoother(filter: Filter, lag: int) -> FixedLagSmoother:
    """A particle filter that reports, at step t, the state at max(t − lag, 0) given all it has seen.

    It works online, in memory that does not grow. The last `lag` states are in the final state's `window`.
    `health.merged` marks the steps at which few distinct ancestors are left at the lag.
    """
    if not isinstance(filter, Filter):
        raise InputError(f"fixed_lag_smoother needs a particle filter, got {type(filter).__name__}")
    return FixedLagSmoother(filter, check_count("lag", lag, 0))
