"""Start, adapt and sample: the pieces of the HMC filter that take chains and return chains.

Each is a function `(key, chains) -> chains`, and any such function can take its place. Those here all move
the chains again and again, and differ in what they do between moves. So `run_phases` can run several in one
loop, which compiles the likelihood once and not once for each.
"""

import abc
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import solve
from jaxtrack.inference._checks import check_count
from jaxtrack.inference._tree import describe, matmul
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.filters._particles import Particles, add_log_weights
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.filters.hmc._chains import Chains, Kept
from jaxtrack.inference.mcmc._adaptation import fit_scale, next_increment
from jaxtrack.inference.mcmc._bend import Bend, bend_axes, fit_bend

# The share of the effective samples that a stage gives up. Set on the models of the tests.
_LOSS_PER_ROOT_DIMENSION, _MOST_LOSS = 0.02, 0.2
# Only the weights carry mass between separated modes, and stages five times smaller make them less noisy.
_SEPARATED_VARIANCES = 9.0  # of the population, in units of the metric
_SEPARATED_LOSS_FACTOR, _LEAST_LOSS = 1 / 25, 0.003
_RESAMPLE_BELOW = 0.5  # of the chains, in effective samples
_LATE_TUNING_RATE = 1 / 3  # once the metric has been fitted to the history, so that the step size settles
_FEWEST_MOVES_TO_FIT = 8


class Phase(eqx.Module):
    """A piece that moves the chains until it is finished. `done` counts its moves; `memory` is its own."""

    def __call__(self, key: PRNGKeyArray, chains: Chains) -> Chains:
        return _run_in_one_loop([key], chains, [self])

    def _begin(self, chains: Chains) -> tuple[Chains, Any]:
        return chains, None

    @abc.abstractmethod
    def _finished(self, chains: Chains, done: Int[Array, ""]) -> Bool[Array, ""]: ...

    def _tuning(self, before: Chains, done: Int[Array, ""]) -> tuple[ArrayLike, ArrayLike]:
        """The arguments of `Chains.tune` for this move."""
        return 0.0, False

    def _is_brief(self, before: Chains, done: Int[Array, ""]) -> ArrayLike:
        """Whether this move only feeds a fit to the history, which a quarter period serves best."""
        return False

    def _remember(self, chains: Chains, memory: Any, row: Int[Array, ""]) -> Any:
        """Record a move. Another phase's move comes with a row that is out of range."""
        return memory

    def _between_moves(
        self, key: PRNGKeyArray, before: Chains, chains: Chains, memory: Any, done: Int[Array, ""]
    ) -> Chains:
        return chains

    def _end(self, chains: Chains, memory: Any) -> Chains:
        return chains


def _run_in_one_loop(keys: Sequence[PRNGKeyArray], chains: Chains, phases: Sequence[Phase]) -> Chains:
    target, memories = chains.target, []
    for phase in phases:
        chains, memory = phase._begin(chains)
        memories.append(memory)

    def unfinished(carry: tuple) -> Bool[Array, " phases"]:
        return ~jnp.stack([phase._finished(carry[0], carry[2][i]) for i, phase in enumerate(phases)])

    def advance(carry: tuple) -> tuple:
        (before, memories, done), current = carry, jnp.argmax(unfinished(carry))
        move_key, key = _random.split(_random.fold_in(jnp.stack(keys)[current], done[current]))
        # Nothing comes between kept moves, but the first may have been the one that evaluates the chains.
        keeping = jnp.array([type(phase) is KeepSamples for phase in phases])[current] & (done[current] > 1)
        brief = jnp.array([phase._is_brief(before, done[i]) for i, phase in enumerate(phases)])[current]
        chains = before.replace(target=target)._move(move_key, keeping, brief).replace(target=None)
        metric: Any = False
        rate, remembered = jnp.zeros(()), []
        for index, (phase, memory) in enumerate(zip(phases, memories, strict=True)):
            active = current == index
            memory = phase._remember(chains, memory, jnp.where(active, done[index], jnp.iinfo(jnp.int32).max))
            remembered.append(memory)
            chains = _if(active, phase._between_moves, chains, key, before, chains, memory, done[index])
            own_rate, own_metric = phase._tuning(before, done[index])
            rate = jnp.where(active, own_rate, rate)
            metric = metric if own_metric is False else metric | (active & own_metric)
        chains = chains.replace(target=target).tune(rate, metric).replace(target=None)
        return chains, remembered, done + (jnp.arange(len(phases)) == current)

    # The target stays out of the loop's state: it never changes, and a model may hold more than arrays.
    first = chains.replace(target=None), memories, jnp.zeros(len(phases), jnp.int32)
    chains, memories, _ = jax.lax.while_loop(lambda carry: jnp.any(unfinished(carry)), advance, first)
    for phase, memory in zip(phases, memories, strict=True):
        chains = phase._end(chains, memory)
    return chains.replace(target=target)


