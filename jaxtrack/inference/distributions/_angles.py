"""Which components of a distribution are angles, and differences that go the short way round."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrack.inference.distributions._basic import Joint, WrappedNormal
from jaxtrack.inference.distributions._numpyro import independent_parts, is_numpyro


def is_circular(distribution: Any) -> bool:
    return isinstance(distribution, WrappedNormal) or is_numpyro(independent_parts(distribution), "VonMises")


def angles_of(distribution: Any) -> Bool[np.ndarray, " d"]:
    """A flag for each component of the mean, flattened in order."""
    if isinstance(distribution, Joint):
        return np.concatenate([angles_of(part) for part in distribution._parts_in_order()[0]])
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(distribution.mean))
    return np.full(size, is_circular(distribution))


def shortest(differences: Float[Array, "... d"], angles: Bool[np.ndarray, " d"]) -> Float[Array, "... d"]:
    """The differences, with those of angles brought within half a turn. Small ones keep all their digits."""
    if not angles.any():
        return differences
    turns = jnp.round(differences / (2 * jnp.pi))
    return differences - 2 * jnp.pi * jnp.where(np.broadcast_to(angles, turns.shape), turns, 0)
