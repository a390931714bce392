"""A distribution as a function of a vector of noise that has a density on all of R^m.

The noise of a location-scale distribution is (state − location) / scale. That of any other is its free
coordinates, from `unconstrain`. A part that is known exactly has none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack.inference._tree import flatten, unflatten
from jaxtrack.inference.distributions._angles import is_circular
from jaxtrack.inference.distributions._basic import (
    HALF_LOG_2PI,
    Delta,
    Joint,
    WrappedNormal,
    constrain,
    log_prob,
    unconstrain,
    wrap_angle,
)
from jaxtrack.inference.distributions._numpyro import independent_parts
from jaxtrack.inference.distributions._standardise import Affine, affine_form
from jaxtrack.inference.distributions._transitions import Shifted


class Driven(NamedTuple):
    """The state that some noise gives, the noise's normalised log density, and the log of its scale."""

    state: PyTree
    log_density: Float[Array, ""]
    log_scale: Float[Array, ""]


def _form(distribution: Any) -> Affine | None:
    """An angle's scale is its spread, up to a radian."""
    if isinstance(distribution, WrappedNormal):
        return Affine(distribution.mean, jnp.minimum(distribution.sd, 1).ravel())
    if is_circular(distribution):
        parts, zero = independent_parts(distribution), jnp.zeros(distribution.shape())
        return Affine(zero + parts.loc, (zero + jnp.maximum(parts.concentration, 1) ** -0.5).ravel())
    return affine_form(distribution)


def _with_parts(distribution: Joint, state: PyTree) -> list[tuple[Any, PyTree]]:
    parts, structure = distribution._parts_in_order()
    return list(zip(parts, structure.flatten_up_to(state), strict=True))


def noise_of(distribution: Any, state: PyTree) -> Float[Array, " m"]:
    """The inverse of `drive`. What is known exactly is not read."""
    if type(distribution) is Joint:
        return jnp.concatenate([noise_of(*pair) for pair in _with_parts(distribution, state)])
    if type(distribution) is Shifted:
        return noise_of(distribution.head, state[0])
    if (form := _form(distribution)) is None:
        return flatten(unconstrain(distribution, state))
    if is_circular(distribution):
        return wrap_angle(flatten(state) - flatten(form.location)) / form.scale
    return jnp.where(form.pivots == 0, 0, form.backward(flatten(state)))


def drive(distribution: Any, noise: Float[Array, " m"], like: PyTree) -> Driven:
    """What this noise gives. `like` is any state."""
    if type(distribution) is Joint:
        pairs = _with_parts(distribution, like)
        pieces = jnp.split(noise, np.cumsum([len(noise_of(*pair)) for pair in pairs])[:-1])
        states, densities, scales = zip(
            *(drive(part, piece, own) for (part, own), piece in zip(pairs, pieces, strict=True)), strict=True
        )
        state, zero = distribution._parts_in_order()[1].unflatten(states), jnp.zeros(())
        return Driven(state, sum(densities, zero), sum(scales, zero))
    if type(distribution) is Shifted:
        head = drive(distribution.head, noise, like[0])
        return head._replace(state=distribution.constrain(head.state)[0])
    if (form := _form(distribution)) is None:
        state, log_jacobian = constrain(distribution, unflatten(noise, unconstrain(distribution, like)))
        value = log_prob(distribution, state) + log_jacobian if len(noise) else jnp.zeros(())
        return Driven(state, value, jnp.zeros(()))
    state = unflatten(form.forward(noise), form.location)
    log_scale = jnp.sum(jnp.log(jnp.where(form.pivots == 0, 1, form.pivots)))
    if is_circular(distribution):
        state = form.location + wrap_angle(state - form.location)
        value = log_prob(distribution, wrap_angle(state)) + log_scale
    elif form.unit is None:
        value = -0.5 * jnp.sum(noise**2) - len(noise) * HALF_LOG_2PI
    else:
        value = log_prob(form.unit, noise.reshape(form.unit.shape()))
    return Driven(state, value, log_scale)


def is_standardised(distribution: Any, like: PyTree) -> Bool[np.ndarray, " m"]:
    """Which entries of the noise peak at zero, with a spread near one."""
    if type(distribution) is Joint:
        return np.concatenate([is_standardised(*pair) for pair in _with_parts(distribution, like)])
    standard = type(distribution) is Shifted or _form(distribution) is not None
    return np.full(len(noise_of(distribution, like)), standard)


def is_normal(distribution: Any, like: PyTree) -> bool:
    """Whether all the noise is standard normal."""
    if type(distribution) is Joint:
        return all(is_normal(*pair) for pair in _with_parts(distribution, like))
    form = affine_form(distribution)
    return type(distribution) in (Shifted, Delta) or (form is not None and form.unit is None)


def is_angle(distribution: Any, like: PyTree) -> Bool[np.ndarray, " d"]:
    """Which entries of the state are angles. Unlike `angles_of`, it needs no mean."""
    if type(distribution) is Joint:
        return np.concatenate([is_angle(*pair) for pair in _with_parts(distribution, like)])
    return np.full(sum(leaf.size for leaf in jax.tree.leaves(like)), is_circular(distribution))
