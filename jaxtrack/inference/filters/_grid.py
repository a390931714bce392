"""Filtering, smoothing and decoding on a fixed set of cells (Taycher et al., 2005, section 4).

The state space is cut into cells, each with one point θᵢ and a volume |Cᵢ|, and densities are taken to be
constant on a cell. The model is then a hidden Markov chain with Tᵢⱼ ∝ p(θᵢ | θⱼ) |Cᵢ| (their equation 4).
Their equation 6 multiplies by |Cᵢ| once more, which biases the posterior towards large cells; the
prediction is already a probability and not a density, so the volume enters here only through T.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_count, check_range, is_traced
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._model import Model, check_model, likelihood, map_states, transition
from jaxtrack.inference._tree import as_arrays, compiled, concatenate, describe, flatten, length, take
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.filters._particles import Particles


class Cells(eqx.Module):
    """The cells that a grid filter keeps at one step.

    Attributes:
        indices: their rows in the grid. One whose weight is zero only fills the array.
        log_weights: their normalised log probabilities.
        log_likelihoods: the step's observation at their points.
    """

    indices: Int[Array, " active"]
    log_weights: Float[Array, " active"]
    log_likelihoods: Float[Array, " active"]


def _log_sum_by_cell(log_terms: Array, cells: Array, count: int) -> Float[Array, " cells"]:
    """Each cell's log sum of terms, shifted cell by cell so that an unlikely one does not round to zero."""
    top = jnp.full(count, -jnp.inf, log_terms.dtype).at[cells].max(jax.lax.stop_gradient(log_terms))
    shift = jnp.where(top > -jnp.inf, top, 0)
    total = jnp.zeros_like(top).at[cells].add(jnp.exp(log_terms - shift[cells]))
    return top + jnp.log(jnp.where(top > -jnp.inf, total, 1))


class GridFilter(Filter):
    """What `grid_filter` returns, and what `grid_smooth` and `grid_viterbi` take."""

    _is_deterministic = True
    model: Model
    points: PyTree
    log_volumes: Float[Array, " cells"]
    neighbours: Int[Array, "cells k"] | None
    active: int = eqx.field(static=True)
    reentry: Float[Array, ""] | None = None

    @property
    def size(self) -> int:
        return self.log_volumes.shape[0]

    def moves(
        self, indices: Int[Array, " active"], input: PyTree
    ) -> tuple[Int[Array, "active k"], Float[Array, "active k"]]:
        """The cells that each of these can reach, and the log probability of each move."""

        def row(index: Array) -> tuple[Array, Array]:
            listed = jnp.arange(self.size) if self.neighbours is None else self.neighbours[index]
            targets = jnp.maximum(listed, 0)
            following = transition(self.model, take(self.points, index), input)
            density = jax.vmap(lambda point: log_prob(following, point))(take(self.points, targets))
            mass = jnp.where(
                (listed >= 0) & (density < jnp.inf), density + self.log_volumes[targets], -jnp.inf
            )
            stays = (jnp.arange(len(mass)) == 0) & (jnp.max(mass) == -jnp.inf)
            return jnp.where(stays, index, targets), jax.nn.log_softmax(jnp.where(stays, 0, mass))

        return jax.vmap(row)(indices)

    def _or_reentry(self, log_moved: Array, log_anywhere: Array) -> Array:
        """The mixture of what the transition gives and what a jump to anywhere gives."""
        assert self.reentry is not None
        return jnp.logaddexp(jnp.log1p(-self.reentry) + log_moved, jnp.log(self.reentry) + log_anywhere)

    def _update(
        self, cells: Array, log_prior: Array, observation: PyTree, input: PyTree
    ) -> tuple[Cells, Info]:
        at_point = likelihood(self.model, observation, input)
        fit = map_states(self.model, lambda cell: at_point(take(self.points, cell)), cells)
        top = jax.lax.stop_gradient(jnp.max(jnp.where(log_prior > -jnp.inf, fit, -jnp.inf)))
        failed = top == -jnp.inf
        # The shift comes first: next to a large log likelihood, float32 would lose the prior.
        fit = jnp.where(failed, 0, fit - jnp.where(failed, 0, top))
        joint = log_prior + fit
        kept = jnp.arange(len(cells)) if self.active == len(cells) else jax.lax.top_k(joint, self.active)[1]
        state = Cells(cells[kept], jax.nn.log_softmax(joint[kept]), fit[kept] + jnp.where(failed, 0, top))
        ess = 1 / jnp.sum(jnp.exp(2 * state.log_weights))
        return state, Info(log_evidence=top + logsumexp(joint), failed=failed, ess=ess)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Cells, Info]:
        density = jax.vmap(lambda point: log_prob(self.model.initial, point))(self.points)
        mass = jnp.where(density < jnp.inf, density + self.log_volumes, -jnp.inf)
        return self._update(jnp.arange(self.size), jax.nn.log_softmax(mass), observation, input)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Cells, observation: PyTree, input: PyTree = None
    ) -> tuple[Cells, Info]:
        targets, log_moves = self.moves(state.indices, input)
        cells, flows = targets.ravel(), (state.log_weights[:, None] + log_moves).ravel()
        log_prior = _log_sum_by_cell(flows, cells, self.size)
        if self.reentry is not None:
            log_prior = self._or_reentry(log_prior, jax.nn.log_softmax(self.log_volumes))
        if len(cells) >= self.size or self.reentry is not None:
            return self._update(jnp.arange(self.size), log_prior, observation, input)
        # Only the cells within reach meet the observation, and each counts once.
        places = jnp.arange(len(cells))
        last = jnp.zeros(self.size, places.dtype).at[cells].max(places)
        return self._update(
            cells, jnp.where(last[cells] == places, log_prior[cells], -jnp.inf), observation, input
        )

    def posterior(self, state: Cells) -> Particles:
        return Particles(take(self.points, state.indices), state.log_weights)


