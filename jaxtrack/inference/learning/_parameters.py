"""Parameters as learners see them: floating arrays, apart from whatever else their pytree holds."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import call, check_callable, check_range, is_traced
from jaxtrack.inference._tree import as_arrays, as_float, describe, is_numbers


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _with_floats(module: eqx.Module) -> eqx.Module:
    declared = {field.name: field.type for field in dataclasses.fields(module)}

    def convert(path: tuple, node: Any) -> Any:
        if _is_module(node):
            return _with_floats(node)
        kind = declared.get(getattr(path[0], "name", ""))
        real = kind in (jax.Array, "jax.Array", "Array") or "float" in str(kind).lower()
        learned = isinstance(node, float) or eqx.is_inexact_array(node) or (real and type(node) is int)
        return as_float(node) if learned else node

    return jax.tree_util.tree_map_with_path(
        convert, module, is_leaf=lambda node: node is not module and _is_module(node)
    )


def split_parameters(parameters: PyTree) -> tuple[PyTree, PyTree]:
    """What is learned and what is fixed, each with None in the other's places.

    A whole number is a starting value. Within a module it is a size, an index or a switch, unless its field
    is declared as a float or an array.
    """

    def convert(node: Any) -> Any:
        if _is_module(node):
            return _with_floats(node)
        is_key = isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key)
        numeric = is_numbers(node) or isinstance(node, int | float | np.number) or hasattr(node, "__array__")
        return as_float(as_arrays(node)) if numeric and not is_key else node

    whole = jax.tree.map(convert, parameters, is_leaf=lambda node: _is_module(node) or is_numbers(node))
    learned, fixed = eqx.partition(whole, eqx.is_inexact_array)
    if not jax.tree.leaves(learned):
        raise InputError(f"parameters must hold some numbers to learn, got {describe(parameters)}")
    return learned, fixed


class OfLearned(eqx.Module):
    """A user's function of the whole parameters, as a function of their learned part."""

    name: str = eqx.field(static=True)
    function: Callable
    fixed: PyTree

    def __call__(self, learned: PyTree) -> Any:
        return call(self.name, self.function, eqx.combine(learned, self.fixed))


def of_learned(name: str, function: Any, result: str, fixed: PyTree) -> OfLearned:
    check_callable(name, function, f"parameters -> {result}")
    return OfLearned(name, function, fixed)


def check_step_size(step_size: PyTree, learned: PyTree) -> PyTree:
    """A size for each entry that is learned, from one for all or a pytree like the parameters."""
    with contextlib.suppress(ValueError):
        sizes = split_parameters(step_size)[0]
        sizes = jax.tree.map(lambda _: sizes, learned) if eqx.is_array(sizes) else sizes
        sizes = jax.tree.map(
            lambda x, size: jnp.broadcast_to(check_range("step_size", size, 0, closed=True), x.shape).astype(
                x.dtype
            ),
            learned,
            sizes,
        )
        if all(is_traced(size) or np.isfinite(size).all() for size in jax.tree.leaves(sizes)):
            return sizes
    raise InputError(
        f"step_size must be one number, or like the parameters ({describe(learned)}), and finite and not "
        f"negative; got {step_size}"
    )


def chain_starts(learned: PyTree, chains: int, per_chain: bool) -> PyTree:
    """A start for each chain, along a leading axis."""
    if not per_chain:
        return jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (chains,)), learned)
    if any(leaf.shape[:1] != (chains,) for leaf in jax.tree.leaves(learned)):
        raise InputError(
            f"with per_chain=True the parameters must lead with the {chains} chains, got {describe(learned)}"
        )
    return learned
