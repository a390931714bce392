"""Random numbers in bulk."""

import jax
from jaxtyping import Array, PRNGKeyArray


def normal(key: PRNGKeyArray, like: Array) -> Array:
    return jax.random.normal(key, like.shape, like.dtype)
