"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014).

It alternates between a path given the parameters and the parameters given the path. The path comes from a
particle filter in which one particle is held to the previous path. Redrawing that particle's ancestor at
every step lets a few dozen particles mix well, however long the sequence.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import (
    call,
    call_for_scalar,
    check_callable,
    check_count,
    check_key,
    check_like,
    check_range,
)
from jaxtrack.inference._model import Model, check_model, likelihood, transition
from jaxtrack.inference._run import check_sequences
from jaxtrack.inference._tree import (
    as_arrays,
    as_float,
    compiled,
    concatenate,
    length,
    one_row,
    rows_of,
    select,
    take,
)
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.distributions._normal import Normal
from jaxtrack.inference.filters._particles import Particles, initial_particles, predict, reweight
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.learning._particle_mh import ParameterSamples
from jaxtrack.inference.mcmc._hmc import metropolis
from jaxtrack.inference.smoothing._particle import log_transitions, trace_back

_METROPOLIS_STEPS = 10  # on the parameters in each sweep: together they cost less than the filter


def _draw_path(key: PRNGKeyArray, model: Model, path: PyTree, held: Array, data: tuple, count: int) -> PyTree:
    """A path from the filter whose particle 0 follows `path`, if that is `held`."""

    def weigh(values: PyTree, reference: PyTree, row: tuple) -> Particles:
        values = jax.tree.map(lambda leaf, x: leaf.at[0].set(jnp.where(held, x, leaf[0])), values, reference)
        return reweight(model, Particles(values), *row)[0]

    def step(particles: Particles, item: tuple) -> tuple[Particles, tuple]:
        (resample_key, ancestor_key, move_key), reference, row = item
        # Only multinomial draws are independent, and so unaffected by holding one.
        ancestors = resample_indices(resample_key, particles.log_weights, method="multinomial")
        logits = particles.log_weights + log_transitions(model, particles.values, reference, row[1])
        own = jnp.where(jnp.any(logits > -jnp.inf), jax.random.categorical(ancestor_key, logits), 0)
        ancestors = ancestors.at[0].set(jnp.where(held, own, ancestors[0]).astype(ancestors.dtype))
        moved = predict(move_key, model, Particles(take(particles.values, ancestors)), row[1])
        return weigh(moved.values, reference, row), (particles.values, ancestors)

    keys = jax.random.split(key, (length(data), 3))
    first = weigh(initial_particles(keys[0, 0], model, count).values, *rows_of((path, data), 0))
    last, (values, parents) = jax.lax.scan(step, first, rows_of((keys, path, data), slice(1, None)))
    chosen = jax.random.categorical(keys[0, 1], last.log_weights).astype(parents.dtype)
    return trace_back(concatenate([values, one_row(last.values)]), jnp.pad(parents, ((1, 0), (0, 0))), chosen)


def _log_joint(model: Model, path: PyTree, data: tuple) -> Float[Array, ""]:
    moves = jax.vmap(lambda before, after, input: log_prob(transition(model, before, input), after))(
        rows_of(path, slice(-1)), *rows_of((path, data[1]), slice(1, None))
    )
    fits = jax.vmap(lambda state, row: likelihood(model, *row)(state))(path, data)
    return log_prob(model.initial, rows_of(path, 0)) + jnp.sum(moves) + jnp.sum(fits)


@compiled
def _sweeps(
    make_model: Callable,
    keys: PRNGKeyArray,
    start: PyTree,
    data: tuple,
    log_prior: Any,
    update: Any,
    step_size: PyTree,
    count: int,
) -> ParameterSamples:
    def model_at(parameters: PyTree) -> Model:
        return check_model(call("make_model", make_model, parameters))

    def walk(key: PRNGKeyArray, parameters: PyTree, path: PyTree) -> tuple[PyTree, Array]:
        def density(parameters: PyTree) -> Array:
            return call_for_scalar("log_prior", log_prior, parameters) + _log_joint(
                model_at(parameters), path, data
            )

        def step(current: tuple, keys: PRNGKeyArray) -> tuple[tuple, Array]:
            proposal = Normal(current[0], step_size).sample(keys[0])
            value = density(proposal)
            probability, accepted = metropolis(jax.random.uniform(keys[1]), value - current[1])
            return select(accepted, (proposal, value), current), probability

        keys = jax.random.split(key, (_METROPOLIS_STEPS, 2))
        (parameters, _), acceptance = jax.lax.scan(step, (parameters, density(parameters)), keys)
        return parameters, acceptance.mean()

    def sweep(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, tuple]:
        (parameters, path, held), (path_key, key) = carry, jax.random.split(key)
        path, acceptance = _draw_path(path_key, model_at(parameters), path, held, data, count), jnp.ones(())
        if update is not None:
            parameters = check_like("update", call("update", update, key, parameters, path), parameters)
        elif log_prior is not None:
            parameters, acceptance = walk(key, parameters, path)
        return (parameters, path, jnp.array(True)), (parameters, path, acceptance)

    def chain(keys: PRNGKeyArray) -> ParameterSamples:
        blank = initial_particles(keys[0], model_at(start), length(data)).values
        _, (samples, paths, acceptance) = jax.lax.scan(sweep, (start, blank, jnp.array(False)), keys)
        return ParameterSamples(samples, None, acceptance.mean(), paths)

    return jax.vmap(chain)(keys)


def particle_gibbs(
    make_model: Callable[[PyTree], Model],
    key: PRNGKeyArray,
    parameters: PyTree,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    log_prior: Callable[[PyTree], Any] | None = None,
    update: Callable[[PRNGKeyArray, PyTree, PyTree], PyTree] | None = None,
    step_size: PyTree = 0.1,
    particles: int = 32,
    iterations: int = 1000,
    chains: int = 4,
) -> ParameterSamples:
    """Sample the parameters and the path from their exact posterior. Discard the first draws as burn-in.

    The transition needs a density. If part of it has no noise, paths mix slowly and a parameter of that part
    cannot move; `particle_mh` has neither trouble.

    Args:
        make_model: `parameters -> Model`.
        key: a random key.
        parameters: where every chain starts; or None, to sample only paths.
        observations: as in `run`.
        inputs: as in `run`.
        log_prior: `parameters -> scalar`, for Metropolis steps on the parameters.
        update: in place of those, `(key, parameters, path) -> parameters`, such as a conjugate draw.
        step_size: the sd of the Metropolis steps: a number, or a pytree like the parameters.
        particles: in each sweep's filter.
        iterations: sweeps of each chain.
        chains: independent chains.
    """
    check_callable("make_model", make_model, "parameters -> Model")
    if parameters is not None and (log_prior is None) == (update is None):
        raise InputError("particle_gibbs needs exactly one of log_prior and update, to move the parameters")
    if log_prior is not None:
        check_callable("log_prior", log_prior, "parameters -> scalar")
    if update is not None:
        check_callable("update", update, "(key, parameters, path) -> parameters")
    step_size = jax.tree.map(
        lambda leaf: check_range("step_size", leaf, 0, closed=True), as_arrays(step_size)
    )
    keys = jax.random.split(
        check_key(key), (check_count("chains", chains), check_count("iterations", iterations))
    )
    start, data = jax.tree.map(as_float, as_arrays(parameters)), check_sequences(observations, inputs)
    return _sweeps(
        make_model, keys, start, data, log_prior, update, step_size, check_count("particles", particles, 2)
    )
