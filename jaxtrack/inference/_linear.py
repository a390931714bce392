"""Linear-Gaussian models from their matrices."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtrack._errors import InputError
from jaxtrack.inference._emission import Emission
from jaxtrack.inference._model import Model
from jaxtrack.inference._tree import as_float, matmul
from jaxtrack.inference.distributions._linearise import mean_of
from jaxtrack.inference.distributions._normal import MultivariateNormal


class Linear(eqx.Module):
    matrix: Float[Array, "m d"]
    cholesky: Float[Array, "m m"]
    control: Float[Array, "m k"] | None = None

    def __call__(self, state: Float[Array, " d"], input: Array | None = None) -> MultivariateNormal:
        mean = matmul(self.matrix, state)
        if self.control is not None and input is not None:
            mean = mean + matmul(self.control, jnp.atleast_1d(input))
        return MultivariateNormal(mean, cholesky=self.cholesky)


def linear_gaussian_model(
    initial: Any,
    transition_matrix: ArrayLike,
    transition_covariance: ArrayLike,
    observation_matrix: ArrayLike,
    observation_covariance: ArrayLike,
    *,
    control_matrix: ArrayLike | None = None,
) -> Model:
    """The model x' = A x + B u + N(0, Q), y = H x + N(0, R), with the matrices in the order A, Q, H, R."""

    def checked(name: str, matrix: Any, rows: int | None, columns: int | None) -> Array:
        shape = np.shape(matrix)
        if len(shape) != 2 or rows not in (None, shape[0]) or columns not in (None, shape[1]):
            raise InputError(f"{name} must have shape ({rows or 'any'}, {columns or 'any'}), got {shape}")
        return as_float(matrix)

    def root(name: str, covariance: Any, size: int) -> Array:
        checked(name, covariance, size, size)
        try:
            return MultivariateNormal(jnp.zeros(size), covariance).cholesky
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    mean = mean_of(initial)
    if getattr(mean, "ndim", None) != 1:
        raise InputError("the initial distribution of a linear_gaussian_model must be over a vector")
    size = len(mean)
    dynamics = Linear(
        checked("transition_matrix", transition_matrix, size, size),
        root("transition_covariance", transition_covariance, size),
        None if control_matrix is None else checked("control_matrix", control_matrix, size, None),
    )
    matrix = checked("observation_matrix", observation_matrix, None, size)
    return Model(
        initial,
        dynamics,
        Emission(Linear(matrix, root("observation_covariance", observation_covariance, len(matrix)))),
    )
