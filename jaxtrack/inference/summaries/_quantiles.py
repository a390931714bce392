"""Quantiles and credible bands of each component, from any filter, smoother or forecast."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_range
from jaxtrack.inference._filter import Filter
from jaxtrack.inference._run import Result
from jaxtrack.inference._tree import compiled, describe
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal
from jaxtrack.inference.filters._particles import Particles

_DRAWS = 4096  # from a distribution that is neither normal nor points: a 5% quantile is good to 0.04 sd


class Band(NamedTuple):
    """The ends and the median of a central credible interval, each in the structure of the state."""

    low: PyTree
    median: PyTree
    high: PyTree


def _of_points(points: Particles, levels: Float[Array, " levels"]) -> PyTree:
    """The least value at which the weights reach each level, so that a discrete state keeps its values."""
    if points.log_weights.ndim > 1:  # Stacked over time or sequences.
        return jax.vmap(_of_points, (0, None), 1)(points, levels)

    def column(values: Array) -> Array:
        values, weights = jax.lax.sort_key_val(values, points.weights)
        totals = jnp.cumsum(weights)
        places = jnp.searchsorted(totals, levels * totals[-1])
        return values[jnp.minimum(places, len(values) - 1)]

    def leaf(values: Array) -> Array:
        return jax.vmap(column, 1, 1)(values.reshape(len(values), -1)).reshape(len(levels), *values.shape[1:])

    return jax.tree.map(leaf, points.values)


@compiled
def _quantiles(source: Any, levels: Float[Array, " levels"], filter: Filter | None) -> PyTree:
    if isinstance(source, Result):

        def of_state(state: Any) -> PyTree:
            return _quantiles(state if filter is None else filter.posterior(state), levels, None)

        for _ in range(1 if source.health is None else source.health.failed.ndim):
            of_state = jax.vmap(of_state, out_axes=1)
        return of_state(source.saved)
    if isinstance(source, Normal | MultivariateNormal):
        return jax.vmap(lambda z: jax.tree.map(lambda m, s: m + z * s, source.mean, source.sd))(ndtri(levels))
    if isinstance(points := getattr(source, "points", source), Particles):
        return _of_points(points, levels)
    if not callable(getattr(source, "sample", None)):
        raise InputError(
            f"quantiles need a distribution, got {describe(source)}; with a result, give its filter as "
            f"filter="
        )
    return _of_points(Particles(jax.vmap(source.sample)(jax.random.split(jax.random.key(0), _DRAWS))), levels)


def quantiles(source: Any, levels: ArrayLike, *, filter: Filter | None = None) -> PyTree:
    """Quantiles of each component. The shape of `levels` leads every leaf.

    Args:
        source: a posterior, a smoother's answer, a part of a forecast, or the result of `run(...,
            save=True)`.
        levels: probabilities, strictly between zero and one.
        filter: the filter of a result, which is needed unless its state is itself the posterior.
    """
    if isinstance(source, Result) and source.saved is None:
        raise InputError("quantiles of a result need run(..., save=True)")
    if isinstance(source, Result) and filter is None and not _is_its_own_posterior(source):
        raise InputError("this filter's state is not its posterior; give the filter too, as filter=")
    levels = check_range("levels", levels, 0, 1)
    found = _quantiles(source, levels.ravel(), filter)
    return jax.tree.map(lambda leaf: leaf.reshape(levels.shape + leaf.shape[1:]), found)


def _is_its_own_posterior(result: Result) -> bool:
    if not hasattr(result.state, "sample"):
        return False
    mean = jax.eval_shape(lambda: result.state.mean)
    return bool(jax.tree.structure(mean) == jax.tree.structure(result.mean))  # type: ignore[operator]


def credible_band(source: Any, mass: float = 0.9, *, filter: Filter | None = None) -> Band:
    """The central interval that holds this share of each component. The rest is as in `quantiles`."""
    half = check_range("mass", mass, 0, 1) / 2
    if np.ndim(half):
        raise InputError(f"mass must be one number, got shape {half.shape}")
    found = quantiles(source, 0.5 + half * jnp.array([-1.0, 0.0, 1.0]), filter=filter)
    return Band(*(jax.tree.map(lambda leaf, row=row: leaf[row], found) for row in range(3)))