def _if(condition: Array, function: Callable, old: Chains, *args: Any) -> Chains:
    """`function(*args)` if the condition holds, or else `old`. Only what it changes goes through a branch."""
    leaves, structure = jax.tree.flatten(old)
    changed: list[int] = []

    def changes() -> list[Array]:
        new = jax.tree.leaves(function(*args))
        changed[:] = [index for index, leaf in enumerate(leaves) if new[index] is not leaf]
        return [new[index] for index in changed]

    values = jax.lax.cond(condition, changes, lambda: [leaves[index] for index in changed])
    updates = dict(zip(changed, values, strict=True))
    return jax.tree.unflatten(structure, [updates.get(index, leaf) for index, leaf in enumerate(leaves)])


def run_phases(
    key: PRNGKeyArray, chains: Chains, *phases: Callable[[PRNGKeyArray, Chains], Chains]
) -> Chains:
    """Apply each of `phases` in turn, with a key from `jax.random.split(key, len(phases))`.

    The answer is that of calling them one by one. But neighbours among `TemperedStart`, `ResampledStart`,
    `BurnIn` and `KeepSamples` share one loop, and so one compiled copy of the likelihood.
    """
    keyed = zip(_random.split(key, len(phases)), phases, strict=True)
    for ours, group in itertools.groupby(keyed, lambda pair: type(pair[1]).__call__ is Phase.__call__):
        keys, pieces = zip(*group, strict=True)
        if ours:
            chains = _run_in_one_loop(keys, chains, pieces)
            continue
        for own_key, piece in zip(keys, pieces, strict=True):
            if not isinstance(chains := piece(own_key, chains), Chains):
                raise InputError(f"a piece of an HMC filter must return Chains, got {describe(chains)}")
    return chains


def _separation(chains: Chains) -> Array:
    """The population's variance in each coordinate, in units of the metric."""
    widths = jnp.sum(chains.scale**2, axis=1) if chains.scale.ndim == 2 else chains.scale**2
    return chains.points.position.var(axis=0) / widths


def _raise_temperature(key: PRNGKeyArray, chains: Chains, rise: Array) -> Chains:
    """Reweight, and resample if the weights are uneven or the rise is the last."""
    count = len(chains.log_weights)
    temperature = jnp.where(rise < 1 - chains.temperature, chains.temperature + rise, 1)
    weighted, info = add_log_weights(Particles((), chains.log_weights), rise * chains.log_likelihoods)
    # Sorted along the coordinate in which the chains differ most, each mode keeps its share to one chain.
    order = jnp.argsort(chains.points.position[:, jnp.argmax(_separation(chains))])
    needed = (weighted.ess < _RESAMPLE_BELOW * count) | (temperature >= 1)
    chosen = order[resample_indices(key, weighted.log_weights[order])]
    return chains.take(jnp.where(needed, chosen, jnp.arange(count))).replace(
        log_weights=jnp.where(needed, -math.log(count), weighted.log_weights),
        temperature=temperature,
        stages=chains.stages + 1,
        log_evidence=chains.log_evidence + info.log_evidence,
    )


class _Start(Phase):
    def _finished(self, chains: Chains, done: Array) -> Array:
        return chains.temperature >= 1

    def _tuning(self, before: Chains, done: Array) -> tuple[ArrayLike, ArrayLike]:
        return before.evaluated.astype(float), True


class ResampledStart(_Start):
    """The papers' start: weight the draws of the prediction by the likelihood, and resample them once."""

    def _between_moves(
        self, key: PRNGKeyArray, before: Chains, chains: Chains, memory: Any, done: Array
    ) -> Chains:
        if chains.kernel.metric == "dense":
            # The whole likelihood arrives at once, before any move: tune by comparing neighbouring chains.
            points = chains.points
            gaps, pulls = (x - jnp.roll(x, 1, axis=0) for x in (points.position, points.aux.gradient))
            restoring = solve(matmul(chains.scale, chains.scale.T), gaps.T).T
            last = chains.last._replace(displacements=gaps, gradient_changes=pulls - restoring)
            chains = chains.replace(last=last)
        return _raise_temperature(key, chains, 1 - chains.temperature)


class TemperedStart(_Start):
    """Bring in the likelihood by stages, with a move after each. Stage `max_stages` brings in the rest."""

    max_stages: int = eqx.field(static=True, default=2000)

    def __check_init__(self) -> None:
        check_count("max_stages", self.max_stages)

    def _between_moves(
        self, key: PRNGKeyArray, before: Chains, chains: Chains, memory: Any, done: Array
    ) -> Chains:
        loss = min(_LOSS_PER_ROOT_DIMENSION * math.sqrt(chains.momenta.shape[1]), _MOST_LOSS)
        separated = jnp.max(_separation(chains)) > _SEPARATED_VARIANCES
        keep = 1 - jnp.where(separated, max(loss * _SEPARATED_LOSS_FACTOR, _LEAST_LOSS), loss)
        # A rise chosen from the very values that it weights would bias the evidence downwards.
        earlier = jnp.where(before.evaluated, before.log_likelihoods, chains.log_likelihoods)
        remaining = 1 - chains.temperature
        rise = next_increment(chains.log_weights, earlier, remaining, keep)
        forced = (chains.stages + 1 >= self.max_stages) & (rise < remaining)
        return _raise_temperature(
            key, chains.replace(out_of_stages=forced), jnp.where(forced, remaining, rise)
        )


