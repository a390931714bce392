"""Filters that reweight, resample and move, once or through a ladder of temperatures."""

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
from jaxtrack.inference._tree import compiled
from jaxtrack.inference.filters._particles import (
    Particles,
    add_log_weights,
    initial_particles,
    predict,
    resample,
)
from jaxtrack.inference.filters._prediction import Prediction
from jaxtrack.inference.filters._resampling import METHODS
from jaxtrack.inference.mcmc._adaptation import next_increment
from jaxtrack.inference.mcmc._moves import Move, RandomWalkMove, check_move, move_given_ancestors


class _Stage(eqx.Module):
    key: PRNGKeyArray
    particles: Particles
    temperature: Array
    stretch: Array
    info: Info


class TemperedFilter(Filter):
    """With `keep`, temperatures adapt. Without, they double through `stages` rungs."""

    model: Model
    kernel: Move
    keep: Array | None
    particles: int = eqx.field(static=True)
    moves: int = eqx.field(static=True)
    stages: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Particles, Info]:
        draw_key, key = jax.random.split(key)
        particles = initial_particles(draw_key, self.model, self.particles)
        return self._update(key, Prediction(self.model, input), particles, observation)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Particles, observation: PyTree, input: PyTree = None
    ) -> tuple[Particles, Info]:
        draw_key, key = jax.random.split(key)
        particles = predict(draw_key, self.model, Particles(state.values, state.log_weights), input)
        return self._update(key, Prediction(self.model, input, state.values), particles, observation)

    def _update(
        self, key: PRNGKeyArray, prediction: Prediction, particles: Particles, observation: PyTree
    ) -> tuple[Particles, Info]:
        log_likelihood = likelihood(self.model, observation, prediction.input)
        unbounded = likelihood(self.model, observation, prediction.input, keep_infinite=True)

        def advance(stage: _Stage) -> _Stage:
            key, resample_key, move_key = jax.random.split(stage.key, 3)
            count, remaining = stage.info.stages + 1, 1 - stage.temperature
            values, infinite = drop_infinite(map_states(self.model, unbounded, stage.particles.values))
            if self.keep is None:
                increment = jnp.exp2((count - self.stages).astype(remaining.dtype)) - stage.temperature
            else:
                increment = next_increment(stage.particles.log_weights, values, remaining, self.keep)
            last = (increment >= remaining) | (count >= self.stages)
            weighted, info = add_log_weights(stage.particles, jnp.where(last, remaining, increment) * values)
            temperature = jnp.where(last | info.failed, 1, stage.temperature + increment)
            chosen = resample(resample_key, weighted, method=self.resampling)
            moved, acceptance, stretch = move_given_ancestors(
                move_key,
                self.kernel,
                prediction,
                lambda state: jnp.where(info.failed, 0, temperature * log_likelihood(state)),
                shard(Particles(chosen.values, None, weighted.ancestors[chosen.ancestors]), self.mesh),
                self.moves,
                stage.stretch,
            )
            total = Info(
                log_evidence=stage.info.log_evidence + info.log_evidence,
                failed=info.failed,
                ess=jnp.minimum(stage.info.ess, info.ess),
                acceptance=stage.info.acceptance
                + (acceptance - stage.info.acceptance) / count.astype(acceptance.dtype),
                stages=count,
                out_of_stages=None if self.keep is None else last & (increment < remaining) & ~info.failed,
                infinite=stage.info.infinite | infinite,
            )
            return _Stage(key, shard(moved, self.mesh), temperature, stretch, total)

        zero = jnp.zeros(())
        info = Info(log_evidence=zero, ess=zero + self.particles, acceptance=zero, stages=jnp.int32(0))
        info = dataclasses.replace(info, infinite=jnp.array(False))
        if self.keep is not None:
            info = dataclasses.replace(info, out_of_stages=jnp.array(False))
        first = _Stage(key, shard(particles, self.mesh), zero, zero + 1, info)
        final = jax.lax.while_loop(lambda stage: stage.temperature < 1, advance, first)
        return refuse_gradient("a tempered or resample-move filter", (final.particles, final.info))


def resample_move_filter(
    model: Model,
    particles: int = 1000,
    *,
    kernel: Move | None = None,
    moves: int = 3,
    resampling: str = "systematic",
    mesh: Mesh | None = None,
) -> TemperedFilter:
    """Predict, reweight, resample, then move each particle given its ancestor (Gilks and Berzuini, 2001).

    `kernel` is any `Move`, by default `RandomWalkMove()`, and is applied `moves` times. The state is
    `Particles`.
    """
    return TemperedFilter(
        model=check_model(model),
        kernel=RandomWalkMove() if kernel is None else check_move(kernel),
        keep=None,
        particles=check_count("particles", particles),
        moves=check_count("moves", moves),
        stages=1,
        resampling=check_choice("resampling", resampling, METHODS),
        mesh=check_mesh(mesh, "particles", particles),
    )


def tempered_filter(
    model: Model,
    particles: int = 1000,
    *,
    kernel: Move | None = None,
    moves: int = 3,
    threshold: float = 0.7,
    max_stages: int = 200,
    resampling: str = "systematic",
    mesh: Mesh | None = None,
) -> TemperedFilter:
    """Resample-move, repeated while the likelihood is brought in by degrees.

    Each stage raises the likelihood's exponent as far as keeps `threshold` of the effective sample size, and
    stage `max_stages` raises it to one. `info.ess` is the least over the stages. The other arguments are
    those of `resample_move_filter`.
    """
    single = resample_move_filter(
        model, particles, kernel=kernel, moves=moves, resampling=resampling, mesh=mesh
    )
    return dataclasses.replace(
        single, keep=check_range("threshold", threshold, 0, 1), stages=check_count("max_stages", max_stages)
    )
