"""Paths drawn backwards through saved normals: a Kalman filter's, or those of Rao-Blackwellised particles."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import triangularise
from jaxtrack.inference._health import Health
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._tree import compiled, concatenate, flatten, length, one_row, rows_of, take, unflatten
from jaxtrack.inference.distributions._angles import shortest
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.distributions._linearise import Taylor
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.filters._kalman import (
    GaussianFilter,
    backward_kernel,
    backward_kernels,
    predict_normal,
)
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters._rao_blackwellised import Pair
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.smoothing._paths import Paths
from jaxtrack.inference.smoothing._soundness import as_paths, check_ancestors

_CANDIDATES = 16  # for each step back of each path. Any number is valid; each costs a Kalman prediction.


@compiled
def draw_normal_paths(
    key: PRNGKeyArray,
    filter: GaussianFilter,
    history: MultivariateNormal,
    inputs: PyTree,
    health: Health | None,
    paths: int,
) -> Paths:
    """Forward filtering, backward sampling (Carter and Kohn, 1994; Frühwirth-Schnatter, 1994)."""

    def step(later: Float[Array, "paths d"], item: tuple) -> tuple[Array, PyTree]:
        key, kernel, mean = item
        noise = jax.random.normal(key, later.shape, later.dtype)
        offsets = kernel.shift[None] + later @ kernel.gain.T + noise @ kernel.root.T
        return offsets, jax.vmap(lambda offset: unflatten(flatten(mean) + offset, mean))(offsets)

    kernels = backward_kernels(filter, history, inputs)
    nothing = jnp.zeros_like(kernels.shift, shape=(paths, kernels.shift.shape[1]))
    items = jax.random.split(key, length(history)), kernels, history.mean
    return as_paths(jax.lax.scan(step, nothing, items, reverse=True)[1], health)


def holds_normals(history: Particles) -> bool:
    """Whether these are the particles of a Rao-Blackwellised filter."""
    return isinstance(history.values, tuple) and isinstance(history.values[-1], MultivariateNormal)


@compiled
def draw_pair_paths(
    key: PRNGKeyArray, model: Model, history: Particles, inputs: PyTree, health: Health | None, paths: int
) -> Paths:
    """Both parts of the state together, as in Fong, Godsill, Doucet and West (2002).

    To weigh every particle for every path would cost a factorisation each. So a path chooses between its own
    ancestor and a few others drawn by weight, which leaves the same distribution invariant (Bunch and
    Godsill, 2013).
    """
    if not isinstance(model.initial, Pair):
        raise InputError(
            "for a rao_blackwellised_filter, backward_simulation needs filter.model as its model"
        )

    def step(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        key, particles, parents, input = item
        candidate_key, key = jax.random.split(key)
        others = resample_indices(
            candidate_key, particles.log_weights, paths * (_CANDIDATES - 1), "multinomial"
        )
        candidates = jnp.hstack([parents[carry[0], None], others.reshape(paths, -1).astype(parents.dtype)])

        def back(key: PRNGKeyArray, candidates: Array, later: tuple) -> tuple[Array, tuple]:
            kalman = GaussianFilter(model.initial.conditional(later[0]), Taylor())

            def fit(sampled: PyTree, normal: MultivariateNormal) -> Array:
                mean, image, noise, angles = predict_normal(kalman, normal, input)
                gap = shortest(flatten(later[1]) - flatten(mean), angles)
                ahead = MultivariateNormal(flatten(mean), cholesky=triangularise(jnp.hstack([image, noise])))
                moved = transition(model, (sampled, normal.mean), input).sampled
                value = log_prob(moved, later[0]) + ahead.log_prob(ahead.mean + gap)
                return jnp.where(jnp.isnan(value), -jnp.inf, value)

            choice_key, key = jax.random.split(key)
            fits = jax.vmap(fit)(*take(particles.values, candidates))
            # If rounding makes even the ancestor impossible, the path keeps to it.
            chosen = candidates[jnp.where(fits[0] > -jnp.inf, jax.random.categorical(choice_key, fits), 0)]
            sampled, normal = take(particles.values, chosen)
            kernel, _ = backward_kernel(kalman, normal, later[1], input)
            mean = unflatten(flatten(normal.mean) + kernel.shift, normal.mean)
            return chosen, (sampled, MultivariateNormal(mean, cholesky=kernel.root).sample(key))

        earlier = jax.vmap(back)(jax.random.split(key, paths), candidates, carry[1])
        return earlier, earlier

    choice_key, draw_key, key = jax.random.split(key, 3)
    final = resample_indices(choice_key, history.log_weights[-1], paths).astype(history.ancestors.dtype)
    sampled, normals = take(rows_of(history.values, -1), final)
    last = final, (sampled, jax.vmap(MultivariateNormal.sample)(normals, jax.random.split(draw_key, paths)))
    keys = jax.random.split(key, length(history) - 1)
    items = keys, rows_of(history, slice(-1)), *rows_of((history.ancestors, inputs), slice(1, None))
    indices, values = concatenate([jax.lax.scan(step, last, items, reverse=True)[1], one_row(last)])
    merged = check_ancestors(indices, history.log_weights.shape[1], None, "use more particles")
    return as_paths(values, health, few_ancestors=merged)
