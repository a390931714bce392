"""A population of Markov chains on prediction × likelihood^temperature, and the move that they all make."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.xla import stored
from jaxtrack.inference._checks import check_choice, check_count, check_key, check_range
from jaxtrack.inference._model import bind_likelihood, drop_infinite, map_states
from jaxtrack.inference._sharding import check_mesh, shard
from jaxtrack.inference._tree import as_float, compiled, rows_of, take
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.filters._prediction import Label, Prediction
from jaxtrack.inference.mcmc._adaptation import refine_scale
from jaxtrack.inference.mcmc._bend import Bend
from jaxtrack.inference.mcmc._hmc import Chain, MoveInfo, metropolis, transition_chain

# Lengths are in units of the metric, in which a normal posterior has a period of 2π.
FIRST_STEP_SIZE = 0.6
_STEP_SIZE_LIMITS = 1e-5, 1.0
_JITTER = 0.65, 0.5  # The least factor on an adapted step, and its range, so that no period resonates.
_HARMONIC_JITTER = (
    0.775,
    0.25,
)  # About the same mean. On the marker posterior, a wider one only adds rejections.
_TRAJECTORY = 1.75  # With the jitter, a quarter of a period: that gives a normal an independent sample.
_LONG_TRAJECTORY = (
    2.4  # Past the quarter, which with kept momentum improves means and costs variances little.
)
_MOST_LEAPFROG_STEPS = 32
_MOST_STEP_GAIN = 2.0  # Change of the log step size for a unit error in acceptance; more would overshoot.
_SPARE_PAIRS = 16  # Pairs of draws for the first metric, beyond two for each dimension.
_FIRST_REFINEMENTS = 3
_CURVATURE_CHAINS = 4  # Each costs a Hessian.


class ChainKernel(eqx.Module):
    """How the chains of an HMC filter move. The arguments are those of `hmc_filter`."""

    step_size: Array | None
    target_acceptance: Array
    tempering: Array | None
    kept_momentum: Array | None
    leapfrog_steps: int | None = eqx.field(static=True)
    metric: str = eqx.field(static=True)
    harmonic: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        step_size: float | None = None,
        leapfrog_steps: int | None = None,
        metric: str = "dense",
        target_acceptance: float = 0.8,
        tempering: float | None = None,
        kept_momentum: float = 0.0,
        harmonic: bool = False,
    ) -> None:
        if harmonic and tempering is not None:
            raise InputError("harmonic steps cannot be combined with tempering, which lengthens them")
        if harmonic and step_size is not None:
            check_range("the step_size of harmonic steps", step_size, 0, math.pi)
        self.harmonic = bool(harmonic)
        if step_size is not None and jnp.ndim(step_size):
            raise InputError(f"step_size must be one number, got shape {jnp.shape(step_size)}")
        self.step_size = None if step_size is None else check_range("step_size", step_size, 0)
        self.leapfrog_steps = (
            None if leapfrog_steps is None else check_count("leapfrog_steps", leapfrog_steps)
        )
        self.metric = check_choice("metric", metric, ("dense", "curvature"))
        self.target_acceptance = check_range("target_acceptance", target_acceptance, 0, 1)
        self.tempering = None if tempering is None else check_range("tempering", tempering, 0)
        fresh = isinstance(kept_momentum, int | float) and kept_momentum == 0
        self.kept_momentum = None if fresh else check_range("kept_momentum", kept_momentum, 0, 1)


@compiled
def _log_likelihood(
    function: Callable, state: PyTree, observation: PyTree, input: PyTree
) -> Float[Array, ""]:
    return bind_likelihood(function, observation, input, keep_infinite=True)(state)


class Target(eqx.Module):
    """The posterior of one step, as its two factors."""

    prediction: Prediction
    observation: PyTree

    def log_likelihood(self, state: PyTree) -> Float[Array, ""]:
        model, input = self.prediction.model, self.prediction.input
        return _log_likelihood(model.log_likelihood, state, self.observation, input)

    def at_position(self, position: Array, label: Label) -> tuple[Float[Array, ""], PyTree]:
        """The log likelihood of the state that a position stands for, and that state."""
        state = self.prediction.state(position, label)
        return self.log_likelihood(state), state


class Observed(NamedTuple):
    """The likelihood's share of a chain, kept apart so that all else can change without evaluating it."""

    log_likelihood: Array
    gradient: Array
    state: PyTree


