"""Markov moves that spread resampled particles out again without changing their distribution."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import call, check_callable, check_count, check_like
from jaxtrack.inference._model import Model, likelihood, map_states
from jaxtrack.inference._tree import as_pytree_function, select
from jaxtrack.inference.distributions import _random as _random
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters._prediction import Label, Prediction
from jaxtrack.inference.mcmc._hmc import Chain, hmc_move, metropolis

_WALK_STEP = 2.38  # sds, over √d: the best for a normal (Roberts, Gelman and Gilks, 1997)
# First steps in sds, before their power of the dimension. The stretch adapts from them.
_LANGEVIN_STEP, _LEAST_HMC_STEP = 1.5, 0.3
_STRETCH_GAIN = 1.5  # change of the log stretch for a unit error in acceptance
_COLLAPSED, _REGROWTH = 1e-8, 1e-2  # variances of the population, as shares of the process noise


class Move(eqx.Module):
    """A Markov kernel on flat vectors, for one particle.

    `scale` holds a rough standard deviation of each coordinate. Between steps it is stretched or shrunk until
    the particles' mean acceptance is `target_acceptance`.
    """

    target_acceptance: eqx.AbstractVar[float]

    @abc.abstractmethod
    def init(self, log_density: Callable, position: Float[Array, " d"]) -> Any:
        """The kernel's state: any pytree with a `position`."""

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, log_density: Callable, state: Any, scale: Float[Array, " d"]
    ) -> tuple[Any, Float[Array, ""]]:
        """The next state, and the probability of acceptance."""


class _Point(eqx.Module):
    position: Array
    log_density: Array


def _try(key: PRNGKeyArray, log_density: Callable, state: _Point, position: Array) -> tuple[_Point, Array]:
    proposal = _Point(position, log_density(position))
    probability, accepted = metropolis(_random.uniform(key), proposal.log_density - state.log_density)
    return select(accepted, proposal, state), probability


class RandomWalkMove(Move):
    """Metropolis with a normal step in all coordinates at once. It needs no gradient."""

    target_acceptance: float = 0.3

    def init(self, log_density: Callable, position: Array) -> _Point:
        return _Point(position, log_density(position))

    def step(
        self, key: PRNGKeyArray, log_density: Callable, state: _Point, scale: Array
    ) -> tuple[_Point, Array]:
        step_key, key = jax.random.split(key)
        step = _WALK_STEP / math.sqrt(len(scale)) * scale * _random.normal(step_key, scale)
        return _try(key, log_density, state, state.position + step)


class ComponentwiseMove(Move):
    """A Metropolis step in each coordinate in turn: d evaluations a sweep, and no gradient."""

    target_acceptance: float = 0.44

    def init(self, log_density: Callable, position: Array) -> _Point:
        return _Point(position, log_density(position))

    def step(
        self, key: PRNGKeyArray, log_density: Callable, state: _Point, scale: Array
    ) -> tuple[_Point, Array]:
        def update(state: _Point, item: tuple) -> tuple[_Point, Array]:
            key, index, step = item
            return _try(key, log_density, state, state.position.at[index].add(step))

        keys = jax.random.split(key, len(scale) + 1)
        steps = _WALK_STEP * scale * _random.normal(keys[0], scale)
        state, acceptance = jax.lax.scan(update, state, (keys[1:], jnp.arange(len(scale)), steps))
        return state, jnp.mean(acceptance)


class MALAMove(Move):
    """The Metropolis-adjusted Langevin algorithm: one gradient a step."""

    target_acceptance: float = 0.574

    def init(self, log_density: Callable, position: Array) -> Chain:
        return Chain.at(log_density, position)

    def step(
        self, key: PRNGKeyArray, log_density: Callable, state: Chain, scale: Array
    ) -> tuple[Chain, Array]:
        state, info = hmc_move(key, log_density, state, _LANGEVIN_STEP * len(scale) ** (-1 / 6), 1, scale)
        return state, info.acceptance


class HMCMove(Move):
    """Hamiltonian Monte Carlo, with a step size that varies at random so that no period resonates."""

    leapfrog_steps: int = eqx.field(static=True, default=4)
    target_acceptance: float = 0.8

    def __check_init__(self) -> None:
        check_count("leapfrog_steps", self.leapfrog_steps)

    def init(self, log_density: Callable, position: Array) -> Chain:
        return Chain.at(log_density, position)

    def step(
        self, key: PRNGKeyArray, log_density: Callable, state: Chain, scale: Array
    ) -> tuple[Chain, Array]:
        jitter_key, key = jax.random.split(key)
        step_size = (_LEAST_HMC_STEP + _random.uniform(jitter_key)) * len(scale) ** -0.25
        state, info = hmc_move(key, log_density, state, step_size, self.leapfrog_steps, scale)
        return state, info.acceptance


