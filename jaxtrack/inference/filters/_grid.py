"""Filtering, smoothing and decoding on a fixed set of cells (Taycher et al., 2005, section 4).

The state space is cut into cells, each with one point θᵢ and a volume |Cᵢ|, and densities are taken to be
constant on a cell. The model is then a hidden Markov chain with Tᵢⱼ ∝ p(θᵢ | θⱼ) |Cᵢ| (their equation 4).
Their equation 6 multiplies by |Cᵢ| once more, which biases the posterior towards large cells; the
prediction is already a probability and not a density, so the volume enters here only through T.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._upgrades import ADDED
from jaxtrack.inference._checks import check_count, check_range, is_traced
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._health import Health
from jaxtrack.inference._model import Model, check_model, drop_infinite, likelihood, map_states, transition
from jaxtrack.inference._tree import (
    as_arrays,
    compiled,
    concatenate,
    describe,
    flatten,
    length,
    rows_of,
    take,
)
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.smoothing._paths import Paths
from jaxtrack.inference.smoothing._soundness import as_paths, at_first_step, smoother_health

# Pruning has gone too far if the last tenth of the kept cells gets this much, twice an even share.
_MARGIN, _MOST_MARGINAL_MASS = 10, 0.2


class Cells(eqx.Module):
    """The cells that a grid filter keeps at one step.

    Attributes:
        indices: their rows in the grid. One whose weight is zero only fills the array.
        log_weights: their normalised log probabilities.
        log_likelihoods: the step's observation at their points.
        ignored: whether the observation was impossible, or its log likelihood was +∞ somewhere.
    """

    _is_discrete = True
    indices: Int[Array, " active"]
    log_weights: Float[Array, " active"]
    log_likelihoods: Float[Array, " active"]
    ignored: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True, metadata=ADDED)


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
        at_point = likelihood(self.model, observation, input, keep_infinite=True)
        fit, infinite = drop_infinite(
            map_states(self.model, lambda cell: at_point(take(self.points, cell)), cells)
        )
        top = jax.lax.stop_gradient(jnp.max(jnp.where(log_prior > -jnp.inf, fit, -jnp.inf)))
        failed = top == -jnp.inf
        # The shift comes first: next to a large log likelihood, float32 would lose the prior.
        fit = jnp.where(failed, 0, fit - jnp.where(failed, 0, top))
        joint = log_prior + fit
        kept = jnp.arange(len(cells)) if self.active == len(cells) else jax.lax.top_k(joint, self.active)[1]
        fit = fit[kept] + jnp.where(failed, 0, top)
        state = Cells(cells[kept], jax.nn.log_softmax(joint[kept]), fit, ignored=failed | infinite)
        ess = 1 / jnp.sum(jnp.exp(2 * state.log_weights))
        return state, Info(log_evidence=top + logsumexp(joint), failed=failed, ess=ess, infinite=infinite)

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


def _by_cell(filter: GridFilter, state: Cells, message: Float[Array, " active"]) -> Float[Array, " cells"]:
    """The log likelihood of this step's observation and all later ones in each cell, less a constant."""
    ahead = jnp.where(state.log_weights > -jnp.inf, message + state.log_likelihoods, -jnp.inf)
    return jnp.full(filter.size, -jnp.inf, ahead.dtype).at[state.indices].max(ahead - jnp.max(ahead))


def _messages(filter: GridFilter, states: Cells, inputs: PyTree) -> Float[Array, "time active"]:
    """The log likelihood of all the later observations in each kept cell, less a constant for each step."""

    def back(later: Array, step: tuple) -> tuple[Array, Array]:
        before, after, input = step
        (targets, log_moves), by_cell = filter.moves(before.indices, input), _by_cell(filter, after, later)
        message = logsumexp(log_moves + by_cell[targets], axis=1)
        if filter.reentry is not None:
            message = filter._or_reentry(message, logsumexp(jax.nn.log_softmax(filter.log_volumes) + by_cell))
        return message, message

    steps = _steps(filter, states, inputs)
    last = jnp.zeros_like(states.log_weights[-1])
    return concatenate([jax.lax.scan(back, last, steps, reverse=True)[1], last[None]])


def _marginal_mass(filter: GridFilter, log_weights: Float[Array, "time active"]) -> Float[Array, " time"]:
    """The smoothed probability of the cells that pruning most nearly dropped, which come last."""
    count = filter.active // _MARGIN if filter.active < filter.size else 0
    return jnp.sum(jnp.exp(log_weights[:, filter.active - count :]), axis=1)


