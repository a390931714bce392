"""Markov chains on whole paths, behind Laplace's approximation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack.inference._sharding import shard
from jaxtrack.inference._tree import flatten, select, take
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.mcmc._hmc import Chain, MoveInfo, hmc_move
from jaxtrack.inference.smoothing._approximation import Approximation, Draw
from jaxtrack.inference.smoothing._blocks import PLACINGS, plan_blocks, sweep
from jaxtrack.inference.smoothing._density import Path
from jaxtrack.inference.smoothing._factor import log_roots, whiten
from jaxtrack.inference.smoothing._tuning import Tuning, refit

_WINDOWS = (0.12, 0.4, 0.7)  # shares of the warm-up, between which the metric is measured
_PLAUSIBLE_NATS = 10.0  # below the best, down to which a mode is given chains


class Run(NamedTuple):
    """The kept draws and each chain's totals, which lead with the chains; and the tuning that they had."""

    parameters: PyTree
    states: Float[Array, "chains draws time n"]
    acceptance: Float[Array, " chains"]
    divergences: Float[Array, " chains"]
    gradients: Float[Array, ""]
    step_size: Float[Array, ""]


class Schedule(NamedTuple):
    chains: int
    warmup: int
    kept: int
    thin: int
    target_acceptance: Array
    mesh: Mesh | None


def _position(found: Approximation, white: Array, path: Path) -> Array:
    """The vector that gives this path, after these entries for the parameters."""
    _, density, factor = found.given(white)
    newton = flatten([part.newton for part in factor])
    return jnp.append(white, flatten(whiten(density, factor, path)) - newton)


def _first_positions(key: PRNGKeyArray, found: Approximation, count: int) -> Float[Array, "chains size"]:
    """Draws about each of the plausible modes in turn, so that chains disagree if those do not connect."""
    modes, centre = found.modes, jnp.zeros_like(found.centre)
    plausible = jnp.sum(modes.log_evidence > modes.log_evidence[0] - _PLAUSIBLE_NATS)
    plain = found._replace(refactors=False)
    places = jax.vmap(lambda path: _position(plain, centre, path))(modes.path)
    places = jnp.where(jnp.all(jnp.isfinite(places), axis=1, keepdims=True), places, 0)
    places = places[jnp.arange(count) % jnp.maximum(plausible, 1)]
    return places + _random.normal(key, places)


def _target(found: Approximation) -> Callable[[Array], tuple[Array, Draw]]:
    """Less its usual value at each step, so that a long sum keeps its digits."""
    mode = found.mode
    usual = found.density.terms(mode.path)[0] - 0.5 * mode.path.noise[1].shape[1]
    usual += 0 if found.shared is None else log_roots(mode.factor)

    def log_density(position: Array) -> tuple[Array, Draw]:
        terms, draw = found.log_density(position)
        return jnp.sum(terms - usual), draw

    return log_density


class _Whole:
    """Trajectories of the whole path and its parameters. The state is (chains, tuning, metric, sums)."""

    def __init__(self, found: Approximation, schedule: Schedule) -> None:
        self.found, self.schedule, self.log_density = found, schedule, jax.jit(_target(found))

    def begin(self, positions: Array) -> tuple:
        blank = jax.eval_shape(self.log_density, positions[0])[1]
        aux = jax.tree.map(lambda leaf: jnp.zeros((len(positions), *leaf.shape), leaf.dtype), blank)
        scale = jnp.ones_like(positions[0])
        chains = jax.vmap(Chain.unevaluated)(positions, aux)
        return chains, Tuning.first(len(scale)), scale, jnp.zeros((2, 2, len(scale)), scale.dtype)

    def fly(self, key: PRNGKeyArray, chains: Chain, step_size: Array, steps: Array, scale: Array) -> tuple:
        def one(key: PRNGKeyArray, chain: Chain) -> tuple[Chain, MoveInfo]:
            return hmc_move(key, self.log_density, chain, step_size, steps, scale, has_aux=True, centre=0.0)

        chains, info = jax.vmap(one)(jax.random.split(key, self.schedule.chains), chains)
        return shard(chains, self.schedule.mesh), info

    def move(self, key: PRNGKeyArray, state: tuple, index: Array) -> tuple[tuple, Draw, MoveInfo, Array]:
        (chains, tuning, scale, sums), (length_key, key) = state, jax.random.split(key)
        # The first move only evaluates the chains, so that the density is compiled once.
        step_size, steps = select(index > 0, tuning.trajectory(length_key), (jnp.zeros(()), jnp.int32(1)))
        chains, info = self.fly(key, chains, step_size, steps, scale)
        tuned = jax.lax.cond(
            (index > 0) & (index < self.schedule.warmup),
            lambda: self.tune(chains, info, index, tuning, scale, sums),
            lambda: (tuning, scale, sums),
        )
        return (chains, *tuned), chains.aux, info, steps

    def tune(
        self, chains: Chain, info: MoveInfo, index: Array, tuning: Tuning, scale: Array, sums: Array
    ) -> tuple:
        edges = jnp.array([round(share * self.schedule.warmup) for share in _WINDOWS])
        both = jnp.stack([chains.position, chains.gradient])
        sums += jnp.where(index > edges[0], jnp.stack([both.sum(axis=1), jnp.sum(both**2, axis=1)]), 0)
        tuning = tuning.after(info.acceptance, self.schedule.target_acceptance)
        due, moves = jnp.any(index == edges[1:]), index - jnp.max(edges * (edges < index))
        fitted = refit(sums, len(chains.position) * moves, scale, tuning, len(self.found.centre))
        scale, tuning = select(due, fitted, (scale, tuning))
        return tuning, scale, jnp.where(due, 0, sums)


