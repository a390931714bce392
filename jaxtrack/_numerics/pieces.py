"""`vmap` in equal pieces, one after another; and a condition that `vmap` leaves whole."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree


def map_in_pieces(function: Callable, size: int, *batches: PyTree) -> Any:
    """`vmap(function)(*batches)`, with at most `size` rows at a time.

    `jax.lax.map` would compile a second copy of the function for the remainder, and hold both in memory at
    once. Here the last piece is filled by repeating a row.
    """
    count = len(jax.tree.leaves(batches)[0])
    if count <= size:
        return jax.vmap(function)(*batches)
    pieces = -(-count // size)
    size = -(-count // pieces)

    def split(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[-1:], (pieces * size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(pieces, size, *leaf.shape[1:])

    results = jax.lax.map(lambda piece: jax.vmap(function)(*piece), jax.tree.map(split, batches))
    return jax.tree.map(lambda leaf: leaf.reshape(pieces * size, *leaf.shape[2:])[:count], results)


@custom_vmap
def anywhere_in_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """The condition; under `vmap`, whether it holds for any member.

    `cond` runs both branches on a batched condition. On this it runs one, which must suit every member.
    """
    return condition


anywhere_in_batch.def_vmap(lambda count, batched, conditions: (anywhere_in_batch(jnp.any(conditions)), False))