def _check_pruning(marginal_mass: Float[Array, "... time"]) -> Check:
    return at_first_step(
        marginal_mass > _MOST_MARGINAL_MASS,
        "at step {} the later observations favour cells that were nearly pruned, so better ones may have "
        "been; raise active",
    )


class SmoothedCells(Particles):
    """Each step's weighted points given all the observations. Time leads every leaf."""

    _ignored: Bool[Array, " time"]
    _marginal_mass: Float[Array, " time"]

    def __init__(self, points: Particles, ignored: Array, marginal_mass: Array) -> None:
        for field in dataclasses.fields(points):  # They have a time axis, which `Particles` would refuse.
            setattr(self, field.name, getattr(points, field.name))
        self._ignored, self._marginal_mass = ignored, marginal_mass

    @property
    def health(self) -> DrawHealth:
        """Whether they can be believed; `health.ok` sums it up."""
        return _cells_health(self)


@compiled
def _cells_health(smoothed: SmoothedCells) -> DrawHealth:
    ignored = at_first_step(
        smoothed._ignored,
        "in the filter's run, the observation at step {} was impossible, or its log likelihood was +inf, and "
        "was ignored; check that row, or widen the noise",
    )
    weights, axes = smoothed.weights, max(smoothed._ignored.ndim - 1, 0)
    return smoother_health(
        weights, None, axes, filter_failed=ignored, pruned=_check_pruning(smoothed._marginal_mass)
    )


@compiled
def _smooth(filter: GridFilter, states: Cells, inputs: PyTree) -> SmoothedCells:
    messages = _messages(filter, states, inputs)
    log_weights = jax.nn.log_softmax(states.log_weights + messages)
    points = jax.vmap(filter.posterior)(Cells(states.indices, log_weights, states.log_likelihoods))
    ignored = jnp.zeros(len(log_weights), bool) if states.ignored is None else states.ignored
    return SmoothedCells(points, ignored, _marginal_mass(filter, log_weights))


def grid_smooth(filter: GridFilter, states: Cells, inputs: PyTree = None) -> SmoothedCells:
    """Each step's posterior given all the observations, by the forward-backward recursion.

    Args:
        filter: a `grid_filter`.
        states: `result.saved` from `run(filter, ..., save=True)`. Cells pruned there stay pruned.
        inputs: those of the run.

    Returns:
        Weighted points that lead with time, in the order of `states.indices`; see their `mean` and `sd`. It
        warns of each kind of trouble in their `health`.
    """
    smoothed = _smooth(filter, states, inputs)
    warn_of_health("grid_smooth", smoothed)
    return smoothed


@compiled
def draw_grid_paths(
    key: PRNGKeyArray, filter: GridFilter, states: Cells, inputs: PyTree, health: Health | None, paths: int
) -> Paths:
    """Exact draws. Forwards under the backward messages, a path needs only its own cell's neighbours."""

    def choose(key: PRNGKeyArray, log_weights: Array) -> Int[Array, " paths"]:
        return resample_indices(key, log_weights, paths, "multinomial")

    def forward(cells: Array, step: tuple) -> tuple[Array, Array]:
        (move_key, jump_key, landing_key), state, message, input = step
        (targets, log_moves), by_cell = filter.moves(cells, input), _by_cell(filter, state, message)
        logits = log_moves + by_cell[targets]
        cells = targets[jnp.arange(paths), jax.random.categorical(move_key, logits)]
        if filter.reentry is not None:
            anywhere = jnp.log(filter.reentry) + jax.nn.log_softmax(filter.log_volumes) + by_cell
            odds = logsumexp(anywhere) - jnp.log1p(-filter.reentry) - logsumexp(logits, axis=1)
            jumps = jax.random.bernoulli(jump_key, jax.nn.sigmoid(odds))
            cells = jnp.where(jumps, choose(landing_key, anywhere), cells)
        return (cells.astype(first.dtype),) * 2

    messages, keys = _messages(filter, states, inputs), jax.random.split(key, (length(states), 3))
    smoothed = jax.nn.log_softmax(states.log_weights + messages)
    first = states.indices[0, choose(keys[0, 0], smoothed[0])]
    _, later = jax.lax.scan(forward, first, rows_of((keys, states, messages, inputs), slice(1, None)))
    values = take(filter.points, concatenate([first[None], later]))
    return as_paths(values, health, pruned=_check_pruning(_marginal_mass(filter, smoothed)))


@compiled
def grid_viterbi(filter: GridFilter, states: Cells, inputs: PyTree = None) -> Int[Array, " time"]:
    """The most probable sequence of cells, as rows of the grid. The arguments are those of `grid_smooth`.

    It weighs cells and not points, so it favours large cells.
    """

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
