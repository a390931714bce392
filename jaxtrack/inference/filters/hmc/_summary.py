"""Summarise and predict: from the kept samples to the filter's state, and on to the next prediction."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._upgrades import ADDED
from jaxtrack.inference._checks import check_choice
from jaxtrack.inference._filter import Info
from jaxtrack.inference._model import Model, check_model
from jaxtrack.inference._tree import flatten, is_float, rows_of, select, take, unflatten
from jaxtrack.inference.distributions._bounds import Bounds
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters._prediction import Prediction
from jaxtrack.inference.filters.hmc._chains import Chains, Kept
from jaxtrack.inference.filters.hmc._fitted_mixture import (
    Regression,
    are_too_few,
    fit_mixture,
    moments,
    regress,
)
from jaxtrack.inference.filters.hmc._nodes import NODES, as_particles, stand_in_nodes, states_at, weigh_nodes
from jaxtrack.inference.filters.hmc._outliers import OutlierRun

_FEWEST_BATCHES = 32  # for the effective sample size
_NORMAL_TOLERANCE = 0.03  # in sds: a fit this close to one normal, and to the nodes, is kept for its tails


def pool(samples: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), samples)


class ChainSamples(eqx.Module):
    """The state of an HMC filter.

    Attributes:
        samples: the kept states; every leaf leads with (chains, samples).
        mean: the posterior mean.
        variance: the posterior variance of each component.
        centres: the components of the next step's prior.
        spread: a square root of the covariance they share, or None if they are points.
        step_size: where the next step's adaptation starts.
        bounds: each component's `low` and `high`. Beside a bound, `spread` is in logarithms or logits.
        nodes: for a state of one number, the posterior as weighted points that reach far into its tails.
        outliers: with more numbers, the record of recent outliers from which a shift of level is suspected.
    """

    samples: PyTree
    mean: PyTree
    variance: PyTree
    centres: PyTree
    spread: Float[Array, "d d"] | None
    step_size: Float[Array, ""]
    bounds: Bounds | None = None
    nodes: Particles | None = None
    outliers: OutlierRun | None = eqx.field(default=None, kw_only=True, metadata=ADDED)

    @property
    def points(self) -> Particles:
        """The posterior as weighted points."""
        return Particles(pool(self.samples)) if self.nodes is None else self.nodes

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.points.sample(key)

    def draws(self, key: PRNGKeyArray, count: int) -> PyTree:
        return self.points.draws(key, count)


def predict_mixture(
    model: Model, state: ChainSamples | None, input: PyTree = None, *, summed: bool = False
) -> Prediction:
    """The transition applied to the mixture in `state`; or the initial distribution, if that is None.

    If `summed`, its density is the sum over all the components, as in the papers. Otherwise each chain holds
    one component as a variable of its own.
    """
    if state is None:
        return Prediction(check_model(model), input)
    prediction = Prediction(check_model(model), input, state.centres, state.spread, summed, nodes=state.nodes)
    return prediction.within(state.bounds)


def _worst_ess(states: Float[Array, "chains samples d"]) -> Float[Array, ""]:
    """By batch means. A batch is a whole chain, unless chains are few."""
    chains, samples, size = states.shape
    pieces = min(-(-_FEWEST_BATCHES // chains), samples)
    means = states[:, : samples - samples % pieces].reshape(chains * pieces, -1, size).mean(axis=1)
    variance = states.var(axis=(0, 1))
    ess = max(len(means) - 1, 1) * variance / means.var(axis=0)
    return jnp.min(ess, where=variance > 0, initial=float(chains * samples))


def _kept(chains: Chains) -> tuple[Kept, Float[Array, "chains samples d"], Info]:
    """The samples, also as vectors, and the step's diagnostics."""
    if (kept := chains.kept) is None:
        raise InputError("these chains have no samples to summarise; apply KeepSamples to them first")
    vectors = jax.vmap(jax.vmap(flatten))(kept.states)
    count, samples, size = kept.positions.shape
    info = Info(
        log_evidence=jnp.where(chains.failed, -jnp.inf, chains.log_evidence),
        failed=chains.failed,
        ess=_worst_ess(vectors - vectors[:1, :1]),
        acceptance=kept.acceptance,
        divergences=kept.divergences,
        step_size=chains.step_size,
        stages=chains.stages,
        divergence_rate=kept.divergences / (vectors.shape[0] * vectors.shape[1]),
        out_of_stages=chains.out_of_stages,
        infinite=chains.infinite,
        nan_gradient=jnp.any(jnp.isnan(chains.points.aux.gradient)),
        too_few=jnp.array(vectors.shape[-1] > 1 and are_too_few(count, max(samples, 2), size)),
    )
    return kept, vectors, info


class PointSummary(eqx.Module):
    """Make the next prior from points: all the "samples", each chain's "final" one, or their "means"."""

    points: str = eqx.field(static=True, default="samples")

    def __check_init__(self) -> None:
        check_choice("points", self.points, ("samples", "final", "means"))

    def __call__(self, key: PRNGKeyArray, chains: Chains) -> tuple[ChainSamples, Info]:
        kept, _, info = _kept(chains)

        def centres(leaf: Array) -> Array:
            if self.points == "samples":
                return pool(leaf)
            return leaf.mean(axis=1) if self.points == "means" and is_float(leaf) else leaf[:, -1]

        pooled, points = Particles(pool(kept.states)), jax.tree.map(centres, kept.states)
        return ChainSamples(kept.states, pooled.mean, pooled.variance, points, None, chains.step_size), info


