"""Two sets of free coordinates for a distribution with a location and a scale.

*Centred* coordinates are the state itself. They suit sharp observations, and let a chain change its ancestor
without changing its state. But a density of (state − location) / scale is mostly rounding when the scale is
tiny beside the location, as under a diffuse prior or far from the origin. *Standardised* coordinates are that
ratio, from which the state follows, so no digits cancel. Other distributions have one set, from `constrain`.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.linalg import solve_triangular
from jaxtrack._numerics.xla import stored
from jaxtrack.inference._tree import flatten, matmul, unflatten
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._basic import Joint, constrain, log_prob, unconstrain
from jaxtrack.inference.distributions._gradients import draw_with_score
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal
from jaxtrack.inference.distributions._numpyro import correlated_root, independent_parts, is_numpyro
from jaxtrack.inference.distributions._transitions import Shifted

# A scale of fewer rounding steps of its location than this leaves centred gradients under three digits.
_FEWEST_ROUNDING_STEPS = 1000
_LOCATION_SCALE = ("Normal", "StudentT", "Laplace", "Cauchy", "Logistic", "Gumbel")


class Affine(NamedTuple):
    """state = location + scale × unit, where `scale` is a vector or a lower-triangular matrix."""

    location: PyTree
    scale: Array
    unit: Any = None  # A standard normal, if None.

    @property
    def pivots(self) -> Float[Array, " d"]:
        return jnp.abs(self.scale if self.scale.ndim == 1 else jnp.diag(self.scale))

    def forward(self, unit: Float[Array, " d"]) -> Float[Array, " d"]:
        unit = jnp.where(self.pivots == 0, 0, unit)
        return flatten(self.location) + (
            self.scale * unit if self.scale.ndim == 1 else matmul(self.scale, unit)
        )

    def backward(self, state: Float[Array, " d"]) -> Float[Array, " d"]:
        gap, exact = state - flatten(self.location), (self.pivots == 0).astype(self.scale.dtype)
        if self.scale.ndim == 1:
            return gap / (self.scale + exact)
        return solve_triangular(self.scale + jnp.diag(exact), gap)


def affine_form(distribution: Any) -> Affine | None:
    if type(distribution) is Normal:
        return Affine(distribution.mean, flatten(distribution.sd))
    if type(distribution) is MultivariateNormal:
        return Affine(distribution.mean, distribution.cholesky)
    parts = independent_parts(distribution)
    if is_numpyro(parts, "MultivariateNormal"):
        return Affine(
            jnp.asarray(distribution.mean, float), jnp.asarray(correlated_root(distribution), float)
        )
    if is_numpyro(parts) and type(parts).__name__ in _LOCATION_SCALE:
        shape, unit = distribution.shape(), copy.copy(parts)
        location, scale = (jnp.broadcast_to(jnp.asarray(x, float), shape) for x in (parts.loc, parts.scale))
        unit.loc, unit.scale = jnp.zeros(jnp.shape(parts.loc)), jnp.ones(jnp.shape(parts.scale))
        return Affine(location, scale.ravel(), unit.expand(shape))
    return None


class FreeDraw(NamedTuple):
    """One draw, in both sets of coordinates, and whether rounding would spoil the centred ones."""

    state: PyTree
    centred: PyTree
    standardised: PyTree
    coarse: Bool[Array, ""]


def draw_free(key: PRNGKeyArray, distribution: Any) -> FreeDraw:
    if type(distribution) is Joint:
        parts, structure = distribution._parts_in_order()
        draws = map(draw_free, jax.random.split(key, len(parts)), parts)
        states, centred, standardised, coarse = map(list, zip(*draws, strict=True))
        return FreeDraw(structure.unflatten(states), centred, standardised, jnp.any(jnp.stack(coarse)))
    if type(distribution) is Shifted:
        head = draw_free(key, distribution.head)
        return head._replace(state=distribution.constrain(head.state)[0])
    if (affine := affine_form(distribution)) is None:
        state = jax.tree.map(jnp.asarray, distribution.sample(key))
        free = unconstrain(distribution, state)
        return FreeDraw(state, free, free, jnp.array(False))
    pivots = affine.pivots
    unit = stored(_random.normal(key, pivots)) if affine.unit is None else affine.unit.sample(key).ravel()
    vector = affine.forward(unit)
    least = _FEWEST_ROUNDING_STEPS * jnp.finfo(vector.dtype).eps * jnp.abs(flatten(affine.location))
    forms = (unflatten(x, affine.location) for x in (vector, jnp.where(pivots == 0, unit, vector), unit))
    return FreeDraw(next(forms), next(forms), next(forms), jnp.any((pivots > 0) & (pivots < least)))


def free_log_density(
    distribution: Any, free: PyTree, standardised: Bool[Array, ""]
) -> tuple[Float[Array, ""], PyTree]:
    """The log density of free coordinates, up to a constant, and the state that they stand for."""
    if type(distribution) is Joint:
        parts, structure = distribution._parts_in_order()
        pairs = [free_log_density(part, x, standardised) for part, x in zip(parts, free, strict=True)]
        return sum((pair[0] for pair in pairs), jnp.zeros(())), structure.unflatten(pair[1] for pair in pairs)
    if type(distribution) is Shifted:
        value, head = free_log_density(distribution.head, free, standardised)
        return value, distribution.constrain(head)[0]
    if (affine := affine_form(distribution)) is None:
        state, log_jacobian = constrain(distribution, free)
        return log_prob(distribution, state) + log_jacobian, state
    vector, is_unit = flatten(free), standardised | (affine.pivots == 0)
    unit = jnp.where(is_unit, vector, affine.backward(vector))
    if affine.unit is None:
        value = -0.5 * jnp.sum(unit**2)
    else:
        value = log_prob(affine.unit, unit.reshape(affine.unit.shape()))
    value -= jnp.sum(jnp.log(jnp.where(is_unit, 1, affine.pivots)))
    return value, unflatten(jnp.where(is_unit, affine.forward(unit), vector), free)


def draw_from_uniforms(
    distribution: Any, uniforms: Float[Array, " d"], key: PRNGKeyArray
) -> tuple[PyTree, Float[Array, ""]]:
    """Like `draw_with_score`, by an inverse CDF where there is one. Each entry of the state has a uniform."""
    if hasattr(distribution, "from_uniforms"):
        return distribution.from_uniforms(uniforms), jnp.zeros(())
    if type(distribution) is Joint:
        parts, structure = distribution._parts_in_order()
        values: list[PyTree] = []
        scores = jnp.zeros(())
        for part, own_key in zip(parts, jax.random.split(key, len(parts)), strict=True):
            size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda p=part: p.sample(key))))
            value, score = draw_from_uniforms(part, uniforms[:size], own_key)
            values, scores, uniforms = [*values, value], scores + score, uniforms[size:]
        return structure.unflatten(values), scores
    if type(distribution) is Shifted:
        head, score = draw_from_uniforms(distribution.head, uniforms[: distribution.head.mean.size], key)
        return distribution.constrain(head)[0], score
    affine = affine_form(distribution)
    # NumPyro has no inverse CDF of its own for Student's t.
    if affine is None or is_numpyro(independent_parts(distribution), "StudentT"):
        return draw_with_score(key, distribution)
    if affine.unit is None:
        unit = _random.to_normal(uniforms)
    else:
        unit = independent_parts(affine.unit).icdf(uniforms.reshape(affine.unit.shape())).ravel()
    return unflatten(affine.forward(unit), affine.location), jnp.zeros(())
