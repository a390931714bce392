"""One step of the HMC filter: from draws of the prediction to samples of the posterior.

A single loop evaluates the starts, tempers, burns in and samples, so the likelihood is compiled once.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import solve
from jaxtrack.inference._filter import Info
from jaxtrack.inference._model import map_states
from jaxtrack.inference._sharding import shard
from jaxtrack.inference._tree import matmul, select, take
from jaxtrack.inference.distributions import _random as _random
from jaxtrack.inference.filters._particles import Particles, add_log_weights
from jaxtrack.inference.filters._prediction import Label, Prediction
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.mcmc._adaptation import fit_scale, next_increment, refine_scale
from jaxtrack.inference.mcmc._bend import Bend, bend_axes, fit_bend
from jaxtrack.inference.mcmc._hmc import Chain, MoveInfo, metropolis, transition_chain

_MAX_STAGES = 2000
_MAX_LEAPFROG_STEPS = 32
_TRAJECTORY = 1.75  # With the jitter, a quarter of a period: that gives a normal an independent sample.
_LONG_TRAJECTORY = 2.4  # Past the quarter, which improves means and costs variances little.
_PERSISTENCE = 0.5  # Of the momentum in long runs (Horowitz, 1991), so that slow directions keep going.
_LONG_BURN_IN = 16  # From this many moves, the burn-in has enough history to fit a metric to.


class Settings(eqx.Module):
    step_size: Array | None
    target_acceptance: Array
    tempering: Array | None
    chains: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    burn_in: int = eqx.field(static=True)
    leapfrog_steps: int | None = eqx.field(static=True)
    start: str = eqx.field(static=True)
    metric: str = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def windowed(self) -> bool:
        return self.metric == "dense" and self.burn_in >= _LONG_BURN_IN

    @property
    def bend_rows(self) -> slice:
        """The moves of the burn-in to which the bend is fitted."""
        return slice(self.burn_in // 4, self.burn_in * 3 // 4)


class Samples(NamedTuple):
    states: PyTree
    positions: Array
    gradients: Array


class _Terms(NamedTuple):
    """The likelihood's share of a chain, kept apart so that all else can change without evaluating it."""

    log_likelihood: Array
    gradient: Array
    state: PyTree