class FittedSummary(eqx.Module):
    """Make the next prior from a smooth mixture, fitted to the samples and their gradients.

    The fit is in unconstrained coordinates. It is exact for a normal posterior, and keeps separate modes, and
    as much of the skew and tails as the dimension allows.

    Args:
        nodes: if the state is a single number, also weigh the posterior on nodes that the chains place. That
            is far more accurate for the shares of modes, the far tails and the evidence.
    """

    nodes: bool = eqx.field(static=True, default=True)

    def _blank(self, like: PyTree, chains: int, samples: int) -> ChainSamples:
        """A state with the shapes of those that this makes, and the step size of zero that marks it."""

        def repeated(*counts: int) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*counts, *leaf.shape)), like)

        vector = flatten(like)
        nodes = Particles(repeated(NODES)) if self.nodes and len(vector) == 1 else None
        mixture = (
            repeated(chains * samples),
            jnp.diag(vector),
            jnp.zeros((), vector.dtype),
            Bounds.none(vector),
        )
        outliers = OutlierRun.none(like) if nodes is None else None
        return ChainSamples(repeated(chains, samples), like, like, *mixture, nodes, outliers=outliers)

    def __call__(self, key: PRNGKeyArray, chains: Chains) -> tuple[ChainSamples, Info]:
        kept, vectors, info = _kept(chains)
        pooled, size = pool(kept.states), vectors.shape[-1]
        weighs = self.nodes and sum(leaf[0].size for leaf in jax.tree.leaves(pooled)) == 1
        bounds = chains.target.prediction.find_bounds(chains.points.position, chains.labels, pool(vectors))
        free = vectors if bounds is None else jax.vmap(jax.vmap(bounds.unconstrain))(vectors)

        # One regression serves the state's moments and the free coordinates' mixture. About a sample, no
        # digits are spent on the origin.
        columns = vectors if bounds is None else jnp.concatenate([vectors, free], axis=-1)
        origin, columns = columns[0, 0], columns - columns[:1, :1]
        fit = regress(columns, kept.positions, kept.gradients, chains.scale)
        mean, variance = (x[:size] for x in moments(pool(columns), fit))
        free_fit = Regression(*(x[..., -size:] for x in fit))
        centres, spread = fit_mixture(columns[..., -size:], free_fit, keep_shape=not weighs)
        mean, centres = origin[:size] + mean, origin[None, -size:] + centres

        points = centres if bounds is None else jax.vmap(bounds.constrain)(centres)
        state = ChainSamples(
            kept.states,
            _with_integers(mean, Particles(pooled).mean, pooled),
            _with_integers(variance, Particles(pooled).variance, pooled),
            jax.vmap(unflatten)(points, pooled),
            spread,
            chains.step_size,
            bounds or Bounds.none(mean),
        )
        if weighs:
            return _with_nodes(key, chains, state, info, pool(free)[:, 0], centres[:, 0], bounds)
        return state, info


def _with_integers(vector: Float[Array, " d"], plain: PyTree, states: PyTree) -> PyTree:
    """A moment of the floating leaves from `vector`, and of the integer leaves from `plain`."""
    fitted = unflatten(vector, rows_of(states, 0))
    return jax.tree.map(lambda a, b: a if is_float(a) else b, fitted, plain)


def _with_nodes(
    key: PRNGKeyArray,
    chains: Chains,
    fitted: ChainSamples,
    info: Info,
    samples: Float[Array, " n"],
    centres: Float[Array, " n"],
    bounds: Bounds | None,
) -> tuple[ChainSamples, Info]:
    """The state with its nodes, which give its moments, prior and evidence if they can be trusted."""
    assert fitted.spread is not None
    like, spread, drawn = rows_of(chains.states, 0), fitted.spread[0, 0], jax.vmap(flatten)(chains.drawn)
    drawn = drawn if bounds is None else jax.vmap(bounds.unconstrain)(drawn)
    weighed = weigh_nodes(key, chains, samples, drawn[:, 0], bounds)
    free = Particles(*select(weighed.trusted, weighed[:2], stand_in_nodes(centres, spread)))
    nodes = as_particles(free.values, free.log_weights, bounds, like)

    misfit = jnp.stack([centres.std(), centres.mean() - free.mean, spread - free.sd])
    keeps_fit = ~weighed.trusted | jnp.all(jnp.abs(misfit) < _NORMAL_TOLERANCE * spread)
    levels = (jnp.arange(len(centres)) + 0.5) / len(centres)
    quantiles = take(free.values, jnp.searchsorted(jnp.cumsum(free.weights), levels, method="compare_all"))
    mean, variance = select(weighed.trusted, (nodes.mean, nodes.variance), (fitted.mean, fitted.variance))
    state = dataclasses.replace(
        fitted,
        mean=mean,
        variance=variance,
        centres=select(keeps_fit, fitted.centres, states_at(quantiles, bounds, like)),
        spread=jnp.where(keeps_fit, fitted.spread, 0),
        nodes=nodes,
    )
    log_evidence = jnp.where(weighed.trusted & ~chains.failed, weighed.log_evidence, info.log_evidence)
    return state, dataclasses.replace(info, log_evidence=log_evidence)