def _table(rows: int, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), tree)


def _write(table: Any, row: Array, tree: Any) -> Any:
    return jax.tree.map(lambda rows, leaf: rows.at[row].set(leaf, mode="drop"), table, tree)


class BurnIn(Phase):
    """Moves that are discarded, during which the step size and a dense metric adapt.

    Args:
        moves: b.
        refit_metric: from halfway, fit the dense metric to the history of the burn-in, not to each move.
        straighten: three quarters of the way through, fit a quadratic change of coordinates that straightens
            a gently curved ridge, and keep it if it makes the gradients smaller.
    """

    moves: int = eqx.field(static=True)
    refit_metric: bool = eqx.field(static=True, default=False, kw_only=True)
    straighten: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_count("burn_in", self.moves, 0)
        if (self.refit_metric or self.straighten) and self.moves < _FEWEST_MOVES_TO_FIT:
            raise InputError(
                f"refit_metric and straighten need a burn_in of at least {_FEWEST_MOVES_TO_FIT}, got "
                f"{self.moves}"
            )

    def _begin(self, chains: Chains) -> tuple[Chains, Any]:
        if not (self.refit_metric or self.straighten):
            return chains, None
        if chains.kernel.metric != "dense":
            raise InputError('refit_metric and straighten need metric="dense"')
        count, size = chains.momenta.shape
        if self.straighten and chains.bend is not None:
            raise InputError("chains can be straightened only once")
        if axes := self.straighten * bend_axes(size, count * (self.moves // 2)):
            chains = chains.replace(bend=Bend.none(chains.points.position[0], axes))
        return chains, _table(self.moves, (chains.points.position, chains.points.gradient))

    def _finished(self, chains: Chains, done: Array) -> Array:
        return done >= self.moves

    def _tuning(self, before: Chains, done: Array) -> tuple[ArrayLike, ArrayLike]:
        if self.refit_metric:
            return jnp.where(done > self.moves // 2, _LATE_TUNING_RATE, 1.0), done + 1 < self.moves // 2
        if before.kernel.metric != "dense":
            return 1.0, False
        return 1.0, (done + 1 != self._bend_rows.stop) | (not self.straighten)

    def _is_brief(self, before: Chains, done: Array) -> ArrayLike:
        return before.kernel.harmonic and done < self._bend_rows.stop

    def _remember(self, chains: Chains, memory: Any, row: Array) -> Any:
        return memory and _write(memory, row, (chains.points.position, chains.points.gradient))

    @property
    def _bend_rows(self) -> slice:
        return slice(self.moves // 4, self.moves * 3 // 4)

    def _between_moves(
        self, key: PRNGKeyArray, before: Chains, chains: Chains, memory: Any, done: Array
    ) -> Chains:
        made, bends = done + 1, self.straighten and chains.bend is not None
        if self.refit_metric:  # Halfway, and again while some moves remain for the step size to follow.
            due = (made == self.moves // 2) | ((made == self.moves * 7 // 8 - 1) & (not bends))
            window = (jnp.arange(self.moves) >= made // 3) & (jnp.arange(self.moves) < made)
            chains = _if(
                due,
                lambda: chains.replace(scale=fit_scale(chains.scale, memory[0], memory[1], window)),
                chains,
            )
        if bends:
            chains = _if(made == self._bend_rows.stop, self._straightened, chains, chains, memory)
        return chains

    def _straightened(self, chains: Chains, history: tuple[Array, Array]) -> Chains:
        """With the bend of the recent history, and with positions and a metric in its coordinates."""
        assert chains.bend is not None
        shape = history[0][self._bend_rows].shape
        positions, gradients = (table[self._bend_rows].reshape(-1, shape[-1]) for table in history)
        bend, *straight = fit_bend(positions, gradients, chains.prediction_scale, len(chains.bend.axes))
        positions, gradients = (table.reshape(shape) for table in straight)
        return chains.replace(
            bend=bend,
            points=eqx.tree_at(lambda points: points.position, chains.points, positions[-1]),
            scale=fit_scale(chains.scale, positions, gradients, jnp.ones(shape[0], bool)),
        )


class KeepSamples(Phase):
    """Moves under a fixed step size and metric, after each of which every chain's state is kept: R − b."""

    samples: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count("samples", self.samples)

    @staticmethod
    def _row(chains: Chains) -> Kept:
        points, last = chains.points, chains.last
        return Kept(chains.states, points.position, points.gradient, last.acceptance, last.divergences)

    def _begin(self, chains: Chains) -> tuple[Chains, Kept]:
        return chains, _table(self.samples, self._row(chains))

    def _finished(self, chains: Chains, done: Array) -> Array:
        return done >= self.samples

    def _remember(self, chains: Chains, memory: Kept, row: Array) -> Kept:
        return _write(memory, row, self._row(chains))

    def _end(self, chains: Chains, memory: Kept) -> Chains:
        states, positions, gradients = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), memory[:3])
        totals = memory.acceptance.mean(), memory.divergences.sum(dtype=jnp.int32)
        return chains.replace(kept=Kept(states, positions, gradients, *totals))
