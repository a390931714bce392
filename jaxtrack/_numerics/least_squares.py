"""Levenberg-Marquardt with a given number of iterations, so that it batches under `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrack._numerics.linalg import cholesky, solve_factored

FIRST_DAMPING = 0.3


def least_squares(
    residuals: Callable[[Float[Array, "n"]], Float[Array, "m"]],
    start: Float[Array, "n"],
    iterations: int | Array,
    damping: float | Array = FIRST_DAMPING,
) -> tuple[Float[Array, "n"], Float[Array, ""], Float[Array, "n n"]]:
    """Minimise half the sum of squared residuals; return the minimiser, the minimum and JᵀJ there."""
    size = start.shape[0]

    def iterate(_: Array, carry: tuple) -> tuple:
        best, trial, damping = carry
        jacobian, values = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(trial)
        both = jnp.concatenate([jacobian, values[:, None]], axis=1)
        products = jnp.matmul(both.T, both, precision="highest")
        better = products[-1, -1] < best[1][-1, -1]
        point, products = jax.tree.map(lambda new, old: jnp.where(better, new, old), (trial, products), best)
        damping = jnp.where(better, damping / 4, damping * 6)
        curvature, gradient = products[:-1, :-1], products[:-1, -1]
        damped = curvature + jnp.diag(damping * jnp.diag(curvature) + 1e-6)
        return (point, products), point - solve_factored(cholesky(damped), gradient), damping

    unknown = jnp.full((size + 1, size + 1), jnp.inf, start.dtype)
    carry = ((start, unknown), start, jnp.asarray(damping, start.dtype))
    (point, products), _, _ = jax.lax.fori_loop(0, iterations, iterate, carry)
    return point, products[-1, -1] / 2, products[:-1, :-1]
