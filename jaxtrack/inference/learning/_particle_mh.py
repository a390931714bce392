"""Sampling a model's parameters by Metropolis steps on a filter's estimate of the evidence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.linalg import triangularise
from jaxtrack.inference._checks import call_for_scalar, check_count, check_key
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._filter import Filter
from jaxtrack.inference._tree import compiled, flatten, length, rows_of, select, unflatten
from jaxtrack.inference.learning._parameters import (
    OfLearned,
    chain_starts,
    check_step_size,
    of_learned,
    split_parameters,
)
from jaxtrack.inference.learning._sequences import Sequences, read_sequences
from jaxtrack.inference.learning._verdict import REPEATS
from jaxtrack.inference.mcmc._hmc import metropolis
from jaxtrack.inference.mcmc._mixing import mixing_checks

# A step's sd over the posterior's, times √d. It is much the same whatever the noise of the evidence
# (Sherlock et al., 2015), whereas the best acceptance is not; so no acceptance is aimed at.
_STEP_FACTOR = 2.38
# The draw at age t has a weight of (t + delay)³, which forgets the journey from the start.
_FORGETTING, _DELAY, _DELAY_PER_PARAMETER = 4.0, 16, 4
# In nats: ten times what a step of the right size loses, and more than any tolerable noise explains.
_WILD_LOSS = 30.0
_SHORT_STEP = 0.2  # of every other step of the warm-up, so that chains move even if the proposal is too wide
LEAST_ACCEPTANCE = 0.02
_MOST_NOISE = 2.5  # nats of sd. About 1.2 is best; at this, no step is accepted over 8% of the time.


class ParameterSamples(eqx.Module):
    """Draws that lead with (chains, iterations), each chain's acceptance, and whether they can be believed.

    `particle_mh` also gives each draw's `log_evidence`, and `particle_gibbs` its path of states. In
    `samples`, what is not learned, such as a module's functions, is None.
    """

    samples: PyTree
    log_evidence: Float[Array, "chains iterations"] | None
    acceptance: Float[Array, " chains"]
    paths: PyTree = None
    health: DrawHealth | None = eqx.field(default=None, kw_only=True)


class _Point(NamedTuple):
    position: Float[Array, " d"]
    log_evidence: Array
    log_posterior: Array


class _Spread(NamedTuple):
    """Each chain's recent mean, and the root of the covariance about those means (Haario et al., 2001)."""

    means: Float[Array, "chains d"]
    root: Float[Array, "d d"]
    age: Float[Array, ""]

    def including(self, positions: Float[Array, "chains d"], gains: Float[Array, " chains"]) -> "_Spread":
        """Wild steps add nothing to the age, so a proposal that is far too wide shrinks geometrically."""
        gaps, age = positions - self.means, self.age + jnp.mean(gains > -_WILD_LOSS, dtype=self.age.dtype)
        weight = _FORGETTING / (age + _DELAY + _DELAY_PER_PARAMETER * len(self.root))
        columns = jnp.hstack([self.root, jnp.sqrt(weight / len(gaps)) * gaps.T])
        return _Spread(self.means + weight * gaps, jnp.sqrt(1 - weight) * triangularise(columns), age)


class _Plan(NamedTuple):
    """What each iteration does. They all share one program, so the filter compiles once."""

    reach: Any  # the step, as a share of the proposal's
    adapts: Any  # whether the proposal learns from it
    moves: Any  # whether it may be accepted


def _plan(warmup: int, iterations: int, dtype: Any) -> _Plan:
    """Evaluate the start; warm up; draw; then estimate the evidence again and again, to learn its noise."""
    times = np.arange(1 + warmup + iterations + REPEATS)
    adapts, moves = (times > 0) & (times <= warmup), times <= warmup + iterations
    reach = np.where(adapts & (times % 2 == 0), _SHORT_STEP, (times > 0) & moves)
    return _Plan(jnp.asarray(reach, dtype), adapts, moves)


def _health(samples: PyTree, acceptance: Array, repeats: Float[Array, "chains repeats"]) -> DrawHealth:
    gaps = jnp.where(repeats == repeats[:, :1], 0, repeats - repeats[:, :1])
    noise = jnp.nan_to_num(jnp.sqrt(jnp.mean(gaps.var(axis=1, ddof=1))), nan=jnp.inf, posinf=jnp.inf)
    return DrawHealth(
        noisy_evidence=Check(
            noise > _MOST_NOISE,
            "the filter's log evidence has an sd of {:.1f}, so chains stick at lucky estimates; give it more "
            "particles or a proposal until that is near 1, or use hmc_smoother with a prior",
            noise,
        ),
        stuck=Check(
            acceptance.min() < LEAST_ACCEPTANCE,
            "a chain is stuck, and accepts {:.1%} of its steps; start it where the prior and the evidence "
            "are finite, raise `warmup`, lower `step_size`, or give the filter more particles",
            acceptance.min(),
        ),
        **mixing_checks(samples, "raise `iterations` or `warmup`, or start nearer the posterior"),
    )


