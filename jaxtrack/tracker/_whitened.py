"""A normal prediction in the coordinates that searches and simple Markov moves need."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.linalg import solve_triangular
from jaxtrack.inference import Distribution, Model, MultivariateNormal


class _Whitened(Distribution):
    normal: MultivariateNormal

    @property
    def mean(self) -> PyTree:
        return self.normal.mean

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.normal.sample(key)

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        return self.normal.log_prob(x)

    def unconstrain(self, x: PyTree) -> Float[Array, " d"]:
        return solve_triangular(self.normal.cholesky, ravel_pytree(x)[0] - ravel_pytree(self.mean)[0])

    def constrain(self, free: Float[Array, " d"]) -> tuple[PyTree, Float[Array, ""]]:
        (mean, unravel), root = ravel_pytree(self.mean), self.normal.cholesky
        return unravel(mean + root @ free), jnp.sum(jnp.log(jnp.abs(jnp.diag(root))))


def _whiten(distribution: Any) -> Any:
    return _Whitened(distribution) if isinstance(distribution, MultivariateNormal) else distribution


def whitened(model: Model) -> Model:
    """The same model, in which a correlated normal has free coordinates that are standard normal.

    A pose and its velocity change together, which a filter that steps each coordinate apart would ignore.
    """
    return dataclasses.replace(
        model, initial=_whiten(model.initial), transition=lambda *given: _whiten(model.transition(*given))
    )
