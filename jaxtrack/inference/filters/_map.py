"""Trackers that keep only the most probable state.

Each maximises p(observation | state) p(state | the previous estimate). The state is a `Delta`, so the
standard deviation is reported as zero: these trackers do not know their error.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import solve_triangular, triangularise
from jaxtrack.inference._checks import check_count, check_like, check_optimiser, check_range
from jaxtrack.inference._emission import check_emission, emit, match_observation
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._model import Model, check_model, drop_infinite, likelihood, map_states, transition
from jaxtrack.inference._sharding import check_mesh, shard
from jaxtrack.inference._tree import compiled, flatten, is_float, select, take, unflatten
from jaxtrack.inference.distributions import _random as _random
from jaxtrack.inference.distributions._angles import angles_of, shortest
from jaxtrack.inference.distributions._basic import Delta, constrain, log_prob, unconstrain
from jaxtrack.inference.distributions._linearise import mean_of, root_of


class MAPFilter(Filter):
    model: eqx.AbstractVar[Model]

    @abc.abstractmethod
    def _maximise(
        self, key: PRNGKeyArray, prior: Any, start: PyTree, observation: PyTree, input: PyTree
    ) -> tuple[PyTree, Info]:
        """The best state found, and the flags of any trouble on the way."""

    def _objective(self, prior: Any, observation: PyTree, input: PyTree) -> Callable[[PyTree], tuple]:
        """`state -> (its log density, whether it was dropped for a log likelihood of +∞)`."""
        log_likelihood = likelihood(self.model, observation, input, keep_infinite=True)

        def objective(state: PyTree) -> tuple[Array, Array]:
            fit, infinite = drop_infinite(log_likelihood(state))
            return jnp.nan_to_num(log_prob(prior, state) + fit, nan=-jnp.inf, neginf=-jnp.inf), infinite

        return objective

    def _update(
        self, key: PRNGKeyArray, prior: Any, previous: PyTree, observation: PyTree, input: PyTree
    ) -> tuple[Delta, Info]:
        start = jax.tree.map(jnp.asarray, prior.sample(key))
        if previous is not None:
            start = check_like("a sample of transition", start, previous)
        if hasattr(prior, "mean"):
            start = jax.tree.map(lambda x, mean: mean if is_float(x) else x, start, prior.mean)
        best, info = self._maximise(key, prior, start, observation, input)
        value, _ = self._objective(prior, observation, input)(best)
        failed = value == -jnp.inf
        return Delta(select(failed, start, best)), dataclasses.replace(info, failed=failed, log_density=value)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Delta, Info]:
        return self._update(key, self.model.initial, None, observation, input)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Delta, observation: PyTree, input: PyTree = None
    ) -> tuple[Delta, Info]:
        return self._update(key, transition(self.model, state.value, input), state.value, observation, input)


def _check_real(name: str, state: PyTree) -> None:
    if not all(map(is_float, jax.tree.leaves(state))):
        raise InputError(f"{name} cannot optimise the integer leaves of the state; use swarm_filter")


class OptimiserFilter(MAPFilter):
    model: Model
    optimiser: Any = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def _maximise(
        self, key: PRNGKeyArray, prior: Any, start: PyTree, observation: PyTree, input: PyTree
    ) -> tuple[PyTree, Info]:
        import optax

        _check_real("map_filter", start)
        optimiser = optax.with_extra_args_support(self.optimiser)
        objective, free = self._objective(prior, observation, input), unconstrain(prior, start)

        def state_at(position: Array) -> PyTree:
            return constrain(prior, unflatten(position, free))[0]

        def loss(position: Array) -> tuple[Array, Array]:
            value, infinite = objective(state_at(position))
            return -value, infinite

        def iterate(_: Array, carry: tuple) -> tuple:
            position, memory, best, flags = carry
            (value, infinite), gradient = jax.value_and_grad(loss, has_aux=True)(position)
            update, memory = optimiser.update(
                gradient, memory, position, value=value, grad=gradient, value_fn=lambda x: loss(x)[0]
            )
            flags |= jnp.stack([infinite, jnp.isfinite(value) & jnp.any(jnp.isnan(gradient))])
            return position + update, memory, select(value < best[0], (value, position), best), flags

        first = flatten(free)
        carry = first, optimiser.init(first), (jnp.array(jnp.inf, first.dtype), first), jnp.zeros(2, bool)
        # The pass after the last update scores it.
        _, _, (_, best), flags = jax.lax.fori_loop(0, self.iterations + 1, iterate, carry)
        return state_at(best), Info(infinite=flags[0], nan_gradient=flags[1])


class GaussNewtonFilter(MAPFilter):
    model: Model
    iterations: int = eqx.field(static=True)

    def _maximise(
        self, key: PRNGKeyArray, prior: Any, start: PyTree, observation: PyTree, input: PyTree
    ) -> tuple[PyTree, Info]:
        _check_real("gauss_newton_filter", start)
        mean, root = flatten(mean_of(prior)), root_of(prior)
        emission = emit(self.model.log_likelihood, start, input)
        values = flatten(match_observation(observation, mean_of(emission)))
        seen = ~jnp.isnan(values)
        noise = triangularise(
            jnp.hstack([jnp.where(seen[:, None], root_of(emission), 0), jnp.diag(~seen).astype(values.dtype)])
        )

        def state_at(white: Array) -> PyTree:
            return unflatten(mean + root @ white, start)

        def residuals(white: Array) -> Array:
            expected = flatten(mean_of(emit(self.model.log_likelihood, state_at(white), input)))
            gaps = jnp.where(seen, shortest(expected - values, angles_of(emission)), 0)
            return jnp.concatenate([solve_triangular(noise, gaps), white])

        def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            white, length = carry
            current = residuals(white)
            # With the Jacobian as Q R, this holds Rᵀ and, in its last row, Qᵀ times the residuals.
            both = triangularise(jnp.vstack([jax.jacfwd(residuals)(white).T, current[None]]))
            trial = white - length * solve_triangular(both[:-1, :-1].T, both[-1, :-1], lower=False)
            better = jnp.sum(residuals(trial) ** 2) <= jnp.sum(current**2)
            return select(better, (trial, jnp.minimum(2 * length, 1)), (white, length / 4))

        white, _ = jax.lax.fori_loop(0, self.iterations, iterate, (jnp.zeros_like(mean), jnp.ones(())))
        return state_at(white), Info()


class SwarmFilter(MAPFilter):
    model: Model
    inertia: Array
    attraction: Array
    particles: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def _maximise(
        self, key: PRNGKeyArray, prior: Any, start: PyTree, observation: PyTree, input: PyTree
    ) -> tuple[PyTree, Info]:
        objective = self._objective(prior, observation, input)
        draw_key, key = jax.random.split(key)
        frees = jax.vmap(lambda key: unconstrain(prior, prior.sample(key)))(
            jax.random.split(draw_key, self.particles)
        )
        # In many dimensions every draw is far worse than the prediction's mean, so that is one of the swarm.
        frees = jax.tree.map(lambda rows, first: rows.at[0].set(first), frees, unconstrain(prior, start))

        def state_at(position: Array, free: PyTree) -> PyTree:
            return constrain(prior, unflatten(position, free))[0]

        def iterate(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, Array]:
            positions, velocities, bests, records = carry
            values, infinite = map_states(self.model, lambda *at: objective(state_at(*at)), positions, frees)
            bests, records = (
                jnp.where((values > records)[:, None], positions, bests),
                jnp.maximum(values, records),
            )
            own, social = self.attraction * _random.uniform(key, (2, *positions.shape))
            leader = bests[jnp.argmax(records)][None]
            velocities = self.inertia * velocities + own * (bests - positions) + social * (leader - positions)
            return shard((positions + velocities, velocities, bests, records), self.mesh), jnp.any(infinite)

        positions = jax.vmap(flatten, axis_size=self.particles)(frees)
        carry = (
            positions,
            jnp.zeros_like(positions),
            positions,
            jnp.full(self.particles, -jnp.inf, positions.dtype),
        )
        keys = jax.random.split(key, self.iterations)
        (_, _, bests, records), infinite = jax.lax.scan(iterate, carry, keys)
        return state_at(*take((bests, frees), jnp.argmax(records))), Info(infinite=jnp.any(infinite))


@functools.cache
def _default_optimiser() -> Any:
    """One instance, so that a second filter reuses the first one's compilation."""
    import optax

    return optax.lbfgs()


