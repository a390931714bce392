"""Smoothing with particles: estimates of past states that use later observations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.pieces import map_in_pieces
from jaxtrack.inference._checks import check_count, check_key
from jaxtrack.inference._filter import Filter, innermost_state
from jaxtrack.inference._model import Model, check_model, likelihood, map_states, transition
from jaxtrack.inference._run import Result, check_sequences, warn_of_forgotten_inputs
from jaxtrack.inference._tree import compiled, concatenate, one_row, rows_of, take
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.filters.hmc._summary import ChainSamples

# Rows of the particles × particles table of transition densities that are held at once.
_ROWS = 256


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


def _paths_first(paths: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), paths)


def log_transitions(model: Model, previous: PyTree, state: PyTree, input: PyTree) -> Array:
    values = jax.vmap(lambda x: log_prob(transition(model, x, input), state))(previous)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def ancestral_paths(result: Result) -> Particles:
    """Each final particle with its line of ancestors, as weighted paths of shape (particles, T, ...).

    This is free, but the lines merge going back, so early steps rest on few distinct values.
    """
    history = _history("ancestral_paths", result, chains=False)
    last = jnp.arange(history.ancestors.shape[1], dtype=history.ancestors.dtype)
    return Particles(
        _paths_first(trace_back(history.values, history.ancestors, last)), history.log_weights[-1]
    )


@compiled
def _simulate_back(
    key: PRNGKeyArray, model: Model, history: Particles, inputs: PyTree, paths: int
) -> Particles:
    def step(later: PyTree, item: tuple) -> tuple[PyTree, PyTree]:
        key, particles, input = item

        def choose(key: PRNGKeyArray, state: PyTree) -> Array:
            logits = particles.log_weights + log_transitions(model, particles.values, state, input)
            return resample_indices(key, logits, 1)[0]

        indices = map_in_pieces(choose, _ROWS, jax.random.split(key, paths), later)
        earlier = take(particles.values, indices)
        return earlier, earlier

    keys = jax.random.split(key, len(history.log_weights))
    last = rows_of(history, -1).draws(keys[-1], paths)
    items = (*rows_of((keys, history), slice(-1)), rows_of(inputs, slice(1, None)))
    _, earlier = jax.lax.scan(step, last, items, reverse=True)
    return Particles(_paths_first(concatenate([earlier, one_row(last)])))


def backward_simulation(
    key: PRNGKeyArray, model: Model, result: Result, inputs: PyTree = None, *, paths: int = 256
) -> Particles:
    """Draw whole paths, of shape (paths, T, ...), backwards through the saved particles or HMC samples.

    This is the smoother of Godsill, Doucet and West (2004). It costs paths × particles transition densities a
    step, and unlike `ancestral_paths` it stays diverse at early steps.
    """
    warn_of_forgotten_inputs("backward_simulation", result, inputs)
    history, inputs = check_sequences(_history("backward_simulation", result, chains=True), inputs)
    return _simulate_back(check_key(key), check_model(model), history, inputs, check_count("paths", paths))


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
    """The inner filter's particles, and each one's latest states, of shape (particles, lag + 1, ...)."""

    particles: Particles
    window: PyTree


class FixedLagSmoother(Filter):
    filter: Filter
    lag: int = eqx.field(static=True)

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
        window = jax.tree.map(lambda leaf: leaf[:, None].repeat(self.lag + 1, axis=1), particles.values)
        return LagState(particles, window), info

    @compiled
    def step(
        self, key: PRNGKeyArray, state: LagState, observation: PyTree, input: PyTree = None
    ) -> tuple[LagState, Any]:
        particles, info = self.filter.step(key, state.particles, observation, input)
        window = jax.tree.map(
            lambda old, new: jnp.concatenate([old[particles.ancestors, 1:], new[:, None]], axis=1),
            state.window,
            particles.values,
        )
        return LagState(particles, window), info

    def posterior(self, state: LagState) -> Any:
        oldest = jax.tree.map(lambda leaf: leaf[:, 0], state.window)
        return self.filter.posterior(Particles(oldest, state.particles.log_weights))


def fixed_lag_smoother(filter: Filter, lag: int) -> FixedLagSmoother:
    """A particle filter that reports, at step t, the state at max(t − lag, 0) given all it has seen.

    It works online, in memory that does not grow. The last `lag` states are in the final state's `window`.
    """
    if not isinstance(filter, Filter):
        raise InputError(f"fixed_lag_smoother needs a particle filter, got {type(filter).__name__}")
    return FixedLagSmoother(filter, check_count("lag", lag, 0))
