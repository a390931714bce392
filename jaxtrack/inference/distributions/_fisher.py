"""Fisher's identity: hold a draw where it fell, and pass its gradient through its log density.

The derivative of a draw is multiplied by the dynamics' at each later step, so it explodes on chaotic ones.
That of a held draw is zero. But a part with no noise has no density, and one with very little has a score of
enormous variance; such parts keep their own derivative. Any such split is unbiased if it does not depend on
the draw itself.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.dependence import depends_on_argument
from jaxtrack._numerics.linalg import solve_triangular
from jaxtrack.inference._tree import flatten, is_float, matmul, select, unflatten
from jaxtrack.inference.distributions._basic import (
    Beta,
    Delta,
    Joint,
    constrain,
    has_log_prob,
    log_prob,
    unconstrain,
)
from jaxtrack.inference.distributions._gradients import draw_from_mixture, score_choice
from jaxtrack.inference.distributions._mixture import Mixture
from jaxtrack.inference.distributions._numpyro import is_numpyro
from jaxtrack.inference.distributions._standardise import _FEWEST_ROUNDING_STEPS, Affine, affine_form
from jaxtrack.inference.distributions._transitions import Shifted

# Of the particles' sd. The score of less noise than this has over 10,000 times the variance of the cloud's.
_LEAST_NOISE = 0.01
# In gaps between two draws. A support's edge is missed only if they fall within 1e-4 of its width.
_FAR = 1e4
_PROBE_STREAM = 2**31 - 1  # folded into a key; `sample` is unlikely to use the same

Scored = tuple[PyTree, Float[Array, ""]]


def _hold_affine(affine: Affine, value: PyTree, spread: PyTree) -> Scored:
    x, location, pivots = flatten(value), flatten(affine.location), affine.pivots
    resolved = pivots > _FEWEST_ROUNDING_STEPS * jnp.finfo(x.dtype).eps * jnp.abs(location)
    held, fixed = resolved & (pivots > _LEAST_NOISE * flatten(spread)), stop_gradient(x)
    if affine.scale.ndim == 1:
        unit = jnp.where(held, fixed - location, 0) / jnp.where(held, affine.scale, 1)
    else:
        # The unit normals must be recoverable wherever one of them also feeds another entry.
        identity = jnp.eye(len(x), dtype=x.dtype)
        held &= jnp.all((affine.scale == 0) | (identity > 0) | (jnp.tri(len(x), dtype=bool) & resolved[None]))
        # This is zero. Its derivative is the change in the unit normals that keeps the held entries still.
        shift = solve_triangular(
            jnp.where(held[:, None], affine.scale, identity), jnp.where(held, fixed - x, 0)
        )
        unit = jnp.where(held, stop_gradient(affine.backward(x)) + shift, 0)
        x = x + matmul(affine.scale, shift)
    terms = -(unit**2) / 2 if affine.unit is None else affine.unit.log_prob(unit.reshape(affine.unit.shape()))
    score = jnp.sum(jnp.where(held, terms.ravel() - jnp.log(jnp.where(held, pivots, 1)), 0))
    return unflatten(jnp.where(held, fixed, x), value), score


def _hold_beta(beta: Beta, value: Array, spread: Array) -> Scored:
    """Its place between the limits is held, since they may move."""
    width, limits = beta.high - beta.low, jnp.finfo(value.dtype)
    held = beta.variance > (_LEAST_NOISE * spread) ** 2
    place = stop_gradient(jnp.clip((value - beta.low) / width, limits.tiny, 1 - limits.eps))
    shapes = (jnp.where(held, shape, stop_gradient(shape)) for shape in (beta.a, beta.b))
    return jnp.where(held, beta.low + width * place, value), Beta(*shapes).log_prob(place)


def _only_if(wanted: Bool[Array, ""], function: Callable, x: Array) -> Float[Array, ""]:
    """`function(x)`, whose gradient, even if it is NaN, reaches what it reads only where it is `wanted`."""
    program = jax.make_jaxpr(function)(x)
    read = [
        jnp.where(wanted, c, stop_gradient(c)) if jnp.issubdtype(c.dtype, jnp.floating) else c
        for c in program.consts
    ]
    return jax.core.eval_jaxpr(program.jaxpr, read, x)[0]


def _hold_any(key: PRNGKeyArray, distribution: Any, value: PyTree, spread: PyTree) -> Scored:
    """Held in free coordinates, if two other draws show that `log_prob` is a density on all of those.

    It is not if an entry has no noise, if `log_prob` ignores one, or if the support has an edge.
    """

    def draw(key: PRNGKeyArray) -> PyTree:
        return unconstrain(distribution, distribution.sample(key))

    leaves, structure = jax.tree.flatten(unconstrain(distribution, value))
    noisy = [
        i
        for i, leaf in enumerate(leaves)
        if is_float(leaf) and depends_on_argument(lambda k, i=i: jax.tree.leaves(draw(k))[i], key)
    ]
    if not noisy:
        return value, jnp.zeros(())

    def state_at(vector: Array, leaves: list) -> Scored:
        moved = dict(zip(noisy, unflatten(vector, [leaves[i] for i in noisy]), strict=True))
        return constrain(
            distribution, jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
        )

    def density(vector: Array, leaves: list = leaves) -> Array:
        state, log_jacobian = state_at(vector, leaves)
        return log_prob(distribution, state) + log_jacobian

    draws = stop_gradient(
        jax.vmap(distribution.sample)(jax.random.split(jax.random.fold_in(key, _PROBE_STREAM)))
    )
    others = jax.tree.leaves(jax.vmap(lambda x: unconstrain(distribution, x))(draws))
    (first, second), example = jax.vmap(flatten)([others[i] for i in noisy]), [x[0] for x in others]
    slope = jax.grad(density)(first, example)
    held = jnp.all((first != second) & (jnp.abs(slope) > 0))
    # A tenth, since one gap is a rough measure of the noise.
    held &= jnp.any(
        jnp.abs(jnp.diff(jax.vmap(flatten)(draws), axis=0)[0]) > _LEAST_NOISE / 10 * flatten(spread)
    )
    if not (hasattr(distribution, "constrain") or is_numpyro(distribution)):
        far = jnp.stack([first + _FAR * (second - first), first - _FAR * (second - first)])
        held &= jnp.all(jnp.isfinite(jax.vmap(lambda x: density(x, example))(far)))
    fixed = stop_gradient(flatten([leaves[i] for i in noisy]))
    return select(held, state_at(fixed, leaves)[0], value), _only_if(held, density, fixed)


def hold_draw(key: PRNGKeyArray, distribution: Any, value: PyTree, spread: PyTree) -> Scored:
    """Like `draw_with_score`, for a `value` that was drawn with this key. Only their derivatives matter.

    `spread` is the sd of the particles, beside which some noise may be negligible.
    """
    if type(distribution) is Delta:
        return value, jnp.zeros(())
    if type(distribution) is Joint:
        parts, structure = distribution._parts_in_order()
        keys, rows = jax.random.split(key, len(parts)), map(structure.flatten_up_to, (value, spread))
        values, scores = zip(*map(hold_draw, keys, parts, *rows), strict=True)
        return structure.unflatten(values), sum(scores, jnp.zeros(()))
    if type(distribution) is Mixture:
        return draw_from_mixture(
            key, distribution, lambda k, part: hold_draw(k, part, part.sample(k), spread)
        )
    if type(distribution) is Shifted:
        head, score = hold_draw(key, distribution.head, value[0], spread[0])
        return distribution.constrain(head)[0], score
    if type(distribution) is Beta:
        return _hold_beta(distribution, value, spread)
    if (affine := affine_form(distribution)) is not None:
        return _hold_affine(affine, value, spread)
    if (scored := score_choice(key, distribution, value)) is not None:
        return scored
    if has_log_prob(distribution):
        # The filter itself never calls `log_prob`, so one that is a stub or has no derivative is no error.
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return _hold_any(key, distribution, value, spread)
    return value, jnp.zeros(())
