"""A normal prediction in the coordinates that searches and simple Markov moves need."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxtrack._numerics.linalg import solve_triangular
from jaxtrack.inference import Model, MultivariateNormal


class _Whitened(MultivariateNormal):
    def unconstrain(self, x: PyTree) -> Float[Array, " d"]:
        return solve_triangular(self.cholesky, ravel_pytree(x)[0] - ravel_pytree(self.mean)[0])

    def constrain(self, free: Float[Array, " d"]) -> tuple[PyTree, Float[Array, ""]]:
        (mean, unravel), root = ravel_pytree(self.mean), self.cholesky
        return unravel(mean + root @ free), jnp.sum(jnp.log(jnp.abs(jnp.diag(root))))


def whiten(distribution: Any) -> Any:
    """The same distribution. If it is a correlated normal, its free coordinates are now standard normal."""
    if type(distribution) is not MultivariateNormal:
        return distribution
    return _Whitened(distribution.mean, cholesky=distribution.cholesky)


def whitened(model: Model) -> Model:
    """The same model, in which a correlated normal has free coordinates that are standard normal.

    A pose and its velocity change together, which a filter that steps each coordinate apart would ignore.
    """
    return dataclasses.replace(
        model, initial=whiten(model.initial), transition=lambda *given: whiten(model.transition(*given))
    )