def _checked_neighbours(neighbours: int | ArrayLike, points: PyTree) -> Int[Array, "cells k"]:
    count = length(points)
    if np.ndim(neighbours) == 0:
        from scipy.spatial import KDTree

        nearest = min(check_count("neighbours", neighbours), count)
        vectors = jax.vmap(flatten)(points)
        if is_traced(vectors) or not vectors.shape[1] or not np.isfinite(vectors).all():
            raise InputError("to find neighbours the points must be finite floats, outside jit; give a table")
        return jnp.asarray(KDTree(vectors).query(vectors, nearest)[1].reshape(count, nearest), jnp.int32)
    table = jnp.asarray(neighbours)
    if table.ndim != 2 or len(table) != count or not table.size or table.dtype.kind != "i":
        raise InputError(f"neighbours must be whole numbers with shape ({count}, k), got {describe(table)}")
    if not is_traced(table) and not -1 <= int(table.min()) <= int(table.max()) < count:
        raise InputError(f"neighbours must be rows of the grid, from 0 to {count - 1}, or -1 for none")
    return table


def grid_filter(
    model: Model,
    points: PyTree,
    *,
    volumes: ArrayLike = 1.0,
    neighbours: int | ArrayLike | None = None,
    active: int | None = None,
    reentry: float | None = None,
) -> GridFilter:
    """A deterministic filter on a fixed set of states; exact if they are all of a discrete model's.

    The model's distributions need `log_prob` only up to a constant, since each is normalised over the grid.
    A cell whose transition gives no neighbour any probability keeps its own. A step evaluates the transition
    active × neighbours times, and the likelihood at most as often.

    Args:
        model: any `Model`.
        points: one state for each cell, along the leading axis of every leaf.
        volumes: the size of each cell, or any multiple of it.
        neighbours: the cells that each can reach in a step: a number of nearest points (itself included),
            or a table with a row of indices for each cell, filled with -1. By default, all.
        active: how many of the most probable cells to keep after each observation. By default, all.
        reentry: the probability of a jump to anywhere, by volume, in place of the transition. It lets a state
            that was pruned return, and a step then evaluates the likelihood in every cell.
    """
    points = as_arrays(points)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(points)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise InputError(f"points must be arrays that lead with one axis of cells, got {describe(points)}")
    count = length(points)
    volumes = check_range("volumes", volumes, 0)
    if volumes.shape not in ((), (count,)):
        raise InputError(f"volumes must be one number or {count} of them, got {describe(volumes)}")
    return GridFilter(
        check_model(model),
        points,
        jnp.broadcast_to(jnp.log(volumes), (count,)),
        None if neighbours is None else _checked_neighbours(neighbours, points),
        count if active is None else min(check_count("active", active), count),
        None if reentry is None else check_range("reentry", reentry, 0, 1),
    )


