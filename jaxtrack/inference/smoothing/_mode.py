"""The modes of a path's density: first guesses, and damped Newton steps from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack.inference._model import transition
from jaxtrack.inference._tree import concatenate, flatten, one_row, rows_of, select, take
from jaxtrack.inference.filters._particles import initial_particles, predict, resample, reweight
from jaxtrack.inference.smoothing._density import Path, PathDensity
from jaxtrack.inference.smoothing._factor import Factor, factorise, log_roots, unroll
from jaxtrack.inference.smoothing._particle import trace_back

# Shares of a Newton step, all tried at once. The smallest serve an exponential that starts far too low.
_LENGTHS = np.array([0, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1e-2, 1e-3, 1e-5, 1e-8], np.float32)
# The largest entry of a step, in conditional sds: one that ends the search, and one that rounding may leave.
_NEGLIGIBLE_STEP, _SMALL_STEP = 1e-3, 0.05
_SLOW_SHRINKAGE = 0.7  # of a small step from one iteration to the next
_SMALL_GAIN = 0.5  # nats; a step that promises less is taken unless it loses as much, which rounding may hide
_ROUNDING_STEPS = 8
_UNCONVERGED_PENALTY = 5.0  # nats, by which a search that stopped short must beat one that did not
# A guess costs about as much as a few Newton steps, and holds at most this many numbers.
_NUMBERS_A_STEP, _NUMBERS_IN_ALL, _FEWEST_PARTICLES = 1024, 2**23, 16


class Mode(NamedTuple):
    """A path, the factor about it, and Laplace's log evidence, which is −∞ if there is no finite factor.

    `step` is the largest entry of the last Newton step, in conditional sds.
    """

    path: Path
    factor: Factor
    log_evidence: Float[Array, ""]
    step: Float[Array, ""]
    converged: Bool[Array, ""]


def zeros_like_result(function: Callable, *args: Any) -> Any:
    """Give it a jitted function, so that the real call need not trace it again."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args))


def calm_guess(key: PRNGKeyArray, density: PathDensity) -> Float[Array, "time n"]:
    """The path that takes the mean at every step, or a draw where there is none."""

    def typical(key: PRNGKeyArray, distribution: Any) -> Array:
        drawn = flatten(distribution.sample(key)).astype(jnp.result_type(float))
        try:
            mean = flatten(distribution.mean)
        except (AttributeError, NotImplementedError):
            return drawn
        return jnp.where(jnp.isfinite(mean), mean, drawn).astype(drawn.dtype)

    def advance(state: Array, item: tuple) -> tuple[Array, Array]:
        state = typical(item[0], transition(density.model, density.as_states(state), item[1]))
        return state, state

    keys = jax.random.split(key, density.steps)
    first = typical(keys[0], density.model.initial)
    _, later = jax.lax.scan(advance, first, rows_of((keys, density.inputs), slice(1, None)))
    return jnp.concatenate([first[None], later])


