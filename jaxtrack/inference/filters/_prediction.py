"""The prediction as a density on flat vectors, with the ancestor as a discrete variable.

The previous posterior is a mixture of equally weighted components: points, or normals that share one
covariance. A chain holds one component's index, its ancestor, and a position made of two parts: where the
previous state lies within that component (nothing, for points), and the new state's free coordinates. The
density of that pair costs one transition, where the mixture's own would cost one per component.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import check_like
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._tree import flatten, length, matmul, select, take, unflatten
from jaxtrack.inference.distributions import _random as _random
from jaxtrack.inference.distributions._basic import constrain, log_prob, unconstrain
from jaxtrack.inference.distributions._bounds import Bounds, extremes, find_bounds, may_be_bounded
from jaxtrack.inference.distributions._standardise import draw_free, free_log_density
from jaxtrack.inference.filters._particles import Particles

_PROBED_CHAINS = 8  # whose transitions must agree on a bound
_NOISE_PAIRS = 64  # of draws, which give the process noise's sd to about 9%


class Label(eqx.Module):
    """What gradient moves leave alone: the ancestor, and any integer leaves in `free`."""

    ancestor: Int[Array, ""]
    free: PyTree


class Prediction(eqx.Module):
    """The initial distribution if `centres` is None; otherwise the transition applied to a mixture.

    Attributes:
        model: the state-space model.
        input: the step's input.
        centres: the mixture's equally weighted components, along the leading axis of every leaf.
        spread: a square root of the covariance that they share, or None if they are points.
        summed: whether the density sums over the components, or is that of a chain's own.
        bounds: if given, `centres` and `spread` are in its free coordinates.
        nodes: the previous posterior as weighted points, for a state of one number.
        standardised: whether positions hold the process noise in place of the state.
    """

    model: Model
    input: PyTree = None
    centres: PyTree = None
    spread: Float[Array, "d d"] | None = None
    summed: bool = eqx.field(static=True, default=False)
    bounds: Bounds | None = None
    nodes: Particles | None = None
    standardised: Bool[Array, ""] | None = None

    @property
    def components(self) -> int:
        return 1 if self.centres is None else length(self.centres)

    @property
    def offset_size(self) -> int:
        return 0 if self.spread is None else self.spread.shape[1]

    def _given(self, ancestor: Array, offset: Array) -> Any:
        if self.centres is None:
            return self.model.initial
        previous = take(self.centres, ancestor)
        if self.spread is not None:
            vector = flatten(previous) + matmul(self.spread, offset)
            previous = unflatten(vector if self.bounds is None else self.bounds.constrain(vector), previous)
        return transition(self.model, previous, self.input)

    def _may_be_bounded(self) -> bool:
        found = [may_be_bounded(self.model.initial)]
        jax.eval_shape(
            lambda: found.append(may_be_bounded(self._given(jnp.int32(0), jnp.zeros(self.offset_size))))
        )
        return any(found)

    def within(self, bounds: Bounds | None) -> "Prediction":
        """The prediction whose `spread` is in the free coordinates of these bounds."""
        if bounds is None or self.spread is None or not self._may_be_bounded():
            return self
        centres = jax.vmap(lambda x: unflatten(bounds.unconstrain(flatten(x)), x))(self.centres)
        return dataclasses.replace(self, centres=centres, bounds=bounds)

    def find_bounds(self, positions: Array, labels: Label, states: Float[Array, "n d"]) -> Bounds | None:
        """The limits of the new states, given some chains; or None if the model sets none."""
        if not self._may_be_bounded():
            return None

        def ends(position: Array, label: Label) -> Array:
            return extremes(self._given(label.ancestor, position[: self.offset_size]), label.free)

        few = jnp.linspace(0, len(positions) - 1, _PROBED_CHAINS).astype(jnp.int32)
        return find_bounds(jax.vmap(ends)(*take((positions, labels), few)), states, self.bounds)

    def locate(self, state: PyTree, ancestor: Array) -> tuple[Float[Array, " k"], Label]:
        """The position of a given state, when the components are points."""
        free = unconstrain(self._given(ancestor, jnp.zeros(0)), state)
        return flatten(free), Label(ancestor, free)

    def noise_variance(self, key: PRNGKeyArray) -> Float[Array, " k"]:
        """The variance of a position given its ancestor, from pairs of draws."""
        ancestors = jnp.linspace(0, self.components - 1, _NOISE_PAIRS).astype(jnp.int32).repeat(2)
        positions, _ = jax.vmap(self.draw)(jax.random.split(key, 2 * _NOISE_PAIRS), ancestors)
        gaps = positions[::2] - positions[1::2]
        return 0.5 * jnp.mean(gaps**2, axis=0, where=jnp.isfinite(gaps))

    def draw(self, key: PRNGKeyArray, ancestor: Array) -> tuple[Float[Array, " k"], Label]:
        offset_key, state_key = jax.random.split(key)
        offset = (
            jnp.zeros(0, jnp.float32) if self.spread is None else _random.normal(offset_key, self.spread[0])
        )
        distribution = self._given(ancestor, offset)
        state = jax.tree.map(jnp.asarray, distribution.sample(state_key))
        if self.centres is not None:
            state = check_like("a sample of transition", state, take(self.centres, 0))
        free = unconstrain(distribution, state)
        return jnp.concatenate([offset, flatten(free)]), Label(ancestor, free)

    def draw_many(self, key: PRNGKeyArray, ancestors: Array) -> tuple["Prediction", Array, Label, PyTree]:
        """The prediction in coordinates that rounding allows, and a position, label and state for each."""
        offset_key, key = _random.split(key)
        offsets = jnp.zeros((len(ancestors), self.offset_size), getattr(self.spread, "dtype", jnp.float32))
        offsets = _random.normal(offset_key, offsets) if self.offset_size else offsets
        draws = jax.vmap(lambda key, *given: draw_free(key, self._given(*given)))(
            _random.split(key, len(ancestors)), ancestors, offsets
        )
        states = draws.state
        if self.centres is not None:
            states = jax.vmap(lambda x: check_like("a sample of transition", x, take(self.centres, 0)))(
                states
            )
        standardised = jnp.any(draws.coarse) & (not self.summed)
        free = select(standardised, draws.standardised, draws.centred)
        positions = jnp.concatenate([offsets, jax.vmap(flatten)(free)], axis=1)
        return dataclasses.replace(self, standardised=standardised), positions, Label(ancestors, free), states

    def log_density(self, position: Float[Array, " k"], label: Label) -> tuple[Float[Array, ""], PyTree]:
        """The log density of a position, and the state that it stands for."""
        offset, free = position[: self.offset_size], position[self.offset_size :]
        distribution = self._given(label.ancestor, offset)
        if self.standardised is not None and not self.summed:
            value, state = free_log_density(distribution, unflatten(free, label.free), self.standardised)
            return value - 0.5 * jnp.sum(offset**2), state
        state, log_jacobian = constrain(distribution, unflatten(free, label.free))
        if self.summed:
            terms = jax.vmap(lambda j: log_prob(self._given(j, offset), state))(jnp.arange(self.components))
            value = logsumexp(terms)
        else:
            value = log_prob(distribution, state)
        return value + log_jacobian - 0.5 * jnp.sum(offset**2), state

    def state(self, position: Float[Array, " k"], label: Label) -> PyTree:
        return self.log_density(position, label)[1]
