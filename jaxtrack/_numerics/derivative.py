"""A derivative rule that JAX keeps under every transformation, and ways to avoid or refuse a derivative.

`jax.custom_jvp` loses its rule when `scan` is differentiated twice, as for the Hessian of the evidence.
The rule of a primitive stays.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxtrack._errors import InputError

T = TypeVar("T")


def with_derivative(
    name: str, function: Callable[[Array], Array], derivative: Callable[[Array, Array, Array], Array]
) -> Callable[[Array], Array]:
    """`function` of a matrix, which keeps its shape, with `derivative(matrix, result, change)`."""
    primitive = Primitive(f"jaxtrack_{name}")

    def stacked(single: Callable, *stacks: Array) -> Array:
        for _ in stacks[0].shape[:-2]:
            single = jax.vmap(single)
        return single(*stacks)

    def jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        result = primitive.bind(*primals)
        return result, stacked(derivative, *primals, result, *tangents)

    def batch(stacks: tuple, axes: tuple) -> tuple[Array, int]:
        return primitive.bind(jnp.moveaxis(stacks[0], axes[0], 0)), 0

    evaluate = functools.partial(stacked, function)
    primitive.def_impl(jax.jit(evaluate))
    primitive.def_abstract_eval(lambda stack: stack)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=False))
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batch
    return lambda matrix: primitive.bind(jnp.asarray(matrix))


def unless_differentiated(shortcut: Callable[[], T], plain: Callable[[], T]) -> T:
    """`shortcut()`; or `plain()`, which gives the same, if anything they close over is differentiated."""
    quick, shapes = jax.make_jaxpr(shortcut, return_shape=True)()
    full = jax.make_jaxpr(plain)()
    quick_program, full_program = quick.jaxpr, full.jaxpr

    @jax.custom_jvp
    def results(quick_values: list, full_values: list) -> list:
        return jax.core.eval_jaxpr(quick_program, quick_values)

    def jvp(primals: tuple, tangents: tuple) -> tuple[list, list]:
        moving = {i: change for i, change in enumerate(tangents[1]) if not isinstance(change, SymbolicZero)}

        def of_moving(values: dict) -> list:
            return jax.core.eval_jaxpr(full_program, [values.get(i, x) for i, x in enumerate(primals[1])])

        return jax.jvp(of_moving, ({i: primals[1][i] for i in moving},), (moving,))

    results.defjvp(jvp, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), results(list(quick.consts), list(full.consts)))


def _refuse(*_: Any, message: str) -> Any:
    raise InputError(message)


def _refuse_cotangent(cotangent: Any, _: Any, *, message: str) -> list:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(message=message)


# Stands for a tangent, and raises only if that is used: a result behind `stop_gradient` does no harm.
_refused = Primitive("jaxtrack_refused_derivative")
_refused.def_impl(_refuse)
_refused.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_refused, _refuse)
ad.deflinear2(_refused, _refuse_cotangent)
batching.defvectorized(_refused)


def without_derivative(tree: T, message: str) -> T:
    """The same values, whose derivatives raise an `InputError` with this message."""

    @jax.custom_jvp
    def same(leaf: Array) -> Array:
        return leaf

    same.defjvp(lambda leaves, tangents: (same(*leaves), _refused.bind(*tangents, message=message)))
    return jax.tree.map(
        lambda leaf: same(leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf, tree
    )