class _Loop(eqx.Module):
    key: PRNGKeyArray
    chains: Chain
    momenta: Array
    labels: Label
    log_weights: Array
    temperature: Array
    scale: Array
    prediction_scale: Array
    bend: Bend | None  # The chains' positions and gradients are in its straight coordinates.
    step_size: Array
    evaluated: Array
    failed: Array
    stages: Array
    moves: Array  # Those made at temperature one.
    log_evidence: Array
    acceptance: Array
    divergences: Array
    history: Samples

    def bent(self, straight: Array) -> tuple[Array, Callable]:
        return (straight, lambda gradient: gradient) if self.bend is None else self.bend(straight)


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    settings: Settings
    prediction: Prediction
    log_likelihood: Callable

    def __call__(self, key: PRNGKeyArray, step_size: Array) -> tuple[Samples, Array, Info]:
        """The kept samples by chain and move, the metric they were drawn with, and diagnostics."""
        total = self.settings.burn_in + self.settings.samples
        loop = jax.lax.while_loop(lambda loop: loop.moves < total, self._iterate, self._begin(key, step_size))
        info = Info(
            log_evidence=jnp.where(loop.failed, -jnp.inf, loop.log_evidence),
            failed=loop.failed,
            acceptance=loop.acceptance / self.settings.samples,
            divergences=loop.divergences,
            step_size=loop.step_size,
            stages=loop.stages,
        )
        kept = jax.tree.map(lambda leaf: leaf[self.settings.burn_in :].swapaxes(0, 1), loop.history)
        return kept, loop.scale, info

    def _begin(self, key: PRNGKeyArray, step_size: Array) -> _Loop:
        key, ancestor_key, draw_key = jax.random.split(key, 3)
        count, components = self.settings.chains, self.prediction.components
        ancestors = jnp.zeros(count, jnp.int32)
        if components > 1:  # One from each stratum, which is from the chain's own samples.
            strata = (jnp.arange(count, dtype=jnp.float32) + _random.uniform(ancestor_key, (count,))) / count
            ancestors = jnp.minimum((strata * components).astype(jnp.int32), components - 1)
        # Beyond the starts come pairs of draws that share an ancestor, from which the first metric is made.
        size = jax.eval_shape(lambda: self.prediction.draw(key, ancestors[0]))[0].size
        ancestors = jnp.append(
            ancestors, np.linspace(0, components - 1, 2 * size + 16, dtype=np.int32).repeat(2)
        )
        draws = jax.vmap(self.prediction.draw)(jax.random.split(draw_key, len(ancestors)), ancestors)
        positions, labels = jax.tree.map(lambda leaf: leaf[:count], draws)
        if positions.shape[1] == self.prediction.offset_size:
            raise InputError(
                "hmc_filter needs a state with random floating-point leaves; use particle_filter"
            )
        states = jax.vmap(self.prediction.state)(positions, labels)
        terms = _Terms(jnp.full(count, -jnp.inf, positions.dtype), jnp.zeros_like(positions), states)
        zero, none, no = jnp.zeros((), positions.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
        scale = self._prediction_scale(*jax.tree.map(lambda leaf: leaf[count:], draws))
        axes = self.settings.windowed * bend_axes(size, count * (self.settings.burn_in // 2))
        return _Loop(
            key=key,
            chains=shard(jax.vmap(Chain.unevaluated)(positions, terms), self.settings.mesh),
            momenta=jnp.zeros_like(positions),
            labels=labels,
            log_weights=jnp.full(count, -math.log(count), positions.dtype),
            temperature=zero,
            scale=scale,
            prediction_scale=scale,
            bend=Bend.none(positions[0], axes) if axes else None,
            step_size=step_size.astype(positions.dtype),
            evaluated=no,
            failed=no,
            stages=none,
            moves=none,
            log_evidence=zero,
            acceptance=zero,
            divergences=none,
            history=jax.tree.map(
                lambda leaf: jnp.zeros(
                    (self.settings.burn_in + self.settings.samples, *leaf.shape), leaf.dtype
                ),
                Samples(states, positions, positions),
            ),
        )

    def _prediction_scale(self, positions: Array, labels: Label) -> Array:
        gradients, _ = jax.vmap(jax.grad(self.prediction.log_density, has_aux=True))(positions, labels)
        moves, changes = positions[::2] - positions[1::2], gradients[::2] - gradients[1::2]
        sd = jnp.sqrt(0.5 * jnp.mean(moves**2, axis=0, where=jnp.isfinite(moves)))
        sd = jnp.where(sd > 0, sd, 1)
        if self.settings.metric == "curvature":
            return sd
        return jax.lax.fori_loop(0, 3, lambda _, scale: refine_scale(scale, moves, changes), jnp.diag(sd))

    def _likelihood(self, position: Array, label: Label) -> tuple[Array, PyTree]:
        state = self.prediction.state(position, label)
        return self.log_likelihood(state), state

    def _combine(self, loop: _Loop, straight: Array, label: Label, terms: _Terms) -> Chain:
        (position, pull), temperature = loop.bent(straight), loop.temperature
        prior = Chain.at(lambda v: self.prediction.log_density(v, label)[0], position)
        valid = jnp.isfinite(prior.log_density + terms.log_likelihood) & jnp.all(jnp.isfinite(terms.gradient))
        return Chain(
            straight,
            jnp.where(valid, prior.log_density + temperature * terms.log_likelihood, -jnp.inf),
            jnp.where(valid, pull(prior.gradient + temperature * terms.gradient), 0),
            terms,
        )

    def _move(self, uniforms: Array, loop: _Loop) -> tuple[Chain, MoveInfo, Array]:
        settings = self.settings
        momenta = _random.to_normal(uniforms[:, 2:])
        if settings.windowed and settings.leapfrog_steps is None:
            kept = jnp.where(loop.moves > 0, _PERSISTENCE, 0)
            momenta = kept * loop.momenta + jnp.sqrt(1 - kept**2) * momenta
        if settings.leapfrog_steps is not None:
            steps = jnp.array(settings.leapfrog_steps)
        else:
            length = jnp.where(settings.windowed & (loop.moves > 0), _LONG_TRAJECTORY, _TRAJECTORY)
            steps = jnp.clip(jnp.round(length / loop.step_size), 1, _MAX_LEAPFROG_STEPS).astype(int)
        steps, step_size = jnp.where(loop.evaluated, steps, 1), jnp.where(loop.evaluated, loop.step_size, 0)

        def move(
            uniforms: Array, momentum: Array, chain: Chain, label: Label
        ) -> tuple[Chain, MoveInfo, Array]:
            def evaluate(straight: Array) -> Chain:
                position, _ = loop.bent(straight)
                (value, state), gradient = jax.value_and_grad(self._likelihood, has_aux=True)(position, label)
                value, gradient = jnp.where(loop.failed, 0, value), jnp.where(loop.failed, 0, gradient)
                terms = _Terms(value.astype(position.dtype), gradient, state)
                return self._combine(loop, straight, label, terms)

            size = step_size * (0.65 + 0.5 * uniforms[0]) if settings.step_size is None else step_size
            return transition_chain(
                momentum, uniforms[1], evaluate, chain, size, steps, loop.scale, settings.tempering
            )

        return map_states(self.prediction.model, move, uniforms[:, :2], momenta, loop.chains, loop.labels)

    def _move_ancestor(self, uniforms: Array, position: Array, label: Label) -> Label:
        """Metropolis on the ancestor. It must leave the state, and so the likelihood, unchanged."""
        ancestor = (uniforms[0] * self.prediction.components).astype(label.ancestor.dtype)
        proposal = Label(ancestor, label.free)
        (old, before), (new, after) = (
            self.prediction.log_density(position, candidate) for candidate in (label, proposal)
        )
        same = jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, before, after))))
        return select(same & metropolis(uniforms[1], new - old)[1], proposal, label)

    def _heat(self, key: PRNGKeyArray, before: _Loop, loop: _Loop) -> _Loop:
        """Raise the temperature, reweight, and resample if the weights are uneven or the rise is the last."""
        count, size = loop.chains.position.shape
        log_likelihoods, remaining = loop.chains.aux.log_likelihood, 1 - loop.temperature
        widths = jnp.sum(loop.scale**2, axis=1) if loop.scale.ndim == 2 else loop.scale**2
        separation = loop.chains.position.var(axis=0) / widths
        increment = remaining
        if self.settings.start == "tempered":
            # Only the weights carry mass between separated modes, and small stages make them less noisy.
            loss = min(0.02 * math.sqrt(size), 0.2)
            keep = 1 - jnp.where(jnp.max(separation) > 9, max(loss / 25, 0.003), loss)
            # A rise chosen from the very values that it weights would bias the evidence downwards.
            earlier = jnp.where(before.evaluated, before.chains.aux.log_likelihood, log_likelihoods)
            increment = next_increment(loop.log_weights, earlier, remaining, keep)
            increment = jnp.where(loop.stages + 1 < _MAX_STAGES, increment, remaining)
        temperature = jnp.where(increment < remaining, loop.temperature + increment, 1)
        weighted, info = add_log_weights(Particles((), loop.log_weights), increment * log_likelihoods)

        # Sorted along the coordinate in which the chains differ most, each mode keeps its share to one chain.
        order = jnp.argsort(loop.chains.position[:, jnp.argmax(separation)])
        needed = (weighted.ess < 0.5 * count) | (temperature >= 1)
        chosen = order[resample_indices(key, weighted.log_weights[order])]
        chains, labels = take((loop.chains, loop.labels), jnp.where(needed, chosen, jnp.arange(count)))
        return dataclasses.replace(
            loop,
            chains=chains,
            labels=labels,
            log_weights=jnp.where(needed, -math.log(count), weighted.log_weights),
            temperature=temperature,
            stages=loop.stages + 1,
            log_evidence=loop.log_evidence + info.log_evidence,
        )

    def _curvature_scale(self, loop: _Loop) -> Array:
        """Poon and Fleet's (18), averaged over a few of the chains."""

        def curvature(position: Array, label: Label) -> Array:
            def second_derivatives(function: Callable) -> Array:
                return jnp.abs(jnp.diag(jax.jacrev(jax.grad(lambda v: function(v, label)[0]))(position)))

            likelihood = jnp.where(loop.failed, 0, second_derivatives(self._likelihood))
            return second_derivatives(self.prediction.log_density) + loop.temperature * likelihood

        few = jnp.linspace(0, self.settings.chains - 1, min(self.settings.chains, 4)).astype(jnp.int32)
        values = map_states(self.prediction.model, curvature, *take((loop.chains.position, loop.labels), few))
        mean = jnp.mean(values, axis=0, where=jnp.isfinite(values))
        return jnp.where(mean > 0, jax.lax.rsqrt(mean), loop.scale)

    def _dense_scale(self, before: _Loop, moved: Chain, temperature: Array) -> Array:
        moves = moved.position - before.chains.position
        changes = moved.gradient - before.chains.gradient
        usable = before.chains.log_density > -jnp.inf
        if self.settings.start == "resample":
            # The whole likelihood arrives at once, before any move: compare neighbouring chains instead.
            gaps, pulls = (x - jnp.roll(x, 1, axis=0) for x in (moved.position, moved.aux.gradient))
            restoring = solve(matmul(before.scale, before.scale.T), gaps.T).T
            moves, changes = select(
                before.evaluated, (moves, changes), (gaps, temperature * pulls - restoring)
            )
            usable |= ~before.evaluated
        return refine_scale(before.scale, jnp.where(usable[:, None], moves, jnp.nan), changes)

    def _window_scale(self, loop: _Loop) -> Array:
        rows = jnp.arange(self.settings.burn_in)
        window = (rows >= loop.moves // 3) & (rows < loop.moves)
        return fit_scale(
            loop.scale, loop.history.positions[: len(rows)], loop.history.gradients[: len(rows)], window
        )

    def _straighten(self, loop: _Loop) -> tuple[Bend, Array, Array]:
        """The bend of the recent history; and the chains' positions and a metric, in its coordinates."""
        assert loop.bend is not None
        tables = [table[self.settings.bend_rows] for table in loop.history[1:]]
        shape = tables[0].shape
        positions, gradients = (table.reshape(-1, shape[-1]) for table in tables)
        bend, *straight = fit_bend(positions, gradients, loop.prediction_scale, len(loop.bend.axes))
        positions, gradients = (table.reshape(shape) for table in straight)
        return bend, positions[-1], fit_scale(loop.scale, positions, gradients, jnp.ones(shape[0], bool))

    def _iterate(self, before: _Loop) -> _Loop:
        settings = self.settings
        key, move_key, heat_key = jax.random.split(before.key, 3)
        # One draw serves the whole iteration: every separate one costs compilation time.
        positions = before.chains.position
        uniforms = _random.uniform(move_key, (settings.chains, positions.shape[1] + 4)).astype(
            positions.dtype
        )
        moved, info, momenta = self._move(uniforms[:, 2:], before)
        acceptance = jnp.mean(info.acceptance, where=before.log_weights > -jnp.inf)

        # If every start is impossible, begin again without the likelihood.
        retry = ~before.evaluated & ~before.failed & jnp.all(moved.log_density == -jnp.inf)
        hot = before.temperature >= 1
        sampling = hot & (before.moves >= settings.burn_in)
        latest = Samples(moved.aux.state, moved.position, moved.gradient)
        loop = dataclasses.replace(
            before,
            key=key,
            chains=moved,
            momenta=momenta,
            evaluated=~retry,
            failed=before.failed | retry,
            moves=before.moves + hot,
            acceptance=before.acceptance + jnp.where(sampling, acceptance, 0),
            divergences=before.divergences + jnp.sum(sampling & info.diverged, dtype=jnp.int32),
            # Until the temperature reaches one, row 0 is overwritten.
            history=jax.tree.map(lambda rows, x: rows.at[before.moves].set(x), before.history, latest),
        )
        loop = jax.lax.cond(hot | retry, lambda: loop, lambda: self._heat(heat_key, before, loop))

        # The step size and the metric stay fixed over the samples that are kept.
        step_size = loop.step_size
        if settings.step_size is None:
            gain = min(2.0, 0.5 * math.sqrt(settings.chains))
            late = settings.windowed & (before.moves > settings.burn_in // 2)
            error = (acceptance - settings.target_acceptance) / jnp.where(late, 3, 1)
            tuned = jnp.clip(step_size * jnp.exp(gain * error), 1e-5, 1.0)
            step_size = jnp.where(before.evaluated & ~sampling, tuned, step_size)
        if settings.metric == "curvature":
            scale = jax.lax.cond(hot, lambda: loop.scale, lambda: self._curvature_scale(loop))
        else:
            done = loop.moves >= settings.burn_in // 2 if settings.windowed else sampling
            scale = jax.lax.cond(
                done, lambda: loop.scale, lambda: self._dense_scale(before, moved, loop.temperature)
            )
        if settings.windowed:  # Halfway, and again while some moves remain for the step size to follow.
            due = loop.moves == settings.burn_in // 2
            due |= (loop.moves == settings.burn_in * 7 // 8 - 1) & (loop.bend is None)
            scale = jax.lax.cond(due, lambda: self._window_scale(loop), lambda: scale)

        chains, bend = loop.chains, loop.bend
        if bend is not None:
            bend, positions, scale = jax.lax.cond(
                loop.moves == settings.bend_rows.stop,
                lambda: self._straighten(loop),
                lambda: (bend, chains.position, scale),
            )
            loop = dataclasses.replace(
                loop, bend=bend, chains=dataclasses.replace(chains, position=positions)
            )

        labels = loop.labels
        if self.prediction.components > 1 and not self.prediction.summed:
            positions = jax.vmap(lambda straight: loop.bent(straight)[0])(loop.chains.position)
            labels = jax.vmap(self._move_ancestor)(uniforms[:, :2], positions, labels)
        chains = jax.vmap(self._combine, (None, 0, 0, 0))(loop, loop.chains.position, labels, loop.chains.aux)
        chains = shard(chains, settings.mesh)
        return dataclasses.replace(loop, chains=chains, labels=labels, step_size=step_size, scale=scale)
