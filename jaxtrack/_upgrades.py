"""States that an earlier release stored, before some of their fields existed.

Such a field is declared with `metadata=ADDED`. It must be bookkeeping, for which a first step's value serves.
"""

import dataclasses
from typing import Any

import jax

ADDED = {"added_since_release": True}


def added_leaves(tree: Any) -> list[bool]:
    """For each leaf, whether it lies in such a field."""
    fields = dataclasses.fields(tree) if dataclasses.is_dataclass(tree) else ()
    names = {field.name for field in fields if ADDED.keys() <= field.metadata.keys()}
    found = []
    for path, child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        if not path:
            return [False]
        is_added = getattr(path[0], "name", None) in names or getattr(path[0], "key", None) in ADDED
        found += [is_added or inner for inner in added_leaves(child)]
    return found


def marked_leaves(tree: Any) -> list:
    """The leaves, with each added one in a dict, so that `added_leaves` still knows it."""
    pairs = zip(jax.tree.leaves(tree), added_leaves(tree), strict=True)
    return [dict.fromkeys(ADDED, leaf) if added else leaf for leaf, added in pairs]