def particle_guess(key: PRNGKeyArray, density: PathDensity) -> Float[Array, "time n"]:
    """A line of ancestors in a bootstrap filter, which keeps near the data where the dynamics are chaotic."""
    model, data = density.model, (density.observations, density.inputs)
    numbers = min(_NUMBERS_A_STEP, _NUMBERS_IN_ALL // density.steps)
    count = max(numbers // len(flatten(density.like)), _FEWEST_PARTICLES)

    def advance(particles: Any, item: tuple) -> tuple[Any, tuple]:
        keys, row, input = item
        chosen = resample(keys[0], reweight(model, particles, *row)[0])
        return predict(keys[1], model, chosen, input), (jax.vmap(flatten)(particles.values), chosen.ancestors)

    keys = jax.random.split(key, (density.steps + 1, 2))
    following = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), density.inputs)
    first = initial_particles(keys[0, 0], model, count)
    _, (values, chosen) = jax.lax.scan(advance, first, (keys[1:], data, following))
    return trace_back(values, jnp.roll(chosen, 1, axis=0), chosen[-1, count // 2])


def newton_step(density: PathDensity, about: Path, exact: bool) -> tuple[Path, Factor]:
    """One whole step, which can be differentiated."""
    factor = factorise(density, about, exact)
    return unroll(density, factor, (factor[0].newton, factor[1].newton)), factor


def _line_search(density: PathDensity, factor: Factor) -> tuple[Path, Array, Bool[Array, ""]]:
    """The best point along the step, its log density, and whether it is any way along."""

    def attempt(length: Array) -> tuple[Path, Array, Array]:
        path = unroll(density, factor, (length * factor[0].newton, length * factor[1].newton))
        terms, scales = density.terms(path)
        return path, terms - scales if density.of_states else terms, jnp.sum(terms)

    paths, terms, totals = jax.lax.map(attempt, _LENGTHS)
    # Differences step by step keep the digits that a long sum would lose.
    gains = jnp.sum(terms - jnp.where(jnp.isfinite(terms[:1]), terms[:1], 0), axis=1)
    gains = jnp.where(jnp.isfinite(gains), gains, -jnp.inf)
    promised = 0.5 * jnp.sum(flatten([part.newton for part in factor]) ** 2)
    rounding = _ROUNDING_STEPS * jnp.finfo(terms.dtype).eps * jnp.sum(jnp.abs(terms[0]))
    best = jnp.where((promised < _SMALL_GAIN) & (gains[1] > -_SMALL_GAIN - rounding), 1, jnp.argmax(gains))
    return take(paths, best), totals[best], best > 0


def find_mode(density: PathDensity, guess: Path, exact: bool, iterations: int) -> Mode:
    """Newton's method. Unless `exact`, and wherever the true Hessian leads nowhere, its steps are convex."""
    factor_about = jax.jit(lambda path, convex: factorise(density, path, ~convex if exact else False))

    def iterate(carry: tuple) -> tuple:
        index, old, convex, _ = carry
        factor = factor_about(old.path, convex)
        step = jnp.max(jnp.abs(flatten([part.newton for part in factor])), initial=0)
        path, value, moved = _line_search(density, factor)
        log_evidence = value + jnp.sum(log_roots(factor))
        usable = jnp.isfinite(log_evidence + step)
        # A guess need not follow from its noise, so the first step is always taken.
        level = (index > 0) & usable & (step < _SMALL_STEP)
        settled = level & ((step < _NEGLIGIBLE_STEP) | (step > _SLOW_SHRINKAGE * old.step))
        mode = select(usable, Mode(path, factor, log_evidence, step, level & (convex != exact)), old)
        stalled = ~usable | (~moved & (index > 0))
        if not exact:
            return index + 1, mode, convex, stalled | level
        # Where convex steps end and the true Hessian is not positive, there is a saddle or a ridge.
        done = jnp.where(convex, stalled | (level & (old.step < _NEGLIGIBLE_STEP)), settled)
        return index + 1, mode, ~convex & stalled, done

    no, infinity = jnp.array(False), jnp.array(jnp.inf, guess.states.dtype)
    first = Mode(guess, zeros_like_result(factor_about, guess, no), -infinity, infinity, no)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < iterations) & ~carry[3], iterate, (jnp.int32(0), first, ~no ^ exact, no)
    )[1]


def find_modes(
    key: PRNGKeyArray, density: PathDensity, guess: Array, starts: int, exact: bool, iterations: int
) -> Mode:
    """The modes that this guess and `starts − 1` particle filters lead to, best first."""
    guesses: PyTree = one_row(guess)
    if starts > 1:
        drawn = jax.lax.map(lambda key: particle_guess(key, density), jax.random.split(key, starts - 1))
        guesses = concatenate([guesses, drawn])
    modes = jax.lax.map(
        lambda states: find_mode(density, density.through(states), exact, iterations), guesses
    )
    return take(modes, jnp.argsort(_UNCONVERGED_PENALTY * ~modes.converged - modes.log_evidence))
