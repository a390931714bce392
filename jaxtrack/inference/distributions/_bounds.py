"""The interval in which each component of a state lies, and coordinates that stretch it over the line."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtrack.inference._tree import flatten, is_float
from jaxtrack.inference.distributions._basic import Delta, Joint, WrappedNormal, constrain
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal
from jaxtrack.inference.distributions._numpyro import has_real_support, is_numpyro
from jaxtrack.inference.distributions._transitions import Shifted

_NEAREST = 1e-35  # to a bound, so that the logarithm of the gap is finite in float32
_IRRELEVANT_SDS = 30.0  # A bound this far from every sample would only cost digits.


class Bounds(eqx.Module):
    """Limits of the floating components of a state, flattened in order. They may be infinite."""

    low: Float[Array, " d"]
    high: Float[Array, " d"]

    @classmethod
    def none(cls, like: Float[Array, " d"]) -> "Bounds":
        return cls(jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf))

    def _finite(self) -> tuple[Array, Array, Array, Array]:
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return below, above, jnp.where(below, self.low, 0), jnp.where(above, self.high, 0)

    def unconstrain(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """A logit between two bounds, a logarithm beside one, and otherwise the value itself."""
        below, above, low, high = self._finite()

        def log_gap(exists: Array, gap: Array, bound: Array) -> Array:
            nearest = _NEAREST + jnp.finfo(x.dtype).eps / 2 * jnp.abs(bound)
            return jnp.log(jnp.where(exists, jnp.maximum(gap, nearest), 1))

        free = log_gap(below, x - low, low) - log_gap(above, high - x, high)
        return jnp.where(below | above, free, x)

    def constrain(self, free: Float[Array, " d"]) -> Float[Array, " d"]:
        below, above, low, high = self._finite()
        gap = jnp.exp(jnp.where(below ^ above, jnp.where(below, free, -free), 0))
        beside = jnp.where(below, low + gap, jnp.where(above, high - gap, free))
        return jnp.where(below & above, low + (high - low) * jax.nn.sigmoid(free), beside)

    def log_slope(self, free: Float[Array, " d"]) -> Float[Array, " d"]:
        """The logarithm of the derivative of `constrain`."""
        return jnp.log(jax.jvp(self.constrain, (free,), (jnp.ones_like(free),))[1])


def may_be_bounded(distribution: Any) -> bool:
    """False if its type alone shows that it sets no limits."""
    if isinstance(distribution, Joint):
        return any(map(may_be_bounded, distribution._parts_in_order()[0]))
    if is_numpyro(distribution):
        return not (distribution.support.is_discrete or has_real_support(distribution))
    unbounded = Normal | MultivariateNormal | WrappedNormal | Delta | Shifted
    return hasattr(distribution, "constrain") and not isinstance(distribution, unbounded)


def extremes(distribution: Any, free: PyTree) -> Float[Array, "2 d"]:
    """The states at which all the free coordinates, shaped like `free`, are −∞ and +∞."""

    def state_at(end: Array) -> Array:
        ends = jax.tree.map(lambda leaf: jnp.full_like(leaf, end) if is_float(leaf) else leaf, free)
        return flatten(constrain(distribution, ends)[0])

    return jax.vmap(state_at)(jnp.array([-jnp.inf, jnp.inf]))


def find_bounds(ends: Float[Array, "k 2 d"], states: Float[Array, "n d"], earlier: Bounds | None) -> Bounds:
    """The limits that the `extremes` of several transitions agree on, and that the states keep to.

    A component that is only copied, such as a static parameter, keeps its `earlier` limits.
    """
    earlier = earlier or Bounds.none(states[0])
    copied = jnp.all(ends[:, 0] == ends[:, 1], axis=0) & jnp.any(ends != ends[:1], axis=(0, 1))
    reach = _IRRELEVANT_SDS * states.std(axis=0)

    def lower(candidates: Array, before: Array, least: Array) -> Array:
        agreed = jnp.where(jnp.all(candidates == candidates[:1], axis=0), candidates[0], -jnp.inf)
        bound = jnp.where(copied, before, agreed)
        return jnp.where((bound <= least) & (least - bound < reach), bound, -jnp.inf)

    return Bounds(
        lower(ends.min(axis=1), earlier.low, states.min(axis=0)),
        -lower(-ends.max(axis=1), -earlier.high, -states.max(axis=0)),
    )
