"""The tracker's state on disk, with how far the run had come."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrack._archive import FORMAT_VERSION, read_arrays
from jaxtrack._errors import InputError
from jaxtrack._upgrades import added_leaves
from jaxtrack._writing import replacing

_KIND = "checkpoint"


@dataclass(frozen=True)
class Checkpoint:
    """The state before `next_frame`, and the size in bytes that each growing file had by then."""

    state: Any
    next_frame: int
    sizes: list[int]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain_leaves(tree: Any) -> list[np.ndarray]:
    """The leaves of a pytree as NumPy arrays."""
    return [
        np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in jax.tree.leaves(tree)
    ]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file. It is not compressed, because the tracker waits for it."""
    arrays: dict[str, Any] = {f"leaf_{i}": leaf for i, leaf in enumerate(plain_leaves(checkpoint.state))}
    arrays |= {"next_frame": checkpoint.next_frame, "sizes": checkpoint.sizes}
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, kind=_KIND, format_version=FORMAT_VERSION, **arrays)


def _like(template: Any, array: np.ndarray) -> Any:
    if _is_key(template):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(template))
    if isinstance(template, jax.Array):
        return jnp.asarray(array)
    return array if isinstance(template, np.ndarray) else type(template)(array.item())


def read_checkpoint(path: Path, template: Any) -> Checkpoint:
    """Read a state that has the structure of `template`."""
    arrays = read_arrays(path, _KIND, ["next_frame", "sizes"])
    next_frame, sizes = int(arrays.pop("next_frame")), arrays.pop("sizes").tolist()
    plain = plain_leaves(template)
    is_earlier = len(arrays) < len(plain)  # An earlier release stored fewer, and the template has the rest.
    stored = [i for i, added in enumerate(added_leaves(template)) if not (added and is_earlier)]
    shapes = {f"leaf_{i}": plain[place].shape for i, place in enumerate(stored)}
    if shapes != {name: array.shape for name, array in arrays.items()}:
        raise InputError(f"{path}: does not fit this tracker; start again with --overwrite")
    leaves, structure = jax.tree.flatten(template)
    for place, name in zip(stored, shapes, strict=True):
        leaves[place] = _like(leaves[place], arrays[name])
    return Checkpoint(jax.tree.unflatten(structure, leaves), next_frame, sizes)
