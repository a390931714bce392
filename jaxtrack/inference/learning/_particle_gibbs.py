"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014).

It alternates between a path given the parameters and the parameters given the path. The path comes from a
particle filter in which one particle is held to the previous path. Redrawing that particle's ancestor at
every step lets a few dozen particles mix well, however long the sequence.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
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
)
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._model import Model, check_model, is_missing, likelihood, transition
from jaxtrack.inference._tree import (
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
from jaxtrack.inference.learning._parameters import (
    OfLearned,
    chain_starts,
    check_step_size,
    of_learned,
    split_parameters,
)
from jaxtrack.inference.learning._particle_mh import LEAST_ACCEPTANCE, ParameterSamples
from jaxtrack.inference.learning._sequences import Sequences, read_sequences
from jaxtrack.inference.mcmc._hmc import metropolis
from jaxtrack.inference.mcmc._mixing import mixing_checks
from jaxtrack.inference.smoothing._particle import log_transitions, trace_back

_METROPOLIS_STEPS = 10  # on the parameters in each sweep: together they cost less than the filter
# Of the sweeps. With the default number, a state that is renewed less often has too few effective draws.
_LEAST_RENEWAL = 0.05
# Of the other particles, effective beside the heaviest in a typical step: one, with the default number.
_LEAST_RIVALS = 1 / 32


def _draw_path(
    key: PRNGKeyArray, model: Model, path: PyTree, held: Array, data: tuple, count: int
) -> tuple[PyTree, Array, Array]:
    """A path from the filter whose particle 0 follows `path`, if that is `held`.

    With it come whether each of its states is new, and the filter's effective sample size at each step.
    """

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
        moved = predict(move_key, model, Particles(take(particles.values, ancestors)), row[1], hold=False)
        return weigh(moved.values, reference, row), (particles.values, ancestors, particles.ess)

    keys = jax.random.split(key, (length(data), 3))
    first = weigh(initial_particles(keys[0, 0], model, count).values, *rows_of((path, data), 0))
    last, (values, parents, ess) = jax.lax.scan(step, first, rows_of((keys, path, data), slice(1, None)))
    chosen = jax.random.categorical(keys[0, 1], last.log_weights).astype(parents.dtype)
    history = concatenate([values, one_row(last.values)]), jnp.tile(jnp.arange(count) > 0, (len(keys), 1))
    path, renewed = trace_back(history, jnp.pad(parents, ((1, 0), (0, 0))), chosen)
    return path, renewed, jnp.append(ess, last.ess)


def _log_joint(model: Model, path: PyTree, data: tuple) -> Float[Array, ""]:
    moves = jax.vmap(lambda before, after, input: log_prob(transition(model, before, input), after))(
        rows_of(path, slice(-1)), *rows_of((path, data[1]), slice(1, None))
    )
    fits = jax.vmap(lambda state, row: likelihood(model, *row)(state))(path, data)
    return log_prob(model.initial, rows_of(path, 0)) + jnp.sum(moves) + jnp.sum(fits)


def _health(result: ParameterSamples, renewal: Array, ess: Array, count: int, walks: bool) -> DrawHealth:
    """`renewal` is the share of the sweeps that renewed each state, and `ess` the filter's typical one."""
    remedy = "use hmc_smoother, which suits many dimensions, or more particles"
    later = jax.tree.map(lambda leaf: leaf[:, leaf.shape[1] // 4 :], (result.samples, result.paths))
    return DrawHealth(
        frozen=Check(
            renewal.min() < _LEAST_RENEWAL,
            f"the paths are frozen: some states are renewed in {{:.1%}} of the sweeps; {remedy}",
            renewal.min(),
        ),
        few_particles=Check(
            ess - 1 < min(_LEAST_RIVALS * (count - 1), 1),
            f"{{:.1f}} of the {count} particles are effective in a typical step, too few for the state's "
            f"dimension or for observations this sharp; {remedy}",
            ess,
        ),
        stuck=Check(
            (result.acceptance.min() < LEAST_ACCEPTANCE) & walks,
            "a chain's parameters are stuck, and accept {:.1%} of their steps; lower `step_size`, or use "
            "particle_mh if they govern a part of the state that has no noise",
            result.acceptance.min(),
        ),
        **mixing_checks(later, "raise `iterations`, or use hmc_smoother"),
    )


@compiled
def _sweeps(
    make_model: OfLearned,
    keys: PRNGKeyArray,
    starts: PyTree,
    sequences: Sequences,
    log_prior: OfLearned | None,
    update: Any,
    step_size: PyTree,
    count: int,
) -> ParameterSamples:
    def model_at(parameters: PyTree) -> Model:
        return check_model(make_model(parameters))

    def walk(
        key: PRNGKeyArray, parameters: PyTree, path: PyTree, log_prior: Callable
    ) -> tuple[PyTree, Array]:
        def density(parameters: PyTree) -> Array:
            joints = sequences.each(lambda _, data, x: _log_joint(model_at(parameters), x, data), key, path)
            return call_for_scalar("log_prior", log_prior, parameters) + jnp.sum(joints)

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
        model = model_at(parameters)
        path, renewed, ess = sequences.each(
            lambda k, data, x: _draw_path(k, model, x, held, data, count), path_key, path
        )
        acceptance = renewed.mean()
        if update is not None:
            drawn = call("update", update, key, eqx.combine(parameters, make_model.fixed), path)
            parameters = check_like("update", split_parameters(drawn)[0], parameters)
        elif log_prior is not None:
            parameters, acceptance = walk(key, parameters, path, log_prior)
        typical = jnp.mean(ess, where=observed.reshape(ess.shape))
        return (parameters, path, jnp.array(True)), (parameters, path, acceptance, renewed, typical)

    def chain(keys: PRNGKeyArray, start: PyTree) -> tuple:
        blank = sequences.each(
            lambda k, data: initial_particles(k, model_at(start), length(data)).values, keys[0]
        )
        return jax.lax.scan(sweep, (start, blank, jnp.array(False)), keys)[1]

    observed = ~jax.vmap(jax.vmap(is_missing))(sequences.stacked[0])
    samples, paths, acceptance, renewed, ess = jax.vmap(chain)(keys, starts)
    result = ParameterSamples(samples, None, acceptance.mean(axis=1), paths)
    health = _health(result, renewed.mean(axis=(0, 1)), ess.mean(), count, log_prior is not None)
    return dataclasses.replace(result, health=health)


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
    per_chain: bool = False,
    sequences: bool | None = None,
) -> ParameterSamples:
    """Sample the parameters and the path from their exact posterior. Discard the first draws as burn-in.

    The transition needs a density. If part of it has no noise, paths mix slowly and a parameter of that part
    cannot move; `particle_mh` has neither trouble. It warns of each kind of trouble in the result's `health`,
    which judges the draws after the first quarter. `acceptance` is that of the Metropolis steps or, if there
    are none, the share of the states that a sweep renews.

    Args:
        make_model: `parameters -> Model`.
        key: a random key.
        parameters: where the chains start; or None, to sample only paths.
        observations: as in `maximise_evidence`. Of many sequences, a path leads with (sequences, time).
        inputs: likewise.
        log_prior: `parameters -> scalar`, for Metropolis steps on the parameters.
        update: in place of those, `(key, parameters, path) -> parameters`, such as a conjugate draw.
        step_size: the sd of the Metropolis steps: a number, or a pytree like the parameters.
        particles: in each sweep's filter.
        iterations: sweeps of each chain.
        chains: independent chains.
        per_chain: the parameters lead with an axis that gives each chain its own start.
        sequences: as in `maximise_evidence`.
    """
    learned, fixed = (None, None) if parameters is None else split_parameters(parameters)
    make = of_learned("make_model", make_model, "Model", fixed)
    if parameters is not None and (log_prior is None) == (update is None):
        raise InputError("particle_gibbs needs exactly one of log_prior and update, to move the parameters")
    if update is not None:
        check_callable("update", update, "(key, parameters, path) -> parameters")
    shape = check_count("chains", chains), check_count("iterations", iterations)
    start = rows_of(starts := chain_starts(learned, chains, per_chain), 0)
    result = _sweeps(
        make,
        jax.random.split(check_key(key), shape),
        starts,
        read_sequences(observations, inputs, sequences, make, start),
        None if log_prior is None else of_learned("log_prior", log_prior, "scalar", fixed),
        update,
        check_step_size(step_size, start),
        check_count("particles", particles, 2),
    )
    warn_of_health("particle_gibbs", result)
    return result
