"""Weighted particles, and the pure functions from which particle filters are made."""

import enum
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._upgrades import ADDED
from jaxtrack.inference._checks import check_count, check_like
from jaxtrack.inference._filter import Info
from jaxtrack.inference._model import Model, likelihood, map_states, transition
from jaxtrack.inference._tree import as_float, describe, is_float, select, take
from jaxtrack.inference.distributions._fisher import hold_draw
from jaxtrack.inference.distributions._gradients import draw_with_score
from jaxtrack.inference.distributions._normal import Normal
from jaxtrack.inference.filters._resampling import resample_indices

_ROUNDING_SHARE = 1e-3  # A variance under this share of the mean square about a rounded mean is zero.


class _Stage(enum.IntEnum):
    """What has been done to some particles since their `ancestors` were set.

    It is an array and not a static field, so that a filter may resample in one branch of a `cond`.
    """

    GIVEN = 0
    RESAMPLED = 1
    PREDICTED = 2
    WEIGHED = 3  # after a prediction, so that the next prediction is of another step


class Particles(eqx.Module):
    """A distribution given by weighted states.

    Attributes:
        values: states, along the leading axis of every leaf.
        log_weights: normalised, so that their exponentials sum to one. Equal by default.
        ancestors: each particle's index in the set from which it was last resampled, or from which a run of
            resamplings with no `predict` between them began. `predict` forgets those of an earlier step.
    """

    values: PyTree
    log_weights: Float[Array, " n"]
    ancestors: Int[Array, " n"]
    _stage: Int[Array, " n"] = eqx.field(repr=False, metadata=ADDED)

    def __init__(
        self,
        values: PyTree,
        log_weights: Float[Array, " n"] | None = None,
        ancestors: Int[Array, " n"] | None = None,
        *,
        _stage: Any = _Stage.GIVEN,
    ) -> None:
        sizes = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
        if log_weights is not None:
            sizes.add(jnp.shape(log_weights))
        if len(sizes) != 1 or len(min(sizes)) != 1:
            raise InputError(
                f"particles {describe(values)} and weights {describe(log_weights)} must share a leading axis"
            )
        (count,) = sizes.pop()
        self.values = values
        self.log_weights = as_float(jnp.full(count, -math.log(count)) if log_weights is None else log_weights)
        self.ancestors = jnp.arange(count, dtype=jnp.int32) if ancestors is None else ancestors
        self._stage = jnp.broadcast_to(jnp.asarray(_stage, jnp.int8), (count,))

    @property
    def weights(self) -> Float[Array, " n"]:
        return jnp.exp(self.log_weights)

    @property
    def ess(self) -> Float[Array, ""]:
        """The effective sample size, 1/Σw²."""
        return jnp.sum(self.weights, axis=-1) ** 2 / jnp.sum(self.weights**2, axis=-1)

    def _average(self, leaf: Array) -> Array:
        axis = self.log_weights.ndim - 1  # Past any axes of time or sequences.
        weights = jnp.expand_dims(self.weights, range(axis + 1, leaf.ndim))
        # A particle without weight may hold NaN.
        return jnp.sum(weights * jnp.where(weights > 0, leaf, 0), axis) / jnp.sum(weights, axis)

    @property
    def mean(self) -> PyTree:
        return jax.tree.map(lambda leaf: self._average(as_float(leaf)), self.values)

    @property
    def variance(self) -> PyTree:
        def spread(leaf: Array, mean: Array) -> Array:
            gaps = as_float(leaf) - jnp.expand_dims(mean, self.log_weights.ndim - 1)
            square = self._average(gaps**2)
            # Take out the mean's own rounding, so that equal values have no variance at all.
            variance = square - self._average(gaps) ** 2
            return jnp.where(variance < _ROUNDING_SHARE * square, 0, variance)

        return jax.tree.map(spread, self.values, self.mean)

    @property
    def sd(self) -> PyTree:
        return jax.tree.map(jnp.sqrt, self.variance)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return take(self.values, jax.random.categorical(key, self.log_weights))

    def draws(self, key: PRNGKeyArray, count: int) -> PyTree:
        """`count` equally weighted states, by systematic resampling."""
        return take(self.values, resample_indices(key, self.log_weights, count))


def _batched_like(other: PyTree, value: PyTree) -> PyTree:
    """`value`. Under `vmap`, JAX needs a result to be batched wherever its custom derivative is."""
    return select(False, other, value)


@jax.custom_jvp
def score(log_probability: Array) -> Array:
    """Zero, with the derivative of its argument: how a discrete choice passes on its gradient."""
    return _batched_like(log_probability, jnp.zeros_like(log_probability))


score.defjvp(lambda primals, tangents: (score(*primals), tangents[0]))


def initial_particles(key: PRNGKeyArray, model: Model, count: int) -> Particles:
    """`count` equally weighted draws from the model's initial distribution."""
    keys = jax.random.split(key, check_count("count", count))
    values, scores = jax.vmap(lambda k: draw_with_score(k, model.initial))(keys)
    return Particles(values, score(scores) - math.log(count))


@jax.custom_jvp
def with_derivative_of(carrier: PyTree, value: PyTree) -> PyTree:
    """`value`, with the derivative of `carrier`, which is dead code unless it is differentiated."""
    return _batched_like(carrier, value)


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[0]))


@jax.custom_jvp
def _held_if_weighted(log_weights: Array, drawn: PyTree, held: PyTree) -> PyTree:
    """`drawn`, with the derivative of `held` if the weights have a derivative."""
    return _batched_like(held, drawn)


def _held_if_weighted_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return _held_if_weighted(*primals), tangents[1 if isinstance(tangents[0], SymbolicZero) else 2]


