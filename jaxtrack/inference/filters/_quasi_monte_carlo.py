"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015): a particle filter driven by evenly spread points.

Each point's first coordinate picks an ancestor, and the rest move it. For neighbouring points to pick
neighbouring ancestors, the particles are first put in order along a Hilbert curve.
"""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import check_count, check_like
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._model import Model, check_model, transition
from jaxtrack.inference._tree import as_float, compiled, flatten, take
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._standardise import draw_from_uniforms
from jaxtrack.inference.filters._particles import Particles, hold_draws, offspring, reweight, score
from jaxtrack.inference.filters._resampling import indices_at

_INDEX_BITS = 30


@functools.cache
def _sobol(count: int, size: int) -> np.ndarray:
    """The first points of one scrambled Sobol sequence, as 32-bit fractions."""
    from scipy.stats import qmc

    points = qmc.Sobol(size, bits=32, seed=0).random_base2(math.ceil(math.log2(count)))
    return (points[:count] * 2.0**32).astype(np.uint32)


def _points(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    """Flipping the same random bits of every point keeps their spread, and makes each uniform."""
    return _random.to_uniform(_sobol(count, size) ^ _random.bits(key, (1, size)))


def hilbert_index(cells: Int[Array, "d n"], bits: int) -> Int[Array, " n"]:
    """Each cell's place along the Hilbert curve through a grid of side 2^bits (Skilling, 2004)."""
    axes = list(cells)
    for bit in (1 << level for level in range(bits - 1, 0, -1)):
        for i in range(len(axes)):
            is_set = (axes[i] & bit) != 0
            swap = jnp.where(is_set, 0, (axes[0] ^ axes[i]) & (bit - 1))
            axes[i] ^= swap
            axes[0] ^= jnp.where(is_set, bit - 1, swap)
    gray = sum(
        ((axis >> level) & 1) << (level * len(axes) + len(axes) - 1 - i)
        for level in range(bits)
        for i, axis in enumerate(axes)
    )
    return functools.reduce(lambda code, shift: code ^ (code >> shift), (1, 2, 4, 8, 16), jnp.asarray(gray))


def _order(particles: Particles) -> Int[Array, " n"]:
    vectors = jax.lax.stop_gradient(jax.vmap(flatten)(jax.tree.map(as_float, particles.values)))
    if vectors.shape[1] == 1:
        return jnp.argsort(vectors[:, 0])
    vectors = vectors[:, :_INDEX_BITS]
    cloud, bits = (
        Particles(vectors, jax.lax.stop_gradient(particles.log_weights)),
        min(_INDEX_BITS // vectors.shape[1], 8),
    )
    unit = jax.nn.sigmoid((vectors - cloud.mean[None]) / jnp.where(cloud.sd > 0, cloud.sd, 1)[None])
    return jnp.argsort(hilbert_index(jnp.clip((unit.T * 2**bits).astype(jnp.int32), 0, 2**bits - 1), bits))


class QuasiMonteCarloFilter(Filter):
    model: Model
    particles: int = eqx.field(static=True)

    def _draws(self, key: PRNGKeyArray) -> tuple[Array, Array, PRNGKeyArray]:
        """Uniforms for the ancestors and for the states, and keys for what cannot be made from them."""
        size = sum(
            leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: self.model.initial.sample(key)))
        )
        point_key, key = jax.random.split(key)
        points = _points(point_key, self.particles, 1 + size)
        return points[:, 0], points[:, 1:], jax.random.split(key, self.particles)

    def _weigh(
        self, drawn: Particles, observation: PyTree, input: PyTree, resampled: bool
    ) -> tuple[Particles, Info]:
        state, info = reweight(self.model, drawn, observation, input)
        return state, dataclasses.replace(info, resampled=jnp.array(resampled))

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Particles, Info]:
        values, scores = jax.vmap(lambda *row: draw_from_uniforms(self.model.initial, *row))(
            *self._draws(key)[1:]
        )
        return self._weigh(
            Particles(values, score(scores) - math.log(self.particles)), observation, input, False
        )

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Particles, observation: PyTree, input: PyTree = None
    ) -> tuple[Particles, Info]:
        def advance(previous: PyTree, *row: Any) -> PyTree:
            distribution = transition(self.model, previous, input)
            check_like(
                "a sample of transition", distribution.sample(key), previous
            )  # before its size matters
            return check_like("a sample of transition", draw_from_uniforms(distribution, *row)[0], previous)

        (levels, *rows), order = self._draws(key), _order(state)
        chosen = offspring(state, order[indices_at(take(state.log_weights, order), levels)])
        values = jax.vmap(advance)(chosen.values, *rows)
        values, scores = hold_draws(rows[1], lambda x: transition(self.model, x, input), chosen, values)
        return self._weigh(
            Particles(values, chosen.log_weights + scores, chosen.ancestors), observation, input, True
        )


def quasi_monte_carlo_filter(model: Model, particles: int = 1024) -> QuasiMonteCarloFilter:
    """The bootstrap filter on randomised Sobol points, with unbiased evidence. Its state is `Particles`.

    In one to three dimensions its error falls faster than 1/√N; a power of two suits the points best. Normal
    and most other location-scale distributions are drawn from the points, as is one of your own with
    `from_uniforms(u)`, which gets a uniform for each entry of the state. Any other is sampled as usual.
    """
    return QuasiMonteCarloFilter(check_model(model), check_count("particles", particles))