def _steps(filter: GridFilter, states: Cells, inputs: PyTree) -> tuple[Cells, Cells, PyTree]:
    """The state before each transition, the state after it, and its input."""
    if not isinstance(filter, GridFilter):
        raise InputError(f"filter must come from grid_filter, got {type(filter).__name__}")
    if not isinstance(states, Cells) or states.indices.ndim != 2:
        raise InputError(f"states must be result.saved from run(..., save=True), got {describe(states)}")
    inputs = as_arrays(inputs)
    if any(leaf.shape[:1] != states.indices.shape[:1] for leaf in jax.tree.leaves(inputs)):
        raise InputError(f"inputs need one row for each of {length(states)} steps, got {describe(inputs)}")
    after, inputs = jax.tree.map(lambda leaf: leaf[1:], (states, inputs))
    return jax.tree.map(lambda leaf: leaf[:-1], states), after, inputs


@compiled
def grid_smooth(filter: GridFilter, states: Cells, inputs: PyTree = None) -> Particles:
    """Each step's posterior given all the observations, by the forward-backward recursion.

    Args:
        filter: a `grid_filter`.
        states: `result.saved` from `run(filter, ..., save=True)`. Cells pruned there stay pruned.
        inputs: those of the run.

    Returns:
        Weighted points that lead with time, in the order of `states.indices`; see their `mean` and `sd`.
    """

    def back(later: Array, step: tuple) -> tuple[Array, Array]:
        before, after, input = step
        targets, log_moves = filter.moves(before.indices, input)
        ahead = jnp.where(after.log_weights > -jnp.inf, later + after.log_likelihoods, -jnp.inf)
        by_cell = jnp.full(filter.size, -jnp.inf, ahead.dtype).at[after.indices].max(ahead - jnp.max(ahead))
        message = logsumexp(log_moves + by_cell[targets], axis=1)
        if filter.reentry is not None:
            message = filter._or_reentry(message, logsumexp(jax.nn.log_softmax(filter.log_volumes) + by_cell))
        return message, message

    steps = _steps(filter, states, inputs)
    last = jnp.zeros_like(states.log_weights[-1])
    messages = concatenate([jax.lax.scan(back, last, steps, reverse=True)[1], last[None]])
    log_weights = jax.nn.log_softmax(states.log_weights + messages)
    return jax.vmap(filter.posterior)(Cells(states.indices, log_weights, states.log_likelihoods))


@compiled
def grid_viterbi(filter: GridFilter, states: Cells, inputs: PyTree = None) -> Int[Array, " time"]:
    """The most probable sequence of cells, as rows of the grid. The arguments are those of `grid_smooth`."""

    def forward(scores: Array, step: tuple) -> tuple[Array, Array]:
        before, after, input = step
        targets, log_moves = filter.moves(before.indices, input)
        if filter.reentry is not None:  # Every survivor is now within reach, though most only by a jump.
            jumps = jnp.broadcast_to(after.indices[None], (len(targets), len(after.indices)))
            targets = jnp.hstack([targets, jumps])
            log_moves = jnp.hstack([log_moves, jnp.full(jumps.shape, -jnp.inf)])
            log_moves = filter._or_reentry(log_moves, jax.nn.log_softmax(filter.log_volumes)[targets])
        flows = scores[:, None] + log_moves
        best = jnp.full(filter.size, -jnp.inf, flows.dtype).at[targets].max(flows)
        rows = jnp.where(flows == best[targets], jnp.arange(len(scores))[:, None], 0)
        origins = jnp.zeros(filter.size, rows.dtype).at[targets].max(rows)
        kept = after.log_weights > -jnp.inf
        fit = jnp.where(kept, after.log_likelihoods, -jnp.inf)
        scores = best[after.indices] + (fit - jnp.max(fit))
        return scores - jnp.max(scores), origins[after.indices]

    steps = _steps(filter, states, inputs)
    scores, origins = jax.lax.scan(forward, states.log_weights[0], steps)
    first, rest = jax.lax.scan(lambda at, row: (row[at], at), jnp.argmax(scores), origins, reverse=True)
    return jnp.take_along_axis(states.indices, jnp.append(first, rest)[:, None], axis=1)[:, 0]
