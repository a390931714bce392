"""The annealed particle filter of Deutscher, Blake and Reid (2000), and two repairs of it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import check_choice, check_count, check_range
from jaxtrack.inference._filter import Filter, Info, refuse_gradient
from jaxtrack.inference._model import Model, check_model, drop_infinite, likelihood, map_states
from jaxtrack.inference._sharding import check_mesh, shard
from jaxtrack.inference._tree import compiled, select, take
from jaxtrack.inference.distributions import _random as _random
from jaxtrack.inference.filters._particles import Particles, add_log_weights, resample
from jaxtrack.inference.filters._prediction import Label, Prediction
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.filters._tempered import resample_move_filter
from jaxtrack.inference.mcmc._adaptation import next_increment


class AnnealedFilter(Filter):
    model: Model
    survival: Array
    particles: int = eqx.field(static=True)
    layers: int = eqx.field(static=True)
    motion: bool = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Particles, Info]:
        return self._anneal(key, Prediction(self.model, input), observation)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Particles, observation: PyTree, input: PyTree = None
    ) -> tuple[Particles, Info]:
        resample_key, key = jax.random.split(key)
        previous = resample(resample_key, state)
        state, info = self._anneal(
            key, Prediction(self.model, input, previous.values, summed=True), observation
        )
        return Particles(state.values, state.log_weights, previous.ancestors[state.ancestors]), info

    def _anneal(
        self, key: PRNGKeyArray, prediction: Prediction, observation: PyTree
    ) -> tuple[Particles, Info]:
        draw_key, noise_key, key = jax.random.split(key, 3)
        log_likelihood = likelihood(self.model, observation, prediction.input, keep_infinite=True)
        sd = jnp.sqrt(prediction.noise_variance(noise_key))

        def score(position: Array, label: Label) -> Array:
            if not self.motion:
                return log_likelihood(prediction.state(position, label))
            prior, state = prediction.log_density(position, label)
            return jnp.where(prior > -jnp.inf, prior + log_likelihood(state), -jnp.inf)

        def layer(carry: tuple, item: tuple) -> tuple[tuple, Array]:
            (population, _), (key, depth) = carry, item
            resample_key, diffuse_key = jax.random.split(key)
            scores, infinite = drop_infinite(map_states(self.model, score, *population))
            exponent = next_increment(jnp.zeros_like(scores), scores, jnp.ones(()), self.survival)
            positions, labels = take(population, resample_indices(resample_key, exponent * scores))
            positions += (sd * self.survival ** (depth / 2))[None] * _random.normal(diffuse_key, positions)
            # One pass more than there are layers only scores the particles, so the likelihood compiles once.
            return shard(
                (select(depth > self.layers, population, (positions, labels)), scores), self.mesh
            ), infinite

        ancestors = jnp.arange(self.particles, dtype=jnp.int32)
        population = jax.vmap(prediction.draw)(jax.random.split(draw_key, self.particles), ancestors)
        items = jax.random.split(key, self.layers + 1), jnp.arange(1.0, self.layers + 2)
        first = population, jnp.zeros(self.particles)
        ((positions, labels), scores), infinite = jax.lax.scan(layer, first, items)
        values = jax.vmap(prediction.state)(positions, labels)
        particles, info = add_log_weights(Particles(values, None, labels.ancestor), scores)
        info = Info(failed=info.failed, ess=info.ess, infinite=jnp.any(infinite))
        return refuse_gradient("annealed_filter", (particles, info))


def annealed_filter(
    model: Model,
    particles: int = 200,
    *,
    layers: int = 5,
    variant: str = "original",
    survival: float = 0.5,
    mesh: Mesh | None = None,
) -> Filter:
    """Layers of weighting, resampling and diffusion that search for the modes. The state is `Particles`.

    Args:
        model: the state-space model.
        particles: particles in each layer.
        layers: L.
        variant: "original" anneals the likelihood alone, so it can drift from what the motion model allows.
            "motion" anneals likelihood × prediction, at a cost quadratic in particles. Neither is properly
            weighted: their spread is not the posterior's, and they give no evidence. "weighted" is, because
            it doubles the exponent at each layer, weights by the rise, and diffuses by Metropolis steps.
        survival: for the first two variants, the share of the effective sample size that each layer's
            exponent keeps, and the factor by which the diffusion's variance shrinks from that of the process
            noise.
        mesh: devices over which to split the particles.
    """
    check_choice("variant", variant, ("original", "motion", "weighted"))
    layers, rate = check_count("layers", layers), check_range("survival", survival, 0, 1)
    if variant == "weighted":
        return dataclasses.replace(resample_move_filter(model, particles, moves=1, mesh=mesh), stages=layers)
    count = check_count("particles", particles)
    return AnnealedFilter(
        check_model(model), rate, count, layers, variant == "motion", check_mesh(mesh, "particles", count)
    )
