"""Telling known values from those that a transformation is tracing."""

import jax
from jaxtyping import PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