_held_if_weighted.defjvp(_held_if_weighted_jvp, symbolic_zeros=True)


def hold_draws(
    keys: PRNGKeyArray, distribution_at: Callable, previous: Particles, values: PyTree
) -> tuple[PyTree, Float[Array, " n"]]:
    """`values`, drawn with these keys, and terms of zero for the log weights, to differentiate by Fisher."""
    cloud = jax.lax.stop_gradient(previous)
    spread = jax.tree.map(lambda x: Particles(x, cloud.log_weights).sd if is_float(x) else x[0], cloud.values)

    def hold(key: PRNGKeyArray, state: PyTree, value: PyTree) -> tuple[PyTree, Array]:
        carrier, own = hold_draw(key, distribution_at(state), value, spread)
        return check_like("a sample of transition", carrier, value), own

    carriers, scores = jax.vmap(hold)(keys, previous.values, values)
    scores -= jnp.sum(cloud.weights * scores)  # That is only noise: its derivative has a mean of zero.
    return with_derivative_of(carriers, values), score(scores.astype(cloud.log_weights.dtype))


def predict(
    key: PRNGKeyArray, model: Model, particles: Particles, input: PyTree = None, *, hold: bool | None = None
) -> Particles:
    """Move every particle by one draw from the transition. Weights are kept.

    `hold` changes only gradients. If true, they pass through the weights, by the transition's density, and
    stay bounded on chaotic dynamics; if false, through the draws. By default they pass through the weights
    if those already have a gradient, as in a particle filter.
    """

    def advance(key: PRNGKeyArray, state: PyTree) -> tuple[PyTree, Array, Normal | None]:
        distribution = transition(model, state, input)
        value, own = draw_with_score(key, distribution)
        value = check_like("a sample of transition", value, state)
        return value, own, distribution if isinstance(distribution, Normal) else None

    keys = jax.random.split(key, particles.log_weights.shape[0])
    values, scores, normals = jax.vmap(advance)(keys, particles.values)
    if normals is not None:
        # A batch of normals is one normal, and needs no key per particle. The draws above are dead code.
        values = check_like("a sample of transition", normals.sample(key), particles.values)
    drawn = values, score(scores.astype(particles.log_weights.dtype))
    if hold is None or hold:
        held = hold_draws(keys, lambda state: transition(model, state, input), particles, values)
        drawn = held if hold else _held_if_weighted(particles.log_weights, drawn, held)
    stale = particles._stage == _Stage.WEIGHED.value
    ancestors = jnp.where(stale, jnp.arange(len(keys), dtype=particles.ancestors.dtype), particles.ancestors)
    return Particles(drawn[0], particles.log_weights + drawn[1], ancestors, _stage=_Stage.PREDICTED)


def add_log_weights(particles: Particles, increments: Float[Array, " n"]) -> tuple[Particles, Info]:
    """Multiply the weights by `exp(increments)` and normalise them.

    NaN counts as impossible, and so does +∞, which sets `info.infinite`. If no weight would remain, the old
    weights stay and `info.failed` is set.
    """
    log_weights = particles.log_weights + increments
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    top = jax.lax.stop_gradient(jnp.max(log_weights))
    failed = top == -jnp.inf
    # The shift comes first: next to a large log likelihood, float32 would lose the normaliser.
    shifted = jnp.where(failed, particles.log_weights, log_weights - top)
    log_total = jnp.log(jnp.sum(jnp.exp(shifted)))
    stage = jnp.where(particles._stage == _Stage.PREDICTED.value, _Stage.WEIGHED.value, particles._stage)
    particles = Particles(particles.values, shifted - log_total, particles.ancestors, _stage=stage)
    infinite = jnp.any(increments == jnp.inf)
    return particles, Info(log_evidence=top + log_total, failed=failed, ess=particles.ess, infinite=infinite)


def reweight(
    model: Model, particles: Particles, observation: PyTree, input: PyTree = None
) -> tuple[Particles, Info]:
    """Weight the particles by the likelihood. The info holds the log evidence and effective sample size."""
    return add_log_weights(
        particles,
        map_states(model, likelihood(model, observation, input, keep_infinite=True), particles.values),
    )


def resample(
    key: PRNGKeyArray, particles: Particles, count: int | None = None, method: str = "systematic"
) -> Particles:
    """Equally weighted particles of the same distribution; see `resample_indices`.

    The new weights carry the old ones' gradients (Ścibior and Wood, 2021), which makes the gradient of the
    log evidence consistent without changing any value.
    """
    chosen = offspring(particles, resample_indices(key, particles.log_weights, count, method))
    again = particles._stage[0] == _Stage.RESAMPLED.value
    ancestors = jnp.where(again, take(particles.ancestors, chosen.ancestors), chosen.ancestors)
    return Particles(chosen.values, chosen.log_weights, ancestors, _stage=_Stage.RESAMPLED)


def offspring(particles: Particles, ancestors: Int[Array, " count"]) -> Particles:
    """Equally weighted copies of these particles, which were chosen in proportion to their weights."""
    scores = score(take(particles.log_weights, ancestors))
    log_weights = scores - jnp.mean(scores) - math.log(ancestors.shape[0])
    return Particles(take(particles.values, ancestors), log_weights, ancestors)


def resample_if_needed(
    key: PRNGKeyArray, particles: Particles, threshold: Array, method: str
) -> tuple[Particles, Array]:
    """Resample when the effective sample size is below `threshold` times the count."""
    needed = (particles.ess < threshold * particles.log_weights.shape[0]) | (threshold >= 1)
    kept = Particles(particles.values, particles.log_weights)
    chosen = jax.lax.cond(
        needed, lambda: offspring(kept, resample_indices(key, kept.log_weights, method=method)), lambda: kept
    )
    return chosen, needed
