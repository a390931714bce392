"""Pytrees as vectors and as batches, and the `jit` that every filter shares."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.xla import cpu_options

P = ParamSpec("P")
T = TypeVar("T")

RAGGED_REMEDY = "if rows are ragged, pad them to one length with NaN, which an Emission skips"


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _rectangular(rows: Any, dtype: Any = None) -> np.ndarray:
    try:
        return np.asarray(rows, dtype)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the data must be numbers, in rows of one shape; {RAGGED_REMEDY} ({error})"
        ) from None


def without_overflow(value: Any) -> Any:
    """Integers on the host as floats, if JAX's integers are too narrow for them and would wrap round."""
    if not (isinstance(value, int | np.ndarray | np.integer) or is_numbers(value)):
        return value
    array = _rectangular(value)
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8 and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < limits.min or array.max() > limits.max:
            return array.astype(float)
    return value


def as_float(value: Any) -> Array:
    """A strongly typed floating array, so that 1 and 1.0 share one compilation."""
    value = jnp.asarray(without_overflow(value))
    return value.astype(value.dtype if is_float(value) else jnp.result_type(float))


def is_numbers(node: Any) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(x, int | float | np.number) or is_numbers(x) for x in node)
    )


def as_arrays(tree: PyTree) -> PyTree:
    """Leaves as arrays. A list of numbers is one array and not many leaves, and masked entries are NaN."""

    def convert(leaf: Any) -> Array:
        if getattr(leaf, "dtype", None) is np.dtype(object):  # as NumPy and pandas hold ragged rows
            leaf = _rectangular(leaf.tolist(), float)
        return jnp.asarray(
            np.ma.filled(leaf.astype(float), np.nan) if np.ma.isMaskedArray(leaf) else without_overflow(leaf)
        )

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def as_pytree_function(function: Any) -> Any:
    """Move a bare function out of the leaves, so that its owner can pass through `jax.jit`."""
    if callable(function) and jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    return function


def same_structure(a: PyTree, b: PyTree) -> bool:
    return operator.eq(jax.tree.structure(a), jax.tree.structure(b))


def flatten(tree: PyTree) -> Float[Array, " d"]:
    """The floating leaves, end to end. Integer and boolean leaves are left out."""
    parts = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree) if is_float(leaf)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def unflatten(vector: Float[Array, " d"], like: PyTree) -> PyTree:
    """The inverse of `flatten`. Integer and boolean leaves are those of `like`."""
    leaves, structure = jax.tree.flatten(like)
    start = 0
    for index, leaf in enumerate(leaves):
        if is_float(leaf):
            stop = start + jnp.size(leaf)
            leaves[index] = vector[start:stop].reshape(jnp.shape(leaf)).astype(jnp.result_type(leaf))
            start = stop
    return jax.tree.unflatten(structure, leaves)


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[index].get(mode="clip"), tree)


def rows_of(tree: PyTree, rows: slice | int) -> PyTree:
    """Like `take`, for rows that are known while tracing."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def length(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def concatenate(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def one_row(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: GPUs and TPUs round float32 products by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def describe(tree: PyTree) -> str:
    """The shapes of a pytree, for error messages."""
    return eqx.tree_pformat(tree, struct_as_array=True, width=200)


def _on_the_host() -> bool:
    """Whether no transformation is under way. The arguments cannot tell, as a closure may hold the tracer."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now == get_opaque_trace_state()


def _assemble(dynamic: list, static: tuple, structure: Any) -> Any:
    leaves = [fixed if value is None else value for value, fixed in zip(dynamic, static, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jit` with full-precision products. Arrays and Python floats are traced; the rest is static.

    If the first argument is a filter with `_runs_small_loops`, a call from the host gets the CPU options that
    suit those. JAX allows compiler options only on the outermost `jit`.
    """

    def traced(dynamic: list, static: tuple, structure: Any) -> T:
        args, kwargs = _assemble(dynamic, static, structure)
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    traced.__name__ = function.__name__
    plain = jax.jit(traced, static_argnums=(1, 2))
    names = list(inspect.signature(function).parameters)

    @functools.cache
    def tuned() -> Callable:
        return jax.jit(traced, static_argnums=(1, 2), compiler_options=cpu_options())

    def as_data(name: str, value: PyTree) -> PyTree:
        """A count that is observed is data, and must not cause a compilation for each value."""
        if name not in ("observation", "input"):
            return value
        return jax.tree.map(
            lambda x: without_overflow(_rectangular(x) if isinstance(x, int) or is_numbers(x) else x),
            value,
            is_leaf=is_numbers,
        )

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        positional = [*map(as_data, names, args), *args[len(names) :]]
        leaves, structure = jax.tree.flatten((positional, {k: as_data(k, v) for k, v in kwargs.items()}))
        dynamic = [leaf if eqx.is_array(leaf) or isinstance(leaf, float) else None for leaf in leaves]
        static = tuple(leaf if value is None else None for leaf, value in zip(leaves, dynamic, strict=True))
        if args and getattr(args[0], "_runs_small_loops", False) and _on_the_host():
            return tuned()(dynamic, static, structure)
        return plain(dynamic, static, structure)

    return wrapper