class LastMove(NamedTuple):
    """What tuning learns from. A row of `displacements` is NaN if it says nothing."""

    acceptance: Float[Array, ""]
    divergences: Int[Array, ""]
    displacements: Float[Array, "chains k"]
    gradient_changes: Float[Array, "chains k"]


class Kept(NamedTuple):
    """The kept samples, which lead with (chains, samples), and how their moves went."""

    states: PyTree
    positions: Float[Array, "chains samples k"]
    gradients: Float[Array, "chains samples k"]
    acceptance: Float[Array, ""]
    divergences: Int[Array, ""]


class Chains(eqx.Module):
    """The chains of one step of an HMC filter, which each piece takes and returns. See `draw_chains`.

    A chain's position holds the new state's free coordinates and, if the mixture's components are not points,
    the previous state's place within its component.

    Attributes:
        temperature: the likelihood's exponent. A start takes it from zero to one.
        log_weights: normalised, and equal once the start is over.
        step_size: ε, in units of the metric.
        scale: the metric, as in `leapfrog`.
        log_evidence: the start's estimate of log p(observation | the earlier ones).
        failed: the observation was impossible for every chain, and is being ignored.
        infinite: the log likelihood was +∞ at some draws of the prediction, which get no weight.
        stages: rises in temperature so far.
        kept: the samples, once there are any.
    """

    target: Target
    kernel: ChainKernel
    points: Chain  # With `Observed` as aux; in the bend's straight coordinates, if there is one.
    labels: Label
    momenta: Float[Array, "chains k"]
    drawn: PyTree  # The states that the prediction gave.
    log_weights: Float[Array, " chains"]
    temperature: Float[Array, ""]
    step_size: Float[Array, ""]
    scale: Array
    prediction_scale: Array
    evaluated: Bool[Array, ""]
    failed: Bool[Array, ""]
    out_of_stages: Bool[Array, ""]
    stages: Int[Array, ""]
    moves: Int[Array, ""]  # Those made at temperature one.
    log_evidence: Float[Array, ""]
    last: LastMove
    bend: Bend | None = None
    kept: Kept | None = None
    infinite: Bool[Array, ""] = eqx.field(default_factory=lambda: jnp.array(False), kw_only=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @property
    def states(self) -> PyTree:
        """Each chain's state."""
        return self.points.aux.state

    @property
    def log_likelihoods(self) -> Float[Array, " chains"]:
        """Each chain's log likelihood, once the chains have been evaluated."""
        return self.points.aux.log_likelihood

    def replace(self, **changes: PyTree) -> "Chains":
        """A copy with other values of some attributes."""
        for name in changes.keys() & {"temperature", "step_size", "log_evidence"}:
            changes[name] = as_float(changes[name]).astype(self.temperature.dtype)
        return dataclasses.replace(self, **changes)

    def take(self, indices: Int[Array, " chains"]) -> "Chains":
        """The chains at these indices, such as `resample_indices` gives."""
        points, labels = take((self.points, self.labels), indices)
        return self.replace(points=points, labels=labels)

    def evaluate(self) -> "Chains":
        """The chains with their log likelihoods, unmoved."""
        return self.replace(evaluated=jnp.array(False)).move(jax.random.key(0))

    def move(self, key: PRNGKeyArray) -> "Chains":
        """One Metropolis step on each chain's ancestor, and one HMC trajectory.

        The first move of freshly drawn chains only evaluates them, so that a loop of moves holds the one
        compiled copy of the likelihood.
        """
        return self._move(key)

    def _move(self, key: PRNGKeyArray, untouched: ArrayLike = False, brief: ArrayLike = False) -> "Chains":
        """`untouched`: nothing has changed since the last move. `brief`: a long trajectory is not wanted."""
        count, size = self.momenta.shape
        # One draw serves the whole move: every separate one costs compilation time.
        uniforms = stored(_random.uniform(key, (count, size + 4))).astype(self.momenta.dtype)
        labels = self._move_ancestors(uniforms[:, :2])

        def densities() -> tuple[Array, Array]:
            points = jax.vmap(self._with_density)(self.points.position, labels, self.points.aux)
            return points.log_density, points.gradient

        if self.bend is not None and labels is self.labels:  # Only under a bend are they worth a branch.
            values = jax.lax.cond(
                untouched, lambda: (self.points.log_density, self.points.gradient), densities
            )
        else:
            values = densities()
        starts = Chain(self.points.position, values[0], values[1], self.points.aux)
        starts = shard(starts, self.mesh)
        points, info, momenta = self._fly(uniforms[:, 2:], starts, labels, brief)

        (density, _), (observed, infinite) = map(
            drop_infinite, (points.log_density, points.aux.log_likelihood)
        )
        impossible = ~self.evaluated & jnp.all(density == -jnp.inf)
        ignored = impossible & jnp.all(jnp.isfinite(points.position), axis=1)
        points = eqx.tree_at(
            lambda p: (p.log_density, p.aux.log_likelihood),
            points,
            (density, jnp.where(ignored, 0, observed)),
        )
        last = LastMove(
            jnp.mean(info.acceptance, where=self.log_weights > -jnp.inf),
            jnp.sum(info.diverged, dtype=jnp.int32),
            jnp.where((starts.log_density > -jnp.inf)[:, None], points.position - starts.position, jnp.nan),
            points.gradient - starts.gradient,
        )
        return self.replace(
            points=shard(points, self.mesh),
            labels=labels,
            momenta=momenta,
            evaluated=jnp.array(True),
            failed=self.failed | impossible,
            infinite=self.infinite | infinite,
            moves=self.moves + (self.temperature >= 1),
            last=last,
        )

    def tune(self, rate: ArrayLike = 1.0, metric: ArrayLike = True) -> "Chains":
        """Adapt the step size to the last move at this `rate`, and the metric too if `metric` is true."""
        step_size = self.step_size
        if self.kernel.step_size is None:
            gain = min(_MOST_STEP_GAIN, 0.5 * math.sqrt(len(self.momenta))) * jnp.asarray(rate)
            tuned = step_size * jnp.exp(gain * (self.last.acceptance - self.kernel.target_acceptance))
            step_size = jnp.where(gain > 0, jnp.clip(tuned, *_STEP_SIZE_LIMITS), step_size)

        def refined() -> Array:
            if self.kernel.metric == "curvature":
                return self._curvature_scale()
            return refine_scale(self.scale, self.last.displacements, self.last.gradient_changes)

        scale = self.scale if metric is False else jax.lax.cond(metric, refined, lambda: self.scale)
        return self.replace(step_size=step_size, scale=scale)

    def _bent(self, straight: Array) -> tuple[Array, Callable]:
        return (straight, lambda gradient: gradient) if self.bend is None else self.bend(straight)

    def _with_density(self, straight: Array, label: Label, observed: Observed) -> Chain:
        position, pull = self._bent(straight)
        prior = Chain.at(lambda v: self.target.prediction.log_density(v, label)[0], position)
        valid = jnp.isfinite(prior.log_density + observed.log_likelihood)
        # Trajectories under any force leave the density invariant, so a gradient of NaN only slows them.
        force = jnp.where(jnp.isnan(observed.gradient), 0, observed.gradient)
        valid &= ~jnp.any(jnp.isinf(observed.gradient))
        return Chain(
            straight,
            jnp.where(valid, prior.log_density + self.temperature * observed.log_likelihood, -jnp.inf),
            jnp.where(valid, pull(prior.gradient + self.temperature * force), 0),
            observed,
        )

    def _move_ancestors(self, uniforms: Float[Array, "chains 2"]) -> Label:
        """Metropolis on the ancestor. It must leave the state, and so the likelihood, unchanged."""
        prediction = self.target.prediction
        if prediction.components == 1 or prediction.summed:
            return self.labels

        def move(uniforms: Array, straight: Array, label: Label) -> Label:
            proposed = (uniforms[0] * prediction.components).astype(label.ancestor.dtype)
            values, states = jax.vmap(
                lambda ancestor: prediction.log_density(self._bent(straight)[0], Label(ancestor, label.free))
            )(jnp.stack([label.ancestor, proposed]))
            same = jnp.all(jnp.array([jnp.array_equal(*pair) for pair in jax.tree.leaves(states)]))
            accepted = self.evaluated & same & metropolis(uniforms[1], values[1] - values[0])[1]
            return Label(jnp.where(accepted, proposed, label.ancestor), label.free)

        return jax.vmap(move)(uniforms, self.points.position, self.labels)

    def _fly(
        self, uniforms: Array, starts: Chain, labels: Label, brief: ArrayLike
    ) -> tuple[Chain, MoveInfo, Array]:
        kernel, momenta, length = (
            self.kernel,
            stored(_random.to_normal(uniforms[:, 2:])),
            jnp.array(_TRAJECTORY),
        )
        if kernel.kept_momentum is not None:
            kept = jnp.where(self.moves > 0, kernel.kept_momentum, 0)
            momenta = kept * self.momenta + jnp.sqrt(1 - kept**2) * momenta
            length = jnp.where(brief | (self.moves == 0), length, _LONG_TRAJECTORY)
        enough = jnp.clip(jnp.round(length / self.step_size), 1, _MOST_LEAPFROG_STEPS).astype(int)
        steps = jnp.where(self.evaluated, kernel.leapfrog_steps or enough, 1)
        step_size = jnp.where(self.evaluated, self.step_size, 0)

        def fly(
            uniforms: Array, momentum: Array, start: Chain, label: Label
        ) -> tuple[Chain, MoveInfo, Array]:
            def evaluate(straight: Array) -> Chain:
                position, _ = self._bent(straight)
                (value, state), gradient = jax.value_and_grad(self.target.at_position, has_aux=True)(
                    position, label
                )
                value, gradient = jnp.where(self.failed, 0, value), jnp.where(self.failed, 0, gradient)
                chain = self._with_density(
                    straight, label, Observed(value.astype(position.dtype), gradient, state)
                )
                # The move that only evaluates accepts a likelihood of +∞, so that it can be reported.
                density = jnp.where(~self.evaluated & (value == jnp.inf), jnp.inf, chain.log_density)
                return Chain(straight, density, chain.gradient, chain.aux)

            least, spread = _HARMONIC_JITTER if kernel.harmonic else _JITTER
            jitter = least + spread * uniforms[0] if kernel.step_size is None else 1
            return transition_chain(
                momentum,
                uniforms[1],
                evaluate,
                start,
                step_size * jitter,
                steps,
                self.scale,
                kernel.tempering,
                kernel.harmonic,
            )

        return map_states(self.target.prediction.model, fly, uniforms[:, :2], momenta, starts, labels)

    def _curvature_scale(self) -> Array:
        """Poon and Fleet's (18), averaged over a few of the chains."""
        prediction, count = self.target.prediction, len(self.momenta)

        def curvature(position: Array, label: Label) -> Array:
            def second_derivatives(function: Callable) -> Array:
                return jnp.abs(jnp.diag(jax.jacrev(jax.grad(lambda v: function(v, label)[0]))(position)))

            observed = jnp.where(self.failed, 0, second_derivatives(self.target.at_position))
            return second_derivatives(prediction.log_density) + self.temperature * observed

        few = jnp.linspace(0, count - 1, min(count, _CURVATURE_CHAINS)).astype(jnp.int32)
        values = map_states(prediction.model, curvature, *take((self.points.position, self.labels), few))
        mean = jnp.mean(values, axis=0, where=jnp.isfinite(values))
        return jnp.where(mean > 0, jax.lax.rsqrt(mean), self.scale)


def _prediction_scale(prediction: Prediction, positions: Array, labels: Label, metric: str) -> Array:
    """The metric of the prediction alone, from pairs of draws that share an ancestor."""
    moves = positions[::2] - positions[1::2]
    sd = jnp.sqrt(0.5 * jnp.mean(moves**2, axis=0, where=jnp.isfinite(moves)))
    sd = jnp.where(sd > 0, sd, 1)
    if metric == "curvature":
        return sd
    gradients, _ = jax.vmap(jax.grad(prediction.log_density, has_aux=True))(positions, labels)
    changes = gradients[::2] - gradients[1::2]
    return jax.lax.fori_loop(
        0, _FIRST_REFINEMENTS, lambda _, scale: refine_scale(scale, moves, changes), jnp.diag(sd)
    )


def draw_chains(
    key: PRNGKeyArray,
    prediction: Prediction,
    observation: PyTree,
    count: int,
    kernel: ChainKernel | None = None,
    *,
    step_size: ArrayLike = FIRST_STEP_SIZE,
    mesh: Mesh | None = None,
) -> Chains:
    """`count` chains drawn from the prediction, at temperature zero and not yet evaluated.

    `step_size` is where adaptation starts, unless the kernel fixes it.
    """
    kernel, count, components = kernel or ChainKernel(), check_count("count", count), prediction.components
    ancestor_key, key = _random.split(check_key(key))
    ancestors = jnp.zeros(count, jnp.int32)
    if components > 1:  # One from each stratum, which is from the chain's own samples.
        strata = (
            jnp.arange(count, dtype=jnp.float32) + stored(_random.uniform(ancestor_key, (count,)))
        ) / count
        ancestors = jnp.minimum((strata * components).astype(jnp.int32), components - 1)
    size = jax.eval_shape(lambda: prediction.draw(key, ancestors[0]))[0].size
    if size == prediction.offset_size:
        raise InputError("hmc_filter needs a state with random floating-point leaves; use particle_filter")
    pairs = np.linspace(0, components - 1, 2 * size + _SPARE_PAIRS, dtype=np.int32).repeat(2)
    prediction, *draws = prediction.draw_many(key, jnp.append(ancestors, pairs))
    positions, labels, states = rows_of(draws, slice(count))
    spare = rows_of(draws, slice(count, None))
    scale = _prediction_scale(prediction, spare[0], spare[1], kernel.metric)

    dtype, zeros, mesh = positions.dtype, jnp.zeros_like(positions), check_mesh(mesh, "chains", count)
    zero, none, no = jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    unevaluated = Observed(jnp.full(count, -jnp.inf, dtype), zeros, states)
    return Chains(
        target=Target(prediction, observation),
        kernel=kernel,
        points=shard(jax.vmap(Chain.unevaluated)(positions, unevaluated), mesh),
        labels=labels,
        momenta=zeros,
        drawn=states,
        log_weights=jnp.full(count, -math.log(count), dtype),
        temperature=zero,
        step_size=as_float(step_size if kernel.step_size is None else kernel.step_size).astype(dtype),
        scale=scale,
        prediction_scale=scale,
        evaluated=no,
        failed=no,
        out_of_stages=no,
        stages=none,
        moves=none,
        log_evidence=zero,
        last=LastMove(zero, none, zeros, zeros),
        mesh=mesh,
    )
