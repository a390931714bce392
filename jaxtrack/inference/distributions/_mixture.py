"""A distribution that is one of several, by chance."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import triangularise
from jaxtrack.inference._checks import check_distribution, check_range, is_traced
from jaxtrack.inference._tree import as_float, describe, flatten, is_float, take, unflatten
from jaxtrack.inference.distributions._basic import (
    Categorical,
    Delta,
    Distribution,
    Joint,
    constrain,
    log_prob,
    unconstrain,
)
from jaxtrack.inference.distributions._bounds import Bounds, extremes, may_be_bounded
from jaxtrack.inference.distributions._counts import Counts
from jaxtrack.inference.distributions._linearise import root_of
from jaxtrack.inference.distributions._numpyro import is_numpyro

_MOST_EXPONENT = 80.0  # whose exponential float32 holds


def _shapes(distribution: Any) -> PyTree:
    return jax.eval_shape(lambda: distribution.sample(jax.random.key(0)))


def _is_discrete(part: Any) -> bool:
    """Whether its `log_prob` is a mass, and not a density."""
    if isinstance(part, Joint | Mixture):
        return all(map(_is_discrete, part.parts if isinstance(part, Mixture) else part._parts_in_order()[0]))
    if is_numpyro(part):
        return part.support.is_discrete
    return isinstance(part, Delta | Counts | Categorical) or not any(
        map(is_float, jax.tree.leaves(_shapes(part)))
    )


def _stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def chosen(options: Sequence[PyTree], index: Int[Array, ""]) -> PyTree:
    return take(_stack(options), index)


class Mixture(Distribution):
    """One of the `parts`, chosen in proportion to `weights`. A single choice serves all of a value's entries.

    The parts may be of different kinds, and must draw values of one shape. A `Delta` among continuous parts
    is a point mass; methods that follow a density's gradient refuse such a mixture.
    """

    weights: Float[Array, " k"]
    parts: tuple

    def __init__(self, weights: ArrayLike, parts: Sequence[Any]) -> None:
        if not isinstance(parts, list | tuple) or not parts:
            raise InputError(f"the parts of Mixture must be a list of distributions, got {describe(parts)}")
        self.parts = tuple(check_distribution("each part of Mixture", part) for part in parts)
        weights = check_range("the weights of Mixture", weights, 0, closed=True)
        if weights.shape != (len(parts),):
            raise InputError(
                f"Mixture needs one weight for each of its {len(parts)} parts, got {weights.shape}"
            )
        if not is_traced(total := jnp.sum(weights)):
            check_range("the sum of the weights of Mixture", total, 0)
        self.weights = weights / total
        shapes = [_shapes(part) for part in parts]
        if any(jax.tree.map(jnp.shape, one) != jax.tree.map(jnp.shape, shapes[0]) for one in shapes):
            raise InputError(f"the parts of Mixture must draw values of one shape, got {describe(shapes)}")

    def _average(self, trees: Sequence[PyTree]) -> PyTree:
        return jax.tree.map(lambda *xs: sum(self.weights[i] * as_float(x) for i, x in enumerate(xs)), *trees)

    def _gaps(self) -> list[PyTree]:
        return [jax.tree.map(lambda a, b: as_float(a) - b, part.mean, self.mean) for part in self.parts]

    @property
    def mean(self) -> PyTree:
        return self._average([part.mean for part in self.parts])

    @property
    def variance(self) -> PyTree:
        pairs = zip(self.parts, self._gaps(), strict=True)
        return self._average([jax.tree.map(lambda v, g: v + g**2, part.variance, gap) for part, gap in pairs])

    @property
    def cholesky(self) -> Float[Array, "d d"]:
        """Of the covariance, for the Gaussian filters: the gaps between the parts correlate the entries."""
        roots = jnp.where(self.weights > 0, jnp.sqrt(jnp.where(self.weights > 0, self.weights, 1)), 0)
        triples = zip(roots, self.parts, self._gaps(), strict=True)
        return triangularise(
            jnp.hstack([w * jnp.column_stack([root_of(p), flatten(g)]) for w, p, g in triples])
        )

    def _choose(self, key: PRNGKeyArray) -> tuple[Int[Array, ""], PRNGKeyArray]:
        """A part's index, and a key for each part."""
        keys = jax.random.split(key, len(self.parts) + 1)
        return jax.random.categorical(keys[0], jnp.log(jax.lax.stop_gradient(self.weights))), keys[1:]

    def sample(self, key: PRNGKeyArray) -> PyTree:
        index, keys = self._choose(key)
        return chosen([part.sample(k) for part, k in zip(self.parts, keys, strict=True)], index)

    def _mix(self, log_probs: Sequence[Array]) -> Float[Array, ""]:
        """The log probability of a value, from that under each part."""
        terms = jnp.stack(log_probs)
        terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms)  # as outside some supports
        if any(discrete := [_is_discrete(part) for part in self.parts]):  # Any mass outweighs a density.
            masses = jnp.array(discrete)
            terms = jnp.where(
                jnp.any(masses & (self.weights > 0) & (terms > -jnp.inf)) & ~masses, -jnp.inf, terms
            )
        top = jax.lax.stop_gradient(jnp.max(terms, where=self.weights > 0, initial=-jnp.inf))
        finite = jnp.isfinite(top)
        shares = jnp.exp(jnp.minimum(terms - jnp.where(finite, top, 0), _MOST_EXPONENT))
        return top + jnp.log(jnp.where(finite, jnp.sum(self.weights * shares), 1))

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        return self._mix([log_prob(part, x) for part in self.parts])

    def _is_continuous(self) -> bool:
        if len(kinds := set(map(_is_discrete, self.parts))) > 1:
            raise InputError(
                "a Mixture of point masses and densities has no density for this method to follow; give "
                "each part a spread, or use particle_filter"
            )
        return not kinds.pop()

    def _bounds(self) -> Bounds | None:
        """Those that hold all the parts, if any part has some."""
        if not any(map(may_be_bounded, self.parts)):
            return None
        like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), _shapes(self.parts[0]))
        ends = jnp.concatenate([extremes(part, unconstrain(part, like)) for part in self.parts])
        return Bounds(ends.min(axis=0), ends.max(axis=0))

    def unconstrain(self, x: PyTree) -> PyTree:
        if not self._is_continuous():
            return x
        if (bounds := self._bounds()) is None:
            return unconstrain(self.parts[0], x)
        return unflatten(bounds.unconstrain(flatten(x)), x)

    def constrain(self, free: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        if not self._is_continuous():
            return free, jnp.zeros(())
        if (bounds := self._bounds()) is None:
            return constrain(self.parts[0], free)
        return unflatten(bounds.constrain(flatten(free)), free), jnp.sum(bounds.log_slope(flatten(free)))
