"""Long arrays through one compiled function, in pieces of one shape."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

_BATCH = 64  # pictures that fit in a core's cache


def in_batches(function: Callable[..., Any], *arrays: np.ndarray, progress: str | None = None) -> Any:
    """`function` on successive rows of the arrays, with its results joined. `progress` labels a bar."""
    count, joined = len(arrays[0]), None
    with tqdm(total=count, desc=progress, unit=" poses", disable=progress is None) as bar:
        for first in range(0, count, _BATCH):
            rows = np.minimum(np.arange(first, first + _BATCH), count - 1)
            piece = function(*(array[rows] for array in arrays))
            if joined is None:
                joined = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), piece)
            for whole, leaf in zip(jax.tree.leaves(joined), jax.tree.leaves(piece), strict=True):
                whole[first : first + _BATCH] = np.asarray(leaf)[: count - first]
            bar.update(min(_BATCH, count - first))
    return joined
