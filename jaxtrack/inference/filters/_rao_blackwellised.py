"""The Rao-Blackwellised particle filter: particles for part of the state, Kalman filters for the rest."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import call, check_callable, check_choice, check_count, check_range
from jaxtrack.inference._emission import Emission, check_emission, emit
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._sharding import check_mesh, shard
from jaxtrack.inference._tree import as_pytree_function, compiled
from jaxtrack.inference.filters._kalman import kalman_filter
from jaxtrack.inference.filters._particles import (
    Particles,
    add_log_weights,
    initial_particles,
    predict,
    resample_if_needed,
)
from jaxtrack.inference.filters._resampling import METHODS


class _Mixture(eqx.Module):
    """The distribution of (sampled part, linear part)."""

    particles: Particles

    def _weighted(self, values: PyTree) -> Particles:
        return Particles(values, self.particles.log_weights)

    @property
    def mean(self) -> PyTree:
        sampled, normals = self.particles.values
        return self._weighted((sampled, normals.mean)).mean

    @property
    def variance(self) -> PyTree:
        sampled, normals = self.particles.values
        first, between = self._weighted((sampled, normals.mean)).variance
        return first, jax.tree.map(jnp.add, between, self._weighted(normals.variance).mean)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        choice_key, key = jax.random.split(key)
        sampled, normal = self.particles.sample(choice_key)
        return sampled, normal.sample(key)


class Pair(eqx.Module):
    """Draws s, then z from its initial distribution, or from its transition if there is a `previous` z."""

    sampled: Any
    conditional: Callable[[PyTree], Model]
    previous: PyTree = None
    input: PyTree = None

    def sample(self, key: PRNGKeyArray) -> PyTree:
        first, second = jax.random.split(key)
        model = self.conditional(sampled := self.sampled.sample(first))
        linear = model.initial if self.previous is None else transition(model, self.previous, self.input)
        return sampled, linear.sample(second)


def _unobserved(state: PyTree, observation: PyTree) -> float:
    return 0.0


class RaoBlackwellisedFilter(Filter):
    sampled: Model
    conditional: Callable[[PyTree], Model]
    threshold: Array
    particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def model(self) -> Model:
        """The model of the pairs (s, z), from which to simulate."""
        return Model(
            Pair(self.sampled.initial, self.conditional),
            lambda x, u: Pair(transition(self.sampled, x[0], u), self.conditional, x[1], u),
            Emission(lambda x, u: emit(self.conditional(x[0]).log_likelihood, x[1], u)),
        )

    def _kalman(self, sampled: PyTree) -> Filter:
        return kalman_filter(
            check_emission(call("conditional", self.conditional, sampled), "the result of conditional")
        )

    def _weigh(
        self, particles: Particles, normals: Any, infos: Info, resampled: Array
    ) -> tuple[Particles, Info]:
        joined = Particles((particles.values, normals), particles.log_weights, particles.ancestors)
        state, info = add_log_weights(shard(joined, self.mesh), infos.log_evidence)
        return state, dataclasses.replace(info, resampled=resampled)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Particles, Info]:
        particles = shard(initial_particles(key, self.sampled, self.particles), self.mesh)
        normals, infos = jax.vmap(lambda s: self._kalman(s).init(key, observation, input))(particles.values)
        return self._weigh(particles, normals, infos, jnp.array(False))

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Particles, observation: PyTree, input: PyTree = None
    ) -> tuple[Particles, Info]:
        resample_key, key = jax.random.split(key)
        state, resampled = resample_if_needed(resample_key, state, self.threshold, self.resampling)
        sampled, normals = shard(state.values, self.mesh)
        particles = predict(key, self.sampled, Particles(sampled, state.log_weights, state.ancestors), input)
        normals, infos = jax.vmap(lambda s, normal: self._kalman(s).step(key, normal, observation, input))(
            particles.values, normals
        )
        return self._weigh(particles, normals, infos, resampled)

    def posterior(self, state: Particles) -> _Mixture:
        return _Mixture(state)


def rao_blackwellised_filter(
    initial: Any,
    transition: Callable[[PyTree, PyTree], Any],
    conditional: Callable[[PyTree], Model],
    particles: int = 1000,
    *,
    resampling: str = "systematic",
    threshold: float = 0.5,
    mesh: Mesh | None = None,
) -> RaoBlackwellisedFilter:
    """A filter for a state (s, z) in which z is linear-Gaussian once the path of s is known.

    `initial` and `transition` describe s, as in a `Model`. `conditional(s)` gives the model of z and the
    observation at a step where the sampled part is s, in the form that `kalman_filter` takes. Means and
    standard deviations are pairs (s, z); the state is `Particles` of pairs (s, `MultivariateNormal`). The
    other arguments are those of `particle_filter`.
    """
    check_callable("conditional", conditional, "sampled state -> Model")
    return RaoBlackwellisedFilter(
        Model(initial, transition, _unobserved),
        as_pytree_function(conditional),
        check_range("threshold", threshold, 0, 1, closed=True),
        check_count("particles", particles),
        check_choice("resampling", resampling, METHODS),
        check_mesh(mesh, "particles", particles),
    )
