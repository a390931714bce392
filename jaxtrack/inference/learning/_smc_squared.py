"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): particles over the parameters, each with its own filter.

A particle is weighted by its filter's evidence. When the weights grow uneven the particles are resampled, and
spread out again by Metropolis steps, each of which filters all the observations so far anew.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import triangularise
from jaxtrack.inference._checks import call, check_callable, check_count, check_distribution, check_range
from jaxtrack.inference._filter import Filter, Info, refuse_gradient
from jaxtrack.inference._run import Result, check_sequences, run
from jaxtrack.inference._tree import as_pytree_function, flatten, length, rows_of, select, take, unflatten
from jaxtrack.inference.distributions._basic import constrain, log_prob, unconstrain
from jaxtrack.inference.distributions._linearise import check_real
from jaxtrack.inference.filters._particles import Particles, add_log_weights, resample
from jaxtrack.inference.mcmc._hmc import metropolis

# A step's sd over the population's, times √d: a little under the 2.38 that suits an evidence with no noise.
_STEP_FACTOR = 2.0


class Hypothesis(NamedTuple):
    """One value of the parameters, its filter's state, and that filter's log evidence so far."""

    parameters: PyTree
    state: Any
    log_evidence: Float[Array, ""]


class _Posterior(eqx.Module):
    """The distribution of (parameters, state)."""

    make_filter: Callable
    particles: Particles

    def _each(self, moment: str) -> Particles:
        def own(one: Hypothesis) -> tuple:
            return one.parameters, getattr(self.make_filter(one.parameters).posterior(one.state), moment)

        return Particles(jax.vmap(own)(self.particles.values), self.particles.log_weights)

    @property
    def mean(self) -> PyTree:
        return self._each("mean").mean

    @property
    def variance(self) -> PyTree:
        parameters, between = self._each("mean").variance
        return parameters, jax.tree.map(jnp.add, between, self._each("variance").mean[1])