@compiled
def _walk(
    make_filter: OfLearned,
    log_prior: OfLearned,
    key: PRNGKeyArray,
    starts: PyTree,
    sequences: Sequences,
    step_size: PyTree,
    warmup: int,
    iterations: int,
) -> ParameterSamples:
    like, sd, chains = rows_of(starts, 0), flatten(step_size), length(starts)
    factor = _STEP_FACTOR / jnp.sqrt(jnp.maximum(jnp.sum(sd > 0), 1).astype(sd.dtype))

    def advance(key: PRNGKeyArray, current: _Point, step: Array, moves: Array) -> tuple:
        filter_key, accept_key = jax.random.split(key)
        parameters = unflatten(position := current.position + step, like)
        log_evidence = sequences.log_evidence(make_filter(parameters), filter_key).astype(sd.dtype)
        log_posterior = log_evidence + call_for_scalar("log_prior", log_prior, parameters).astype(sd.dtype)
        gain = log_posterior - current.log_posterior
        probability, accepted = metropolis(jax.random.uniform(accept_key), gain)
        point = select(accepted & moves, _Point(position, log_evidence, log_posterior), current)
        return point, gain, probability, log_evidence

    def iterate(carry: tuple[_Point, _Spread], item: tuple) -> tuple[tuple, tuple]:
        (points, spread), (key, plan) = carry, item
        keys = jax.random.split(key, chains + 1)
        normals = jax.random.normal(keys[0], points.position.shape, sd.dtype)
        steps = jnp.where(sd[None] > 0, plan.reach * factor * normals @ spread.root.T, 0)
        points, gains, *rest = jax.vmap(advance, (0, 0, 0, None))(keys[1:], points, steps, plan.moves)
        spread = jax.lax.cond(plan.adapts, spread.including, lambda *_: spread, points.position, gains)
        return (points, spread), (points, *rest)

    plan = _plan(warmup, iterations, sd.dtype)
    positions, nothing = jax.vmap(flatten)(starts), jnp.full(chains, -jnp.inf, sd.dtype)
    first = (
        _Point(positions, nothing, nothing),
        _Spread(positions, jnp.diag(sd / factor), jnp.zeros((), sd.dtype)),
    )
    _, rows = jax.lax.scan(iterate, first, (jax.random.split(key, len(plan.moves)), plan))
    kept, acceptance = jax.tree.map(lambda leaf: leaf[1 + warmup : -REPEATS].swapaxes(0, 1), rows[:2])
    samples, acceptance = (
        jax.vmap(jax.vmap(lambda x: unflatten(x, like)))(kept.position),
        acceptance.mean(axis=1),
    )
    return ParameterSamples(
        samples, kept.log_evidence, acceptance, health=_health(samples, acceptance, rows[2][-REPEATS:].T)
    )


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
    warmup: int | None = None,
    per_chain: bool = False,
    sequences: bool | None = None,
) -> ParameterSamples:
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    Random walks learn the full covariance of their steps during a warm-up, and then keep it. They target the
    exact posterior if the filter's evidence is unbiased, as that of `particle_filter` is. It warns of each
    kind of trouble in the result's `health`.

    Args:
        make_filter: `parameters -> Filter`.
        key: a random key.
        parameters: where the chains start.
        observations: as in `maximise_evidence`.
        inputs: likewise.
        log_prior: `parameters -> scalar`.
        step_size: the sd of the first steps: a number, or a pytree like the parameters. Zero holds one fixed.
        iterations: draws that are kept from each chain.
        chains: how many.
        warmup: iterations before those, by default half as many. With none, `step_size` is never changed.
        per_chain: the parameters lead with an axis that gives each chain its own start.
        sequences: as in `maximise_evidence`.
    """
    learned, fixed = split_parameters(parameters)
    make = of_learned("make_filter", make_filter, "Filter", fixed)
    start = rows_of(starts := chain_starts(learned, check_count("chains", chains), per_chain), 0)
    iterations = check_count("iterations", iterations)
    result = _walk(
        make,
        of_learned("log_prior", log_prior, "scalar", fixed),
        check_key(key),
        starts,
        read_sequences(observations, inputs, sequences, make, start),
        check_step_size(step_size, start),
        iterations // 2 if warmup is None else check_count("warmup", warmup, 0),
        iterations,
    )
    warn_of_health("particle_mh", result)
    return result
