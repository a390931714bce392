"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): particles over the parameters, each with its own filter.

A particle is weighted by its filter's evidence. When the weights grow uneven the particles are resampled, and
spread out again by Metropolis steps, each of which filters all the observations so far anew.
"""

import dataclasses
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import triangularise
from jaxtrack.inference._checks import check_count, check_distribution, check_range
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._filter import Filter, Info, refuse_gradient
from jaxtrack.inference._health import Health
from jaxtrack.inference._run import Result, run
from jaxtrack.inference._tree import flatten, length, rows_of, select, take, unflatten
from jaxtrack.inference.distributions._basic import constrain, log_prob, unconstrain
from jaxtrack.inference.distributions._linearise import check_real
from jaxtrack.inference.filters._particles import Particles, add_log_weights, resample
from jaxtrack.inference.learning._parameters import of_learned
from jaxtrack.inference.learning._sequences import read_sequences
from jaxtrack.inference.mcmc._hmc import metropolis

# A step's sd over the population's, times √d: a little under the 2.38 that suits an evidence with no noise.
_STEP_FACTOR = 2.0
_LEAST_ACCEPTANCE = 0.05  # at which the default moves leave four fifths of the copies where they were
# With so few values a mean is off by a fifth of an sd at best. A small population gets a lower bar.
_FEWEST_DISTINCT, _LEAST_DISTINCT_SHARE = 25, 1 / 8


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


class _Moments(NamedTuple):
    mean: PyTree
    variance: PyTree


class _SideBySide(Filter):
    """One filter on many sequences, which lead its observations and its state."""

    filter: Filter

    def _all(self, method: Callable, key: PRNGKeyArray, *rows: PyTree) -> tuple[Any, Info]:
        state, info = jax.vmap(method)(jax.random.split(key, length(rows[-2])), *rows)
        return state, Info(log_evidence=jax.tree.map(jnp.sum, getattr(info, "log_evidence", None)))

    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Any, Info]:
        return self._all(self.filter.init, key, observation, input)

    def step(
        self, key: PRNGKeyArray, state: Any, observation: PyTree, input: PyTree = None
    ) -> tuple[Any, Info]:
        return self._all(self.filter.step, key, state, observation, input)

    def posterior(self, state: Any) -> _Moments:
        return jax.vmap(lambda one: _Moments((own := self.filter.posterior(one)).mean, own.variance))(state)


class _ArraysOf(eqx.Module):
    """The prior of a module, as a distribution of its arrays alone."""

    prior: Any
    fixed: PyTree

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return eqx.filter(self.prior.sample(key), eqx.is_array)

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        return log_prob(self.prior, eqx.combine(x, self.fixed))

    def unconstrain(self, x: PyTree) -> PyTree:
        return unconstrain(self.prior, x)

    def constrain(self, free: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        return constrain(self.prior, free)


class _SMCSquared(Filter):
    """A filter whose observations are the numbers of the steps, since its moves need the whole past."""

    make_filter: Callable
    prior: Any
    data: tuple
    threshold: Array
    particles: int = eqx.field(static=True)
    moves: int = eqx.field(static=True)
    many: bool = eqx.field(static=True)

    def _filter(self, parameters: PyTree) -> Filter:
        if not isinstance(filter := self.make_filter(parameters), Filter):
            raise InputError(f"make_filter must return a Filter, got {type(filter).__name__}")
        return _SideBySide(filter) if self.many else filter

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
        return _Posterior(self._filter, state)


def _distinct(state: Particles) -> Array:
    """How many different values of the parameters have any weight."""
    vectors = jnp.where(state.weights[:, None] > 0, jax.vmap(flatten)(state.values.parameters), jnp.inf)
    ordered = jnp.sort(vectors, axis=0)
    fresh = jnp.pad(ordered[1:] != ordered[:-1], ((1, 0), (0, 0)), constant_values=True)
    return jnp.max(jnp.sum(fresh & jnp.isfinite(ordered), axis=0))


class _HealthWithMoves(Health):
    """A filter's `Health`, and the steps at which the moves were `stuck` or left `few_distinct` values."""

    stuck: Bool[Array, "... time"] = eqx.field(kw_only=True)
    few_distinct: Bool[Array, "... time"] = eqx.field(kw_only=True)

    @property
    def _moves(self) -> DrawHealth:
        return DrawHealth(
            stuck=Check(
                self.stuck.any(axis=-1),
                f"at step {{}} the moves were stuck, with under {_LEAST_ACCEPTANCE:.0%} accepted; give "
                "the inner filter more particles",
                self.stuck.argmax(axis=-1),
            ),
            few_distinct=Check(
                self.few_distinct.any(axis=-1),
                "at step {} few distinct values of the parameters remained; raise `moves` or `particles`, or "
                "give the inner filter more particles",
                self.few_distinct.argmax(axis=-1),
            ),
        )

    @property
    def flags(self) -> dict[str, Bool[Array, "..."]]:
        return self._moves.flags

    def problems(self, start: int = 0) -> list[str]:
        return super().problems(start) + self._moves.problems()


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
    sequences: bool | None = None,
) -> Result:
    """The posterior of the parameters and the state after each observation, and the evidence for the model.

    It is exact in the limit of many `particles` if the filter's evidence is unbiased. With a Kalman filter it
    is Chopin's (2002) IBIS. In the result, `mean` and `sd` are pairs (parameters, state), `log_evidence` has
    the parameters integrated out, and `state` is `Particles` of the parameters. `info.acceptance` is NaN at
    steps with no moves. It warns if the moves are stuck or few values of the parameters remain, and marks
    those steps in `health.stuck` and `health.few_distinct`.

    Args:
        make_filter: `parameters -> Filter`.
        key: a random key.
        prior: the parameters' distribution. They are moved in its unconstrained coordinates.
        observations: as in `maximise_evidence`. Many sequences advance together, and lead the state.
        inputs: likewise.
        particles: values of the parameters.
        moves: Metropolis steps after each resampling.
        threshold: resample when the effective sample size is below this share of `particles`.
        sequences: as in `maximise_evidence`.
    """
    drawn = eqx.filter_eval_shape(lambda: check_distribution("prior", prior).sample(jax.random.key(0)))
    shapes, fixed = eqx.partition(drawn, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    make = of_learned("make_filter", make_filter, "Filter", fixed)
    found = read_sequences(observations, inputs, sequences, make, shapes)
    data = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found.data) if found.many else found.data
    filter = _SMCSquared(
        make,
        check_real("prior", _ArraysOf(prior, fixed)),
        data,
        check_range("threshold", threshold, 0, 1, closed=True),
        check_count("particles", particles, 2),
        check_count("moves", moves),
        found.many,
    )
    result = run(filter, key, jnp.arange(length(data)), save=_distinct)
    health = _HealthWithMoves(
        **{field.name: getattr(result.health, field.name) for field in dataclasses.fields(Health)},
        stuck=result.info.acceptance < _LEAST_ACCEPTANCE,
        few_distinct=result.saved < min(_FEWEST_DISTINCT, _LEAST_DISTINCT_SHARE * particles),
    )
    warn_of_health("smc_squared", SimpleNamespace(health=health._moves))  # `run` has warned of the rest.
    state = Particles(result.state.values.parameters, result.state.log_weights)
    return dataclasses.replace(result, state=state, saved=None, health=health)
