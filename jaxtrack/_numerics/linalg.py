"""Factorisations and solves of one matrix that are safe under `vmap` on a CPU.

jaxlib 0.10 splits a large batch of LAPACK calls over XLA's thread pool, and blocks one of that pool's threads
until they finish. When as many such batches start together as there are cores, no thread is left to do them
and the process hangs. These functions hand a CPU only batches too small to be split. Other devices get the
whole batch. JAX's own derivatives would call LAPACK directly, so the rules are given here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxtrack._numerics.derivative import with_derivative
from jaxtrack._numerics.pieces import anywhere_in_batch, map_in_pieces

_LOST_PIVOT_ROUNDING_STEPS = 64  # of its row's length: a smaller pivot may be nothing but rounding
_MOST_ROWS_BY_HAND = 4  # up to which plain arithmetic is quicker than a call to LAPACK
_TINY = 1e-30
_UNSPLIT_OPERATIONS = 190_000  # jaxlib splits a batch of LAPACK calls over threads from 200,000
_matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def _on_stacks(function: Callable, work: float) -> Callable:
    """`vmap(function)`. Further `vmap`s lengthen the stack, so that its whole size is known."""

    @custom_vmap
    def call(*stacks: Array) -> Any:
        rows, columns = stacks[0].shape[1:]
        size = max(1, int(_UNSPLIT_OPERATIONS / max(work * rows * columns * stacks[-1].shape[-1], 1)))
        if len(stacks[0]) <= size:
            return jax.vmap(function)(*stacks)
        in_pieces = functools.partial(map_in_pieces, function, size)
        return jax.lax.platform_dependent(*stacks, cpu=in_pieces, default=jax.vmap(function))

    @call.def_vmap
    def _(count: int, batched: list[bool], *stacks: Array) -> tuple:
        if not batched[0]:
            return _side_by_side(call, *stacks), True
        stacks = _broadcast(count, batched, stacks)
        outer = stacks[0].shape[:2]
        results = call(*(jax.lax.collapse(stack, 0, 2) for stack in stacks))
        results = jax.tree.map(lambda leaf: leaf.reshape(*outer, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return call


def _broadcast(count: int, batched: list[bool], arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(x if own else jax.lax.broadcast(x, (count,)) for x, own in zip(arrays, batched, strict=True))


def _side_by_side(solver: Callable, matrix: Array, sides: Array) -> Array:
    """A batch of right-hand sides for one matrix is one solve with more columns."""
    sides = jnp.moveaxis(sides, 0, -2)
    return jnp.moveaxis(solver(matrix, jax.lax.collapse(sides, sides.ndim - 2)).reshape(sides.shape), -2, 0)


def _guarded(function: Callable, work: float) -> Callable:
    """`function(matrix)` or `function(matrix, columns)`, for which jaxlib counts at most `work` × n³."""
    call, stacked = custom_vmap(function), _on_stacks(function, work)

    @call.def_vmap
    def _(count: int, batched: list[bool], *arrays: Array) -> tuple:
        if not batched[0]:
            return _side_by_side(call, *arrays), True
        results = stacked(*_broadcast(count, batched, arrays))
        return results, jax.tree.map(lambda _: True, results)

    return call


def _substitute(lower: bool, transposed: bool, matrix: Array, columns: Array) -> Array:
    return jax.lax.linalg.triangular_solve(
        matrix, columns, left_side=True, lower=lower, transpose_a=transposed
    )


def _solve_with(matrix: Array, side: Array, part: Callable, forward: Callable, backward: Callable) -> Array:
    dtype = jnp.result_type(matrix, side, float)
    matrix, columns = matrix.astype(dtype), (side if side.ndim == 2 else side[:, None]).astype(dtype)
    solution = jax.lax.custom_linear_solve(
        lambda x: _matmul(part(matrix), x),
        columns,
        lambda _, x: forward(matrix, x),
        lambda _, x: backward(matrix, x),
    )
    return solution.reshape(side.shape)


@functools.partial(jax.jit, static_argnames="lower")
def solve_triangular(matrix: Float[Array, "n n"], side: Array, *, lower: bool = True) -> Array:
    """The x with `matrix @ x == side`, for a vector or a matrix. The other triangle is not read."""
    forward, backward = (_guarded(functools.partial(_substitute, lower, way), 1) for way in (False, True))
    return _solve_with(matrix, side, jnp.tril if lower else jnp.triu, forward, backward)


def solve_factored(lower: Float[Array, "n n"], side: Array) -> Array:
    """The x with `lower @ lower.T @ x == side`."""
    return solve_triangular(lower.T, solve_triangular(lower, side), lower=False)


@jax.jit
def solve(matrix: Float[Array, "n n"], side: Array) -> Array:
    """The x with `matrix @ x == side`, for a vector or a matrix."""
    forward = _guarded(jnp.linalg.solve, max(1, len(matrix) * len(side) / max(side.size, 1)))
    return _solve_with(matrix, side, lambda whole: whole, forward, lambda a, x: forward(a.T, x))


def _cholesky_change(matrix: Array, lower: Array, change: Array) -> Array:
    change = jnp.tril(change) + jnp.tril(change, -1).T
    white = solve_triangular(lower, solve_triangular(lower, change).T)
    return _matmul(lower, jnp.tril(white, -1) + jnp.diag(jnp.diag(white) / 2))


_cholesky = with_derivative(
    "cholesky",
    _guarded(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False), 1 / 3),
    _cholesky_change,
)


def cholesky(matrix: Float[Array, "n n"], *, symmetrise: bool = True) -> Float[Array, "n n"]:
    """The lower factor, or NaN if there is none. Unless it must `symmetrise`, it reads the lower triangle."""
    return _cholesky((matrix + matrix.T) / 2 if symmetrise else matrix)


def root_change(
    lower: Float[Array, "n n"], factor: Float[Array, "n k"], change: Array, regular: int = 0
) -> Array:
    """The change in `lower = triangularise(factor)` for a small change in `factor`.

    A singular factor has no derivative that is triangular. Its rows with no pivot, other than the first
    `regular`, get one that is not, and which is right for all that depends only on `lower @ lower.T`.
    """
    sizes, pivots = jax.lax.stop_gradient((jnp.linalg.norm(lower, axis=1), jnp.diag(lower)))
    lost = (pivots <= _LOST_PIVOT_ROUNDING_STEPS * jnp.finfo(lower.dtype).eps * sizes) & (
        (jnp.arange(len(lower)) >= regular) | (pivots == 0)
    )
    sizes = jnp.where(sizes > 0, sizes, 1)[:, None]
    invertible = lower + jnp.diag(jnp.where(lost, sizes[:, 0], 0))
    solved = solve_triangular(invertible, factor)
    # With factor = lower @ rotation. Substitution finds that, unless a lost pivot matters.
    missed = jnp.any(
        lost[:, None] & (jnp.abs(solved) + jnp.abs(jnp.tril(lower, -1)).sum(axis=0)[:, None] > 0)
    )
    rotation = jax.lax.cond(
        anywhere_in_batch(missed),
        lambda: _matmul(pseudo_inverse(lower / sizes), factor / sizes),
        lambda: solved,
    )
    plain = _matmul(change, rotation.T)
    turn = jnp.where(lost[:, None], 0, jnp.triu(solve_triangular(invertible, plain), 1))
    return plain + _matmul(lower, turn.T - turn)


def _reflect(tall: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """R of the QR decomposition, with a positive diagonal, above rows of zeros."""
    lower = jnp.tril(jnp.linalg.qr(tall, mode="raw")[0])
    signs = jnp.where(jnp.diag(lower) < 0, -1, 1).astype(lower.dtype)
    return lower.T * jnp.pad(signs, (0, len(tall) - len(signs)))[:, None]


def _reflect_change(tall: Array, upper: Array, change: Array) -> Array:
    rows, size = tall.shape
    return jnp.pad(root_change(upper[:size].T, tall.T, change.T).T, ((0, rows - size), (0, 0)))


_upper = with_derivative("triangularise", _guarded(_reflect, 2), _reflect_change)


def triangularise(factor: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The lower-triangular L with L Lᵀ = factor factorᵀ, found without forming that product. Needs k ≥ n."""
    return _upper(factor.T)[: len(factor)].T


