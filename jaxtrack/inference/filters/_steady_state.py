"""A scan over normal distributions that stops recomputing their covariance once it has settled.

While a linear model's matrices stay the same, and so do the entries that are missing, the covariance follows
one fixed recursion whatever the data, and usually converges. From then on only the mean needs work: d² a step
in place of d³. The scan takes full steps a block at a time, and holds the covariance only when a whole block
has moved it by less than rounding would. It goes back to full steps at the first step that differs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._numerics.pieces import anywhere_in_batch
from jaxtrack.inference._tree import rows_of, select, take
from jaxtrack.inference.distributions._normal import MultivariateNormal

# A drift of a quarter of a rounding step in each step of a block: full steps would round it away.
_BLOCK_STEPS, _SETTLED_ROUNDING_STEPS = 64, 16
FEWEST_STEPS = 4 * _BLOCK_STEPS  # A shorter sequence would be over before it could gain.

# (state, item) -> (state, row, whether the step went as usual)
Step = Callable[[MultivariateNormal, PyTree], tuple[MultivariateNormal, PyTree, Bool[Array, ""]]]


def _agree(root: Float[Array, "d d"], other: Float[Array, "d d"]) -> Bool[Array, ""]:
    """In units of each pivot, so that a narrow direction must have settled as well as the wide ones."""
    rounding = jnp.finfo(root.dtype).eps * jnp.abs(jnp.diag(root))
    return jnp.all(jnp.abs(root - other) <= _SETTLED_ROUNDING_STEPS * rounding[:, None])


def steady_scan(
    step: Step,
    hold: Callable[[MultivariateNormal, PyTree], tuple[Step, Float[Array, "d d"]]],
    state: MultivariateNormal,
    items: PyTree,
    repeats: Bool[Array, " time"],
    *,
    reverse: bool = False,
) -> tuple[MultivariateNormal, PyTree]:
    """What `jax.lax.scan` of `step` gives, to within rounding. It must not be differentiated.

    Args:
        step: a full step.
        hold: given a state and an item, a step for the mean alone, and the Cholesky factor that a full step
            would reach. That step is discarded, and taken in full, unless it goes as usual.
        state: the state before the first step.
        items: what each step takes.
        repeats: whether a step does to the covariance just what the step before it did.
        reverse: begin with the last item.
    """
    count = len(repeats)

    def place(done: Array) -> Array:
        return jnp.maximum(count - 1 - done, 0) if reverse else jnp.minimum(done, count - 1)

    def advance(function: Step, done: Array, state: MultivariateNormal, rows: PyTree) -> tuple:
        state, row, usual = function(state, take(items, place(done)))

        def write(table: Array, leaf: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(table, jnp.asarray(leaf, table.dtype), place(done), 0)

        return state, jax.tree.map(write, rows, row), usual & repeats[place(done)]

    def full_step(done: Array, carry: tuple) -> tuple:
        state, rows, usual = advance(step, done, *carry[:2])
        return state, rows, carry[2] & usual

    def block(carry: tuple) -> tuple:
        start, before, rows = carry
        done = jnp.minimum(start + _BLOCK_STEPS, count)
        state, rows, usual = jax.lax.fori_loop(start, done, full_step, (before, rows, jnp.array(True)))
        quick, following = hold(state, take(items, place(done)))
        # A covariance that goes round in a cycle could pass the first of these.
        settled = usual & _agree(state.cholesky, before.cholesky) & _agree(state.cholesky, following)

        def quick_step(carry: tuple) -> tuple:
            done, mean, rows, _ = carry
            after, rows, usual = advance(quick, done, MultivariateNormal(mean, cholesky=state.cholesky), rows)
            going = ~anywhere_in_batch(~usual)
            return done + going, select(going, after.mean, mean), rows, going

        # Under `vmap` all take the same kind of step, or each iteration would copy the whole table.
        done, mean, rows, _ = jax.lax.while_loop(
            lambda carry: carry[3] & (carry[0] < count),
            quick_step,
            (done, state.mean, rows, ~anywhere_in_batch(~settled)),
        )
        return done, MultivariateNormal(mean, cholesky=state.cholesky), rows

    shapes: Any = jax.eval_shape(lambda: step(state, rows_of(items, 0))[1])
    rows = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.while_loop(lambda carry: carry[0] < count, block, (jnp.int32(0), state, rows))[1:]