def map_filter(model: Model, optimiser: Any = None, *, iterations: int = 30) -> MAPFilter:
    """Climb from the prediction's mean with an Optax optimiser (by default L-BFGS); keep the best point."""
    if optimiser is None:
        optimiser = _default_optimiser()
    return OptimiserFilter(
        check_model(model), check_optimiser(optimiser), check_count("iterations", iterations)
    )


def gauss_newton_filter(model: Model, *, iterations: int = 10) -> MAPFilter:
    """Gauss-Newton on the whitened residuals, shortening any step that makes them worse.

    The likelihood must be an `Emission`. Both it and the transition are treated as normal, with the noise
    they have at the prediction's mean.
    """
    return GaussNewtonFilter(
        check_emission(model, "gauss_newton_filter"), check_count("iterations", iterations)
    )


def swarm_filter(
    model: Model,
    particles: int = 64,
    *,
    iterations: int = 40,
    inertia: float = 0.7,
    attraction: float = 1.5,
    mesh: Mesh | None = None,
) -> MAPFilter:
    """Particle swarm optimisation from the prediction's mean and draws of it. It needs no gradient.

    A particle keeps `inertia` of its velocity, and is pulled towards its own best point and the swarm's by
    random shares of `attraction`. Integer leaves stay as they were drawn.
    """
    return SwarmFilter(
        check_model(model),
        check_range("inertia", inertia, 0, 1, closed=True),
        check_range("attraction", attraction, 0),
        check_count("particles", particles),
        check_count("iterations", iterations),
        check_mesh(mesh, "particles", particles),
    )
