"""The prediction as a density on flat vectors, with the ancestor as a discrete variable.

The previous posterior is a mixture of equally weighted components: points, or normals that share one
covariance. A chain holds one component's index, its ancestor, and a position made of two parts: where the
previous state lies within that component (nothing, for points), and the new state's free coordinates. The
density of that pair costs one transition, where the mixture's own would cost one per component.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import check_like
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._tree import flatten, length, matmul, take, unflatten
from jaxtrack.inference.distributions import _random as _random
from jaxtrack.inference.distributions._basic import constrain, log_prob, unconstrain


class Label(eqx.Module):
    """What gradient moves leave alone: the ancestor, and any integer leaves in `free`."""

    ancestor: Int[Array, ""]
    free: PyTree


class Prediction(eqx.Module):
    """The initial distribution if `centres` is None; otherwise the transition applied to the mixture."""

    model: Model
    input: PyTree = None
    centres: PyTree = None
    spread: Float[Array, "d d"] | None = None
    summed: bool = eqx.field(static=True, default=False)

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
            previous = unflatten(flatten(previous) + matmul(self.spread, offset), previous)
        return transition(self.model, previous, self.input)

    def locate(self, state: PyTree, ancestor: Array) -> tuple[Float[Array, " k"], Label]:
        """The position of a given state, when the components are points."""
        free = unconstrain(self._given(ancestor, jnp.zeros(0)), state)
        return flatten(free), Label(ancestor, free)

    def noise_variance(self, key: PRNGKeyArray) -> Float[Array, " k"]:
        """The variance of a position given its ancestor, from pairs of draws."""
        ancestors = jnp.linspace(0, self.components - 1, 64).astype(jnp.int32).repeat(2)
        positions, _ = jax.vmap(self.draw)(jax.random.split(key, 128), ancestors)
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

    def log_density(self, position: Float[Array, " k"], label: Label) -> tuple[Float[Array, ""], PyTree]:
        """The log density of a position, and the state that it stands for."""
        offset, free = position[: self.offset_size], position[self.offset_size :]
        distribution = self._given(label.ancestor, offset)
        state, log_jacobian = constrain(distribution, unflatten(free, label.free))
        if self.summed:
            terms = jax.vmap(lambda j: log_prob(self._given(j, offset), state))(jnp.arange(self.components))
            value = logsumexp(terms)
        else:
            value = log_prob(distribution, state)
        return value + log_jacobian - 0.5 * jnp.sum(offset**2), state

    def state(self, position: Float[Array, " k"], label: Label) -> PyTree:
        return self.log_density(position, label)[1]