class BlackJAXMove(Move):
    """A BlackJAX sampler, from `(log_density, scale) -> algorithm`.

    For NUTS: `BlackJAXMove(lambda density, scale: blackjax.nuts(density, 0.7, scale**2))`.
    """

    algorithm: Callable
    target_acceptance: float

    def __init__(self, algorithm: Callable, target_acceptance: float = 0.8) -> None:
        check_callable("algorithm", algorithm, "(log_density, scale) -> BlackJAX algorithm")
        self.algorithm, self.target_acceptance = as_pytree_function(algorithm), target_acceptance

    def init(self, log_density: Callable, position: Array) -> Any:
        return call(
            "the algorithm of BlackJAXMove", self.algorithm, log_density, jnp.ones_like(position)
        ).init(position)

    def step(self, key: PRNGKeyArray, log_density: Callable, state: Any, scale: Array) -> tuple[Any, Array]:
        state, info = self.algorithm(log_density, scale).step(key, state)
        return state, jnp.asarray(getattr(info, "acceptance_rate", self.target_acceptance))


def check_move(kernel: Any) -> Move:
    if not isinstance(kernel, Move):
        raise InputError(f"a move must be a Move, such as jaxtrack.HMCMove(); got {kernel!r}")
    return kernel


def move_given_ancestors(
    key: PRNGKeyArray,
    kernel: Move,
    prediction: Prediction,
    log_likelihood: Callable,
    particles: Particles,
    moves: int,
    stretch: Array,
) -> tuple[Particles, Array, Array]:
    """Moved particles, the mean acceptance, and the adapted factor on the scale."""
    positions, labels = jax.vmap(prediction.locate)(particles.values, particles.ancestors)
    if positions.shape[1] == 0:
        raise InputError("a move needs a state with random floating-point leaves")
    key, noise_key = jax.random.split(key)
    # Given its ancestor, a particle is no wider than the process noise, nor than the population. The floor
    # lets a population that has collapsed to one point grow again.
    noise = prediction.noise_variance(noise_key)
    population = Particles(positions, particles.log_weights).variance
    scale = jnp.sqrt(
        jnp.minimum(noise, jnp.where(population > _COLLAPSED * noise, population, _REGROWTH * noise))
    )
    scale = jnp.where(scale > 0, scale, 1e-10)  # A kernel may divide by it, where a coordinate has no noise.

    def target(label: Label) -> Callable:
        def log_density(position: Array) -> Array:
            prior, state = prediction.log_density(position, label)
            total = prior + log_likelihood(state)
            return jnp.where(jnp.isnan(total), -jnp.inf, total)

        return log_density

    def sweep(carry: tuple[Any, Array], key: PRNGKeyArray) -> tuple[tuple[Any, Array], Array]:
        states, stretch = carry
        states, acceptance = map_states(
            prediction.model,
            lambda key, state, label: kernel.step(key, target(label), state, stretch * scale),
            jax.random.split(key, len(positions)),
            states,
            labels,
        )
        mean = jnp.sum(particles.weights * jnp.nan_to_num(acceptance))
        return (states, stretch * jnp.exp(_STRETCH_GAIN * (mean - kernel.target_acceptance))), mean

    states = map_states(prediction.model, lambda x, label: kernel.init(target(label), x), positions, labels)
    (states, stretch), acceptance = jax.lax.scan(sweep, (states, stretch), jax.random.split(key, moves))
    values = jax.vmap(prediction.state)(states.position, labels)
    return Particles(values, particles.log_weights, particles.ancestors), jnp.mean(acceptance), stretch


def move(
    key: PRNGKeyArray,
    model: Model,
    particles: Particles,
    observation: PyTree,
    previous: PyTree,
    input: PyTree = None,
    *,
    kernel: Move | None = None,
    moves: int = 3,
    temperature: Float[Array, ""] | float = 1.0,
) -> tuple[Particles, Float[Array, ""]]:
    """Move each particle under transition × likelihood^temperature. Returns them and the mean acceptance.

    `previous` holds each particle's own previous state, row for row, or is None at the first step. The kernel
    is `HMCMove()` by default, and is applied `moves` times. Weights are kept.
    """
    kernel = HMCMove() if kernel is None else check_move(kernel)
    if previous is not None:
        check_like("previous", previous, particles.values)
    log_likelihood = likelihood(model, observation, input)
    moved, acceptance, _ = move_given_ancestors(
        key,
        kernel,
        Prediction(model, input, previous),
        lambda state: jnp.where(temperature > 0, temperature * log_likelihood(state), 0),
        Particles(particles.values, particles.log_weights),
        check_count("moves", moves),
        jnp.ones(()),
    )
    return Particles(moved.values, particles.log_weights, particles.ancestors), acceptance
