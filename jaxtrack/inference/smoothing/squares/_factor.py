"""The Cholesky factor of Gauss-Newton's matrix, which is banded but for the shared unknowns.

It is found in one pass, over each step's state, first difference and second difference. A stiff term on the
acceleration then adds nothing to the state's own block, where it would drown a weak measurement in float32.
Each step eliminates its second difference, and with it the state of two steps before.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.linalg import cholesky, inverse_root, solve_triangular
from jaxtrack.inference.smoothing.squares._model import SquaresModel, Unknowns, delayed

_UNUSED_PRECISION = 1.0  # of the two states before the first, on which nothing depends


class White(NamedTuple):
    """Standard normal numbers: for each step, and for the last two states, the offsets and the parameters."""

    steps: Float[Array, "time n draws"]
    last: Float[Array, "2n+b+p draws"]


class Factor(NamedTuple):
    """A normal distribution of changes to the unknowns, as a chain of conditionals from the last step back.

    Attributes:
        roots: of each second difference's covariance, given all that comes later.
        couplings: how its white noise shifts with the state, the first difference, offsets and parameters.
        last: the lower factor of the precision of those four at the last step.
        slopes, weights: the values' Jacobian and the residuals' precisions, of which the matrix was made.
    """

    roots: Float[Array, "time n n"]
    couplings: Float[Array, "time n 2n+b+p"]
    last: Float[Array, "2n+b+p 2n+b+p"]
    slopes: Float[Array, "time n+p residuals"]
    weights: Float[Array, "time residuals"]

    def white(self, key: PRNGKeyArray, draws: int) -> White:
        """Numbers for so many draws."""
        shapes = (*self.roots.shape[:2], draws), (len(self.last), draws)
        return White(*map(jax.random.normal, jax.random.split(key), shapes))


def _scan_in_use(model: SquaresModel, step: Callable, carry: Any, rows: PyTree, reverse: bool = False) -> Any:
    """`lax.scan`, which passes over the rows that are not in use and gives zeros for them."""
    step = jax.jit(step)
    shapes = jax.eval_shape(step, carry, jax.tree.map(lambda leaf: leaf[0], rows))[1]

    def skip(carry: Any, _: Any) -> tuple:
        return carry, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def either(carry: Any, item: tuple) -> tuple:
        return jax.lax.cond(item[0], step, skip, carry, item[1])

    return jax.lax.scan(either, carry, (model.in_use, rows), reverse=reverse)


def _advanced(rows: Array, size: int) -> Array:
    """Rows for the state and the difference before, as rows for this step's two differences and its state."""
    state, difference = rows[:size], rows[size : 2 * size]
    return jnp.concatenate([-difference, state, difference - state, rows[2 * size :]])


def factorise(
    model: SquaresModel, at: Unknowns, weights: Float[Array, "time residuals"], damping: Float[Array, " n"]
) -> Factor:
    """About these unknowns. Derivatives pass through the stencils, weights and prior, not the Jacobian."""
    size, count, offset = at.states.shape[1], len(at.shared), model.with_offset
    stencil, (held, point) = model.stencil, jax.lax.stop_gradient((model, at))

    def eliminate(carry: tuple, row: tuple) -> tuple:
        (before, earlier), known, among, across = carry
        terms, state, taps, loading, weight = row
        now = jax.jacfwd(lambda x: held.values(terms, x[:size], x[size:]))(jnp.append(state, point.shared)).T
        first, second, third = (
            tap[None] * slopes for tap, slopes in zip(taps, (now, before, earlier), strict=True)
        )
        total, own = first + second + third, slice(size)
        parts = [third[own], total[own], -second[own] - 2 * third[own], total[size:] * model.sd[:, None]]
        plain = jnp.concatenate(parts)
        weighted = plain * weight[None]
        square, loaded = weighted @ plain.T, -weighted[:, offset] * loading[None]
        both = jnp.hstack(
            [square[: 3 * size, : 3 * size], loaded[: 3 * size], square[: 3 * size, 3 * size :]]
        )
        both += _advanced(_advanced(known.T, size).T, size)
        both += jnp.pad(jnp.diag(damping), ((size, size), (size, both.shape[1] - 2 * size)))
        root = inverse_root(both[own, own])
        coupling = root.T @ both[own, size:]
        known = both[size:, size:] - coupling[:, : 2 * size].T @ coupling
        # Nothing damps an asymmetry that rounding leaves, and under precise data it grows until a root fails.
        known = known.at[:, : 2 * size].set((known[:, : 2 * size] + known[:, : 2 * size].T) / 2)
        carry = (now, before), known, among + square[3 * size :, 3 * size :], across + loaded[3 * size :]
        return carry, (root, coupling, now)

    zeros = jnp.zeros((size + count, weights.shape[1]))
    known = _UNUSED_PRECISION * jnp.eye(2 * size, 2 * size + len(offset) + count)
    carry = (zeros, zeros), known, jnp.zeros((count, count)), jnp.zeros((count, len(offset)))
    rows = held.terms, point.states, stencil.taps, stencil.loading, weights
    (_, known, among, across), (roots, couplings, slopes) = _scan_in_use(model, eliminate, carry, rows)
    removed = couplings[..., 2 * size :].reshape(-1, len(offset) + count)
    diagonal = jnp.diag(jnp.sum(weights[:, offset] * stencil.loading**2, axis=0))
    priors = jnp.diag(jnp.append(model.offset_weights(at.offsets), jnp.ones(count)))
    rest = jnp.block([[diagonal, across.T], [across, among]]) - removed.T @ removed + priors
    last = cholesky(jnp.vstack([known, jnp.hstack([known[:, 2 * size :].T, rest])]))
    return Factor(roots, couplings, last, slopes, weights)


