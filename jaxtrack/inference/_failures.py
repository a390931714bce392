"""Why a step failed, found afterwards on the host, so that a run with no failure pays nothing for it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._filter import Filter
from jaxtrack.inference._health import Health, is_readable
from jaxtrack.inference._model import Model, likelihood, transition
from jaxtrack.inference._tree import compiled, flatten, is_float, same_structure

_MOST_INPUTS_TRIED = 8  # Each traces the transition.


def _check_input(model: Model, like: PyTree, input: PyTree, step: int) -> None:
    """Give the transition its input as known numbers. It cannot refuse them while they are traced."""
    if not step or any(is_float(leaf) and np.isnan(leaf).any() for leaf in jax.tree.leaves(input)):
        return  # Row 0 may drive no transition, and NaN is a gap in the data.
    try:
        jax.eval_shape(lambda state: transition(model, state, input).sample(jax.random.key(0)), like)
    except Exception as error:  # Any but a refusal comes of NumPy's arrays standing in for JAX's.
        if isinstance(error, InputError) and error.__cause__ is None:
            raise InputError(f"row {step} of inputs does not suit the transition: {error}") from None


@compiled
def _causes(model: Model, means: PyTree, data: tuple, differentiate: bool) -> tuple[Array, Array]:
    """At each mean, whether the log likelihood is +∞, and whether it is finite with a gradient of NaN."""

    def at(item: tuple) -> tuple[Array, Array]:
        function = likelihood(model, *item[1], keep_infinite=True)
        value, slope = jax.value_and_grad(function)(item[0]) if differentiate else (function(item[0]), ())
        return value == jnp.inf, jnp.isfinite(value) & jnp.any(jnp.isnan(flatten(slope)))

    return jax.lax.map(at, (means, data))


def with_failures_explained(health: Health, filter: Filter, means: PyTree, data: tuple) -> Health:
    """Flag a fault of the likelihood in place of the data's. An input that the transition refuses raises."""
    filter = getattr(filter, "_unsmoothed", filter)
    if not is_readable((health, means, data)) or not np.any(health.failed) or hasattr(filter, "inner_filter"):
        return health
    if not isinstance(model := getattr(filter, "model", None), Model):
        return health
    places, like = np.nonzero(health.failed), jax.eval_shape(lambda: model.initial.sample(jax.random.key(0)))
    is_state = same_structure(like, means) and all(
        is_float(a) and a.shape == b.shape[len(places) :]
        for a, b in zip(jax.tree.leaves(like), jax.tree.leaves(means), strict=True)
    )
    if data[1] is not None:
        for place in np.transpose(places)[:_MOST_INPUTS_TRIED]:
            row = jax.tree.map(lambda leaf, at=tuple(place): np.asarray(leaf)[at], data[1])
            _check_input(model, like, row, place[-1])
    if not is_state:
        return health
    means, data = jax.tree.map(lambda leaf: leaf[places], (means, data))
    infinite, nan_gradient = _causes(model, means, data, getattr(filter, "_fails_without_gradient", False))
    return dataclasses.replace(
        health,
        infinite=health.infinite.at[places].max(infinite),
        nan_gradient=health.nan_gradient.at[places].max(nan_gradient),
    )
