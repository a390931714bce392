"""Checks on options and callbacks. They run while tracing, so they cost nothing and precede compilation."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.tracing import is_traced as is_traced
from jaxtrack.inference._tree import as_float, describe


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, got {value!r}") from None
    if count < minimum:
        raise InputError(f"{name} must be at least {minimum}, got {count}")
    return count


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def check_range(name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False) -> Array:
    """`value` as a floating array. Traced values cannot be inspected and pass."""
    if not is_traced(value):
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or an array, got {value!r}") from None
        if not np.all((array >= low) & (array <= high) if closed else (array > low) & (array < high)):
            interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
            raise InputError(f"{name} must lie in {interval}, got {value}")
    return as_float(value)


def check_callable(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function {signature}, got {type(value).__name__}")


def call(name: str, function: Callable, *args: Any) -> Any:
    """Call a user's function; if it fails on these shapes, say which function it was."""
    try:
        return function(*args)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        shapes = ", ".join(describe(arg) for arg in args)
        raise InputError(f"{name} failed when called with ({shapes}): {error}") from error


def call_for_scalar(name: str, function: Callable, *args: Any) -> Float[Array, ""]:
    value = call(name, function, *args)
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int) or jnp.shape(value) != ():
        raise InputError(
            f"{name} must return a scalar for one state, got {describe(value)}; sum over the components"
        )
    return as_float(value)


def check_distribution(name: str, value: Any) -> Any:
    if not callable(getattr(value, "sample", None)):
        raise InputError(
            f"{name} must be a distribution with sample(key) and log_prob(x), such as jaxtrack.Normal; "
            f"got {describe(value)}"
        )
    return value


def check_like(name: str, value: PyTree, like: PyTree) -> PyTree:
    """`value` in the dtypes of `like`, whose structure and shapes it must have."""

    def signature(tree: PyTree) -> tuple:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(jnp.shape(x), jnp.issubdtype(jnp.result_type(x), jnp.floating)) for x in leaves]

    if signature(value) != signature(like):
        raise InputError(f"{name} gives {describe(value)}, but the state is {describe(like)}")
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), value, like)


def check_key(key: Any) -> PRNGKeyArray:
    """A typed key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one random key, such as jax.random.key(0); got {describe(key)}")


def check_optimiser(optimiser: Any) -> Any:
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(f"optimiser must be an Optax optimiser, such as optax.adam(0.01); got {optimiser!r}")
    return optimiser
