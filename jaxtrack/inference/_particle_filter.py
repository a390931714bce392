"""The particle filter."""

import dataclasses

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import check_choice, check_count, check_range
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._model import Model, check_model
from jaxtrack.inference._particles import Particles, initial_particles, predict, resample_if_needed, reweight
from jaxtrack.inference._resampling import METHODS
from jaxtrack.inference._sharding import check_mesh, shard
from jaxtrack.inference._tree import compiled


class ParticleFilter(Filter):
    model: Model
    threshold: Array
    particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Particles, Info]:
        state = shard(initial_particles(key, self.model, self.particles), self.mesh)
        state, info = reweight(self.model, state, observation)
        return state, dataclasses.replace(info, resampled=jax.numpy.array(False))

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Particles, observation: PyTree, input: PyTree = None
    ) -> tuple[Particles, Info]:
        resample_key, predict_key = jax.random.split(key)
        state, resampled = resample_if_needed(resample_key, state, self.threshold, self.resampling)
        state = predict(predict_key, self.model, shard(state, self.mesh), input)
        state, info = reweight(self.model, state, observation)
        return state, dataclasses.replace(info, resampled=resampled)


def particle_filter(
    model: Model,
    particles: int = 1000,
    *,
    resampling: str = "systematic",
    threshold: float = 0.5,
    mesh: Mesh | None = None,
) -> ParticleFilter:
    """The bootstrap filter."""
    return ParticleFilter(
        check_model(model),
        check_range("threshold", threshold, 0, 1, closed=True),
        check_count("particles", particles),
        check_choice("resampling", resampling, METHODS),
        check_mesh(mesh, "particles", particles),
    )