class _InBlocks:
    """Sweeps of blocks, and then a trajectory of the parameters that carries the path with them."""

    def __init__(self, found: Approximation, schedule: Schedule) -> None:
        self.found, self.schedule, self.whole = found, schedule, _Whole(found, schedule)

    def begin(self, positions: Array) -> tuple:
        found, size = self.found, len(self.found.centre)
        draws = jax.vmap(self.whole.log_density)(positions)[1]
        centred = jax.vmap(self.whole.log_density)(positions.at[:, :size].set(0))[1] if size else draws
        self.placings = plan_blocks(found.density, found.mode.path, centred.path)
        block = found.size // (1 + jnp.sum(self.placings[0].ends[0]))
        return (positions[:, :size], draws), Tuning.first(block), Tuning.first(max(size, 1))

    def move(self, key: PRNGKeyArray, state: tuple, index: Array) -> tuple[tuple, Draw, MoveInfo, Array]:
        ((white, draws), tuning, own), keys = state, jax.random.split(key, 4)
        found, (cuts, factor) = self.found, take(self.placings, index % PLACINGS)
        step_size, steps = tuning.trajectory(keys[0])

        def one(key: PRNGKeyArray, white: Array, path: Path) -> tuple[Path, MoveInfo]:
            return sweep(key, found.given(white)[1], path, cuts, factor, step_size, steps)

        def tuned(tuning: Tuning, info: MoveInfo) -> Tuning:
            after = tuning.after(info.acceptance, self.schedule.target_acceptance)
            return select(index < self.schedule.warmup, after, tuning)

        paths, info = jax.vmap(one)(jax.random.split(keys[1], len(white)), white, draws.path)
        draws, tuning = Draw(draws.parameters, paths), tuned(tuning, info)
        if size := white.shape[1]:
            positions = jax.vmap(lambda *given: _position(found, *given))(white, paths)
            chains = jax.vmap(lambda x: Chain.at(self.whole.log_density, x, has_aux=True))(positions)
            only_parameters = (jnp.arange(found.size) < size).astype(white.dtype)
            own_size, own_steps = own.trajectory(keys[2])
            chains, moved = self.whole.fly(keys[3], chains, own_size, own_steps, only_parameters)
            white, draws, own = chains.position[:, :size], chains.aux, tuned(own, moved)
            steps += own_steps + 1
        return (shard((white, draws), self.schedule.mesh), tuning, own), draws, info, steps + 1


def run_chains(
    key: PRNGKeyArray, found: Approximation, schedule: Schedule, blocks: bool, least_step: float
) -> Run:
    """Warm up, and keep draws. It stops halfway through the warm-up if the step is under `least_step`."""
    kernel: Any = (_InBlocks if blocks else _Whole)(found, schedule)
    (first_key, key), (count, warmup, kept, thin) = jax.random.split(key), schedule[:4]
    state = kernel.begin(shard(_first_positions(first_key, found, count), schedule.mesh))
    centre = found.mode.path.states

    def iterate(carry: tuple) -> tuple:
        index, state, table, totals = carry
        state, draws, info, steps = kernel.move(jax.random.fold_in(key, index), state, index)
        row = jnp.maximum(index - warmup, 0) // thin
        new = draws.parameters, found.density.near(draws.path.states, centre[None])
        table = jax.tree.map(
            lambda rows, leaf: jax.lax.dynamic_update_index_in_dim(rows, leaf, row, 1), table, new
        )
        totals = jax.tree.map(
            lambda total, x: total + jnp.where(index >= warmup, x, 0),
            totals,
            (info.acceptance, info.diverged, steps),
        )
        return index + 1, state, table, totals

    def is_unfinished(carry: tuple) -> Array:
        hopeless = (carry[0] == warmup // 2) & (carry[1][1].step_size < least_step)
        return (carry[0] < warmup + kept * thin) & ~hopeless

    one = found.family.parameters(found.centre)[0], centre
    table = shard(
        jax.tree.map(lambda leaf: jnp.zeros((count, kept, *leaf.shape), leaf.dtype), one), schedule.mesh
    )
    totals = *jnp.zeros((2, count), centre.dtype), jnp.zeros((), centre.dtype)
    _, state, table, totals = jax.lax.while_loop(is_unfinished, iterate, (jnp.int32(0), state, table, totals))
    acceptance, divergences, gradients = (total / (kept * thin) for total in totals)
    return Run(table[0], table[1], acceptance, divergences, gradients, state[1].step_size)
