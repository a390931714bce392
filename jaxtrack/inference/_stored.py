"""A filter's state, read back from disk."""

from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxtrack._errors import InputError
from jaxtrack._upgrades import added_leaves

T = TypeVar("T")


def load_state(path: str | Path, like: T) -> T:
    """Read a filter's state that `equinox.tree_serialise_leaves` wrote, with this release or an earlier one.

    `like` is any state of the same filter, such as `init` gives.
    """
    with suppress(RuntimeError):  # Equinox raises that for leaves that are too few, or of other shapes.
        return eqx.tree_deserialise_leaves(path, like)
    leaves, structure = jax.tree.flatten(like)
    earlier: list[Any] = eqx.filter(leaves, added_leaves(like), inverse=True)
    try:
        return jax.tree.unflatten(structure, eqx.combine(eqx.tree_deserialise_leaves(path, earlier), leaves))
    except RuntimeError as error:
        raise InputError(f"{path}: is cut short, or is not a state of this filter and model") from error