class _SMCSquared(Filter):
    """A filter whose observations are the numbers of the steps, since its moves need the whole past."""

    make_filter: Callable
    prior: Any
    data: tuple
    threshold: Array
    particles: int = eqx.field(static=True)
    moves: int = eqx.field(static=True)

    def _filter(self, parameters: PyTree) -> Filter:
        if not isinstance(filter := call("make_filter", self.make_filter, parameters), Filter):
            raise InputError(f"make_filter must return a Filter, got {type(filter).__name__}")
        return filter

    def _begin(self, key: PRNGKeyArray, parameters: PyTree) -> Hypothesis:
        state, info = self._filter(parameters).init(key, *rows_of(self.data, 0))
        if getattr(info, "log_evidence", None) is None:
            raise InputError("smc_squared needs a filter that estimates the evidence")
        return Hypothesis(parameters, state, info.log_evidence)

    def _advance(self, key: PRNGKeyArray, one: Hypothesis, step: Array) -> tuple[Hypothesis, Array]:
        state, info = self._filter(one.parameters).step(key, one.state, *take(self.data, step))
        return Hypothesis(one.parameters, state, one.log_evidence + info.log_evidence), info.log_evidence

    def _rejuvenate(self, key: PRNGKeyArray, particles: Particles, steps: Array) -> tuple[Particles, Array]:
        """Resample, and move under the posterior given the first `steps` observations."""
        free = jax.vmap(lambda x: flatten(unconstrain(self.prior, x)))(particles.values.parameters)
        gaps = jnp.sqrt(particles.weights)[:, None] * (
            free - Particles(free, particles.log_weights).mean[None]
        )
        size = free.shape[1]
        scale = _STEP_FACTOR / math.sqrt(size) * triangularise(jnp.pad(gaps, ((0, size), (0, 0))).T)

        def log_prior(free: PyTree) -> tuple[PyTree, Array]:
            parameters, log_jacobian = constrain(self.prior, free)
            return parameters, log_prob(self.prior, parameters) + log_jacobian

        def move(one: Hypothesis, key: PRNGKeyArray) -> tuple[Hypothesis, Array]:
            step_key, accept_key, key = jax.random.split(key, 3)
            old = unconstrain(self.prior, one.parameters)
            parameters, value = log_prior(
                unflatten(flatten(old) + scale @ jax.random.normal(step_key, (size,)), old)
            )
            first = self._begin(jax.random.fold_in(key, 0), parameters)
            new = jax.lax.fori_loop(
                1, steps, lambda t, h: self._advance(jax.random.fold_in(key, t), h, t)[0], first
            )
            ratio = value + new.log_evidence - log_prior(old)[1] - one.log_evidence
            probability, accepted = metropolis(jax.random.uniform(accept_key), ratio)
            return select(accepted, new, one), probability

        resample_key, key = jax.random.split(key)
        chosen = resample(resample_key, particles)
        keys = jax.random.split(key, (self.moves, self.particles))
        values, acceptance = jax.lax.scan(jax.vmap(move), chosen.values, keys)
        return dataclasses.replace(chosen, values=values), acceptance.mean()

    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Particles, Info]:
        keys = jax.random.split(key, (2, self.particles))
        values = jax.vmap(self._begin)(keys[0], jax.vmap(self.prior.sample)(keys[1]))
        state, info = add_log_weights(Particles(values), values.log_evidence)
        return state, dataclasses.replace(info, resampled=jnp.array(False), acceptance=jnp.nan * info.ess)

    def step(
        self, key: PRNGKeyArray, state: Particles, observation: PyTree, input: PyTree = None
    ) -> tuple[Particles, Info]:
        move_key, key = jax.random.split(key)
        needed, kept = state.ess < self.threshold * self.particles, Particles(state.values, state.log_weights)
        state, acceptance = jax.lax.cond(
            needed,
            lambda: self._rejuvenate(move_key, state, observation),
            lambda: (kept, jnp.nan * state.ess),
        )
        keys = jax.random.split(key, self.particles)
        values, increments = jax.vmap(self._advance, (0, 0, None))(keys, state.values, observation)
        state, info = add_log_weights(dataclasses.replace(state, values=values), increments)
        return refuse_gradient(
            "smc_squared", (state, dataclasses.replace(info, resampled=needed, acceptance=acceptance))
        )

    def posterior(self, state: Particles) -> _Posterior:
        return _Posterior(self.make_filter, state)


def smc_squared(
    make_filter: Callable[[PyTree], Filter],
    key: PRNGKeyArray,
    prior: Any,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    particles: int = 256,
    moves: int = 4,
    threshold: float = 0.5,
) -> Result:
    """The posterior of the parameters and the state after each observation, and the evidence for the model.

    It is exact in the limit of many `particles` if the filter's evidence is unbiased. With a Kalman filter it
    is Chopin's (2002) IBIS. In the result, `mean` and `sd` are pairs (parameters, state), `log_evidence` has
    the parameters integrated out, and `state` is `Particles` of the parameters. If `info.acceptance`, which
    is NaN at steps with no moves, falls below about 0.1, give the inner filter more particles.

    Args:
        make_filter: `parameters -> Filter`.
        key: a random key.
        prior: the parameters' distribution. They are moved in its unconstrained coordinates.
        observations: as in `run`.
        inputs: as in `run`.
        particles: values of the parameters.
        moves: Metropolis steps after each resampling.
        threshold: resample when the effective sample size is below this share of `particles`.
    """
    check_callable("make_filter", make_filter, "parameters -> Filter")
    filter = _SMCSquared(
        as_pytree_function(make_filter),
        check_real("prior", check_distribution("prior", prior)),
        data := check_sequences(observations, inputs),
        check_range("threshold", threshold, 0, 1, closed=True),
        check_count("particles", particles, 2),
        check_count("moves", moves),
    )
    result = run(filter, key, jnp.arange(length(data)))
    return dataclasses.replace(
        result, state=Particles(result.state.values.parameters, result.state.log_weights)
    )