@jax.jit
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Rising eigenvalues, and eigenvectors as columns. It only tunes samplers, and passes no derivative."""
    return _guarded(lambda whole: tuple(jnp.linalg.eigh(whole)), 30)(jax.lax.stop_gradient(matrix))


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper-triangular R with R Rᵀ = matrix⁻¹, or NaN if the matrix is not positive definite."""
    if len(matrix) > _MOST_ROWS_BY_HAND:
        return solve_triangular(cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)).T
    root = jnp.eye(len(matrix), dtype=matrix.dtype)
    for index, own in enumerate(np.eye(len(matrix), dtype=bool)):  # Gram-Schmidt, under this inner product
        pivot = jax.lax.rsqrt(matrix[index, index])
        overlaps = jnp.where(np.arange(len(own)) > index, matrix[index] * pivot, 0)
        unit = root[:, index] * pivot
        root = jnp.where(own[None], unit[:, None], root - unit[:, None] * overlaps[None])
        matrix = matrix - overlaps[:, None] * overlaps[None]
    return root


def _flip(matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    return _matmul(vectors * jnp.abs(values)[None], vectors.T)


def _flip_change(matrix: Array, _: Array, change: Array) -> Array:
    """By divided differences (Daleckii and Krein, 1965), which stay finite where eigenvalues repeat."""
    values, vectors = eigh(matrix)
    sizes = jnp.abs(values)[:, None] + jnp.abs(values)[None]
    slopes = jnp.where(sizes > 0, (values[:, None] + values[None]) / sizes, 1)
    return _matmul(_matmul(vectors, slopes * _matmul(_matmul(vectors.T, change), vectors)), vectors.T)


_flipped = with_derivative("absolute", _flip, _flip_change)


def absolute(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A symmetric matrix with its negative eigenvalues made positive, in units that balance its rows."""
    if len(matrix) == 1:
        return jnp.abs(matrix)
    sizes = jnp.abs(jnp.diag(matrix))
    sizes = jnp.where(sizes > 0, sizes, 1)
    # A small diagonal entry beside a large cross term is no guide to the unit.
    sizes = jnp.sqrt(jnp.max(matrix**2 / jnp.maximum(sizes[None], jnp.abs(matrix)), axis=1) + _TINY)
    units = sizes[:, None] * sizes[None]
    return units * _flipped(matrix / units)


def _invert(matrix: Array) -> Array:
    """Only singular values that are lost in rounding count as zero."""
    return jnp.linalg.pinv(matrix, rtol=2 * jnp.finfo(matrix.dtype).eps)


def _inverse_change(matrix: Array, inverse: Array, change: Array) -> Array:
    """Golub and Pereyra (1973), for a constant rank."""
    with jax.default_matmul_precision("highest"):
        left, right = (jnp.eye(len(matrix), dtype=x.dtype) - x for x in (matrix @ inverse, inverse @ matrix))
        turned = inverse @ inverse.T @ change.T @ left + right @ change.T @ inverse.T @ inverse
        return turned - inverse @ change @ inverse


pseudo_inverse = with_derivative("pseudo_inverse", _guarded(_invert, 30), _inverse_change)
