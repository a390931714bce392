"""Iterated filtering (IF2: Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle has parameters of its own, which take a random walk while it is filtered. Resampling favours
those that fit. The swarm passes through the data again and again, by ever smaller steps, and closes on the
maximum of the evidence. Many sequences are passed through in turn (Bretó, Ionides and King, 2020).
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import check_count, check_key, check_like, check_range
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._model import Model, check_model, is_missing, likelihood, map_states, transition
from jaxtrack.inference._tree import compiled, flatten, length, rows_of, unflatten
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.filters._particle_filter import particle_filter
from jaxtrack.inference.filters._particles import Particles, add_log_weights, resample_if_needed
from jaxtrack.inference.learning._evidence import ParameterFit
from jaxtrack.inference.learning._parameters import OfLearned, check_step_size, of_learned, split_parameters
from jaxtrack.inference.learning._sequences import Sequences, read_sequences
from jaxtrack.inference.learning._verdict import REPEATS, check_started, evaluate, exceeds, fit_checks

# Of a pass's variance, spent before the initial states are drawn. A parameter of the initial distribution
# learns from that part alone.
_INITIAL_SHARE = 0.5
_RESAMPLE_BELOW = 0.5  # of the particles; each needless resampling makes the swarm drift
# Shares of the way that the fit came: how much further on to look for a better one. The nearest finds a peak
# that was just missed, and the others a slope that the noise hides over a short way.
_BEYOND = (0.25, 1.0, 4.0, -4.0)
_WORTH_HAVING = 1.0  # nats, or about one and a half standard errors of a parameter


def _pass(
    model_at: Callable[[Array], Model], key: PRNGKeyArray, swarm: Particles, sd: Array, stacked: tuple
) -> tuple[Particles, tuple[Array, Array]]:
    """The swarm after all the data, its log evidence, and its mean over the observations."""
    seen = ~jax.vmap(jax.vmap(is_missing))(stacked[0])
    count, steps = len(swarm.log_weights), jnp.maximum(seen.sum(), 1)
    initial_sd = sd * (_INITIAL_SHARE / len(seen)) ** 0.5
    step_sd = sd * jnp.sqrt((1 - _INITIAL_SHARE) / steps.astype(sd.dtype))

    def advance(key: PRNGKeyArray, old: Particles, row: tuple, sd: Array, draw: Callable) -> tuple:
        resample_key, walk_key, key = jax.random.split(key, 3)
        old, _ = resample_if_needed(resample_key, old, jnp.asarray(_RESAMPLE_BELOW), "systematic")
        vectors, states = old.values
        vectors += sd.astype(vectors.dtype)[None] * _random.normal(walk_key, vectors)
        states = jax.vmap(lambda k, v, x: draw(k, model_at(v), x, row[1]))(
            jax.random.split(key, count), vectors, states
        )
        fits = map_states(
            model_at(vectors[0]), lambda v, x: likelihood(model_at(v), *row)(x), vectors, states
        )
        new, info = add_log_weights(Particles((vectors, states), old.log_weights), fits)
        return new, (info.log_evidence, Particles(vectors, new.log_weights).mean.astype(sd.dtype))

    def begin(key: PRNGKeyArray, model: Model, *_: PyTree) -> PyTree:
        return model.initial.sample(key)

    def move(key: PRNGKeyArray, model: Model, state: PyTree, input: PyTree) -> PyTree:
        return check_like("a sample of transition", transition(model, state, input).sample(key), state)

    def step(old: Particles, item: tuple) -> tuple[Particles, tuple]:
        key, row, observed = item
        return advance(key, old, row, observed * step_sd, move)

    def sequence(swarm: Particles, items: tuple) -> tuple[Particles, tuple]:
        first, head = advance(items[0][0], swarm, rows_of(items[1], 0), initial_sd, begin)
        last, tail = jax.lax.scan(step, first, rows_of(items, slice(1, None)))
        rows = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), head, tail)
        return Particles((last.values[0], None), last.log_weights), rows

    swarm, (log_evidence, means) = jax.lax.scan(
        sequence, swarm, (jax.random.split(key, seen.shape), stacked, seen)
    )
    # The swarm at the end leans towards the last observations. Its mean over the pass does not.
    return swarm, (log_evidence.sum(), jnp.mean(means, axis=(0, 1), where=(seen | ~seen.any())[..., None]))


@compiled
def _fit(
    make_model: OfLearned,
    keys: PRNGKeyArray,
    start: PyTree,
    sequences: Sequences,
    step_size: PyTree,
    cooling: Array,
    count: int,
) -> ParameterFit:
    def model_at(vector: Array) -> Model:
        return check_model(make_model(unflatten(vector, start)))

    def iterate(swarm: Particles, item: tuple) -> tuple[Particles, tuple]:
        return _pass(model_at, item[0], swarm, item[1] * sd, sequences.stacked)

    first, sd, iterations = flatten(start), flatten(step_size), length(keys) - 1
    swarm = Particles((jnp.tile(first, (count, 1)), None))
    _, (log_evidence, means) = jax.lax.scan(
        iterate, swarm, (keys[1:], cooling ** jnp.linspace(0, 1, iterations, dtype=sd.dtype))
    )
    quarter = -(-iterations // 4)
    best = jnp.where(sd > 0, means[-quarter:].mean(axis=0), first)
    earlier = means[-2 * quarter :][:quarter].mean(axis=0)
    at_start, at_end, before, *beyond = evaluate(
        lambda vector, key: sequences.log_evidence(particle_filter(model_at(vector), count), key),
        keys[0],
        [first, best, earlier, *(best + share * (best - first) for share in _BEYOND)],
        REPEATS,
    )
    moving = exceeds(at_end, before, _WORTH_HAVING) | exceeds(before, at_end, _WORTH_HAVING)
    health = DrawHealth(
        not_converged=Check(
            moving | jnp.array([exceeds(own, at_end, _WORTH_HAVING) for own in beyond]).any(),
            "it had not converged after {} iterations; continue from its result, or raise `iterations` or "
            "`step_size`",
            iterations,
        ),
        **fit_checks(at_start, at_end, "lower `step_size` or `cooling`, or use more particles"),
    )
    return ParameterFit(unflatten(best, start), log_evidence, health.ok, health=health)


def iterated_filtering(
    make_model: Callable[[PyTree], Model],
    key: PRNGKeyArray,
    parameters: PyTree,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    step_size: PyTree = 0.5,
    cooling: float = 0.05,
    particles: int = 1000,
    iterations: int = 100,
    sequences: bool | None = None,
) -> ParameterFit:
    """Fit a model that can only be simulated: its transition needs neither `log_prob` nor a gradient.

    The maximum that is found is a local one. The result's `log_evidence` is that of each pass, in which the
    parameters wander; run a filter for the fitted model's own.

    Args:
        make_model: `parameters -> Model`.
        key: a random key.
        parameters: where to start. They should have no bounds, so use logarithms and logits.
        observations: as in `maximise_evidence`.
        inputs: likewise.
        step_size: the sd of the random walk over the whole of the first pass: a number, or a pytree like the
            parameters. Zero holds one fixed.
        cooling: the last pass's step as a share of the first's. That step should be well under the
            parameter's standard error.
        particles: in the swarm.
        iterations: passes through the data.
        sequences: as in `maximise_evidence`.
    """
    start, fixed = split_parameters(parameters)
    make = of_learned("make_model", make_model, "Model", fixed)
    check_range("cooling", cooling, 0)
    fit = _fit(
        make,
        jax.random.split(check_key(key), check_count("iterations", iterations, 2) + 1),
        start,
        read_sequences(observations, inputs, sequences, make, start),
        check_step_size(step_size, start),
        check_range("cooling", cooling, 0, 1, closed=True),
        check_count("particles", particles, 2),
    )
    check_started("iterated_filtering", fit)
    warn_of_health("iterated_filtering", fit)
    return dataclasses.replace(fit, parameters=eqx.combine(fit.parameters, fixed))
