"""Small matrix products as plain loops.

On a CPU, XLA hands any product of 4 × 4 or more to a library, which takes a microsecond or two to launch. A
loop of that size takes a twentieth as long, and can be fused with its neighbours.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

T = TypeVar("T")

_MOST_MULTIPLICATIONS = 1728  # at 12 × 12 × 12 the library has caught up


@functools.partial(jax.jit, static_argnames="axes")
def _loop(left: Array, right: Array, axes: tuple[int, int]) -> Array:
    left, right = jnp.moveaxis(left, axes[0], -1), jnp.moveaxis(right, axes[1], -1)
    apart = left.reshape(*left.shape[:-1], *[1] * (right.ndim - 1), left.shape[-1])
    return jnp.sum(apart * right[(None,) * (left.ndim - 1)], axis=-1)


def _rewritten(step: JaxprEqn) -> JaxprEqn:
    if step.primitive.name != "dot_general":
        return step
    (summed, other), (batch, _) = step.params["dimension_numbers"]
    kinds: list[Any] = [value.aval for value in (*step.invars, *step.outvars)]
    if batch or len(summed) != 1 or {kind.dtype.name for kind in kinds} not in ({"float32"}, {"float64"}):
        return step
    if math.prod(kinds[2].shape) * kinds[0].shape[summed[0]] > _MOST_MULTIPLICATIONS:
        return step
    (call,) = jax.make_jaxpr(functools.partial(_loop, axes=(summed[0], other[0])))(*kinds[:2]).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


def with_small_products_looped(work: Callable[[], T]) -> T:
    """`work()`, which returns arrays. Products inside a further `jit`, branch or loop stay as they are."""
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    program = traced.jaxpr.replace(eqns=[_rewritten(step) for step in traced.eqns])
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(program, traced.consts))
