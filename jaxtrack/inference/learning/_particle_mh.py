"""Sampling a model's parameters by Metropolis steps on a filter's estimate of the evidence."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import (
    call,
    call_for_scalar,
    check_callable,
    check_count,
    check_key,
    check_range,
)
from jaxtrack.inference._filter import Filter
from jaxtrack.inference._run import check_sequences, run
from jaxtrack.inference._tree import as_arrays, compiled, select
from jaxtrack.inference.distributions._normal import Normal
from jaxtrack.inference.learning._evidence import as_parameters
from jaxtrack.inference.mcmc._hmc import metropolis


class ParameterSamples(eqx.Module):
    """Draws that lead with (chains, iterations), and each chain's acceptance.

    `particle_mh` also gives each draw's `log_evidence`, and `particle_gibbs` its path of states.
    """

    samples: PyTree
    log_evidence: Float[Array, "chains iterations"] | None
    acceptance: Float[Array, " chains"]
    paths: PyTree = None


@compiled
def _walk(
    make_filter: Callable,
    log_prior: Callable,
    keys: PRNGKeyArray,
    start: PyTree,
    data: tuple,
    step_size: PyTree,
) -> ParameterSamples:
    def step(current: tuple, item: tuple) -> tuple[tuple, tuple]:
        key, first = item
        step_key, filter_key, accept_key = jax.random.split(key, 3)
        # The first pass only evaluates the start, so the filter compiles once.
        proposal = select(first, start, Normal(current[0], step_size).sample(step_key))
        log_evidence = run(call("make_filter", make_filter, proposal), filter_key, *data).log_evidence
        log_posterior = log_evidence + call_for_scalar("log_prior", log_prior, proposal)
        probability, accepted = metropolis(jax.random.uniform(accept_key), log_posterior - current[2])
        current = select(accepted, (proposal, log_evidence, log_posterior), current)
        return current, (current[0], current[1], probability)

    def chain(keys: PRNGKeyArray) -> ParameterSamples:
        nothing = jnp.array(-jnp.inf, float)
        _, rows = jax.lax.scan(step, (start, nothing, nothing), (keys, jnp.arange(len(keys)) == 0))
        samples, log_evidence, acceptance = jax.tree.map(lambda leaf: leaf[1:], rows)
        return ParameterSamples(samples, log_evidence, jnp.mean(acceptance))

    return jax.vmap(chain)(keys)


def particle_mh(
    make_filter: Callable[[PyTree], Filter],
    key: PRNGKeyArray,
    parameters: PyTree,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    log_prior: Callable[[PyTree], Any],
    step_size: PyTree = 0.1,
    iterations: int = 1000,
    chains: int = 4,
) -> ParameterSamples:
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    Random walks start at `parameters`, with a standard deviation of `step_size`: a number, or a pytree like
    the parameters. They target the exact posterior if the filter's evidence is unbiased, as that of
    `particle_filter` is. Discard the first draws as burn-in.
    """
    check_callable("log_prior", log_prior, "parameters -> scalar")
    step_size = jax.tree.map(
        lambda leaf: check_range("step_size", leaf, 0, closed=True), as_arrays(step_size)
    )
    shape = check_count("chains", chains), check_count("iterations", iterations) + 1
    start, data = as_parameters(make_filter, parameters), check_sequences(observations, inputs)
    return _walk(make_filter, log_prior, jax.random.split(check_key(key), shape), start, data, step_size)