def changes(model: SquaresModel, factor: Factor, white: White) -> Unknowns:
    """The changes to the unknowns that these numbers stand for, with a row for each of their columns."""
    size = factor.roots.shape[1]
    last = solve_triangular(factor.last.T, white.last, lower=False)
    lasting = last[2 * size :]

    def back(moving: Array, row: tuple) -> tuple[Array, Array]:
        root, coupling, noise = row
        state, difference = moving[:size], moving[size:]
        second = root @ (noise - coupling @ jnp.vstack([moving, lasting]))
        return jnp.vstack([state - difference, difference - second]), state

    rows = factor.roots, factor.couplings, white.steps
    states = _scan_in_use(model, back, last[: 2 * size], rows, reverse=True)[1]
    offsets, shared = jnp.split(lasting.T, [len(lasting) - len(model.sd)], axis=1)
    return Unknowns(states.transpose(2, 0, 1), shared * model.sd[None], offsets)


def gradients(
    model: SquaresModel, factor: Factor, residuals: Float[Array, "time some draws"], some: slice = slice(None)
) -> Unknowns:
    """The cost's slopes, a row for each column, if `some` of the residuals were these and the rest zero."""
    forces, (taps, _, loading) = factor.weights[:, some, None] * residuals, model.stencil
    filtered = sum(delayed(tap[:, some, None] * forces, -k) for k, tap in enumerate(taps))
    own, size = (factor.slopes[..., some] @ filtered).transpose(2, 0, 1), factor.roots.shape[1]
    loads = jnp.zeros_like(factor.weights).at[:, model.with_offset].set(loading)[:, some, None]
    offsets = jnp.zeros((factor.weights.shape[1], len(own))).at[some].set(-jnp.sum(loads * forces, axis=0))
    return Unknowns(own[..., :size], own[..., size:].sum(1), offsets[model.with_offset].T)


def downhill(model: SquaresModel, factor: Factor, slopes: Unknowns) -> White:
    """The numbers whose `changes` are Newton's steps for these rows of the cost's slopes."""
    size, lasting = factor.roots.shape[1], jnp.hstack([slopes.offsets, slopes.shared * model.sd[None]]).T

    def forth(carry: Array, row: tuple) -> tuple[Array, Array]:
        root, coupling, own = row
        second, state, difference = jnp.split(_advanced(carry, size), 3)
        white = root.T @ second
        return jnp.vstack([state + own, difference]) - coupling[:, : 2 * size].T @ white, white

    rows = factor.roots, factor.couplings, slopes.states.transpose(1, 2, 0)
    moving, steps = _scan_in_use(model, forth, jnp.zeros((2 * size, lasting.shape[1])), rows)
    lasting -= jnp.tensordot(factor.couplings[..., 2 * size :], steps, ((0, 1), (0, 1)))
    return White(-steps, -solve_triangular(factor.last, jnp.vstack([moving, lasting])))


def moved(at: Unknowns, change: Unknowns, length: Any = 1.0) -> Unknowns:
    """With a row for each of the change's."""
    return jax.tree.map(lambda value, step: value[None] + length * step, at, change)
