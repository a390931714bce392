"""The banded factor's back-substitution in log₂ T rounds, for a device that gains from width.

Each step is an affine map of the state and its difference, and such maps compose associatively. That takes
products of matrices where the plain scan has only vectors, so a CPU keeps to the scan.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrack._numerics.linalg import solve_triangular
from jaxtrack.inference._tree import matmul
from jaxtrack.inference.smoothing.squares._factor import Factor, White, changes
from jaxtrack.inference.smoothing.squares._model import SquaresModel, Unknowns


def _composed(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
    return matmul(then[0], first[0]), matmul(then[0], first[1]) + then[1]


def parallel_changes(model: SquaresModel, factor: Factor, white: White) -> Unknowns:
    """What `changes` gives, with all the steps taken at once."""
    size, in_use = factor.roots.shape[1], model.in_use[:, None, None]
    moving, lasting = jnp.split(solve_triangular(factor.last.T, white.last, lower=False), [2 * size])
    own, shared = jnp.split(factor.couplings, [2 * size], axis=2)
    second = matmul(factor.roots, white.steps - matmul(shared, lasting))
    below = (0, 0), (size, 0), (0, 0)  # A second difference moves only the difference.
    slopes = jnp.pad(matmul(factor.roots, own), below) - np.eye(2 * size, k=size, dtype="f")[None]
    maps = (
        jnp.eye(2 * size)[None] + jnp.where(in_use, slopes, 0),
        jnp.where(in_use, -jnp.pad(second, below), 0),
    )
    gains, shifts = jax.lax.associative_scan(_composed, maps, reverse=True)
    earlier = matmul(gains[1:, :size], moving) + shifts[1:, :size]
    states = jnp.where(in_use, jnp.concatenate([earlier, moving[None, :size]]), 0)
    offsets, parameters = jnp.split(lasting.T, [len(lasting) - len(model.sd)], axis=1)
    return Unknowns(states.transpose(2, 0, 1), parameters * model.sd[None], offsets)


def quickest_changes(model: SquaresModel, factor: Factor, white: White) -> Unknowns:
    """`changes` on a CPU, and `parallel_changes` on any other device."""
    return jax.lax.platform_dependent(
        white,
        cpu=lambda white: changes(model, factor, white),
        default=lambda white: parallel_changes(model, factor, white),
    )
