"""The hybrid Monte Carlo filter of Choo and Fleet (2001) and Poon and Fleet (2002).

At each step, several Markov chains sample the likelihood times the prediction. A particle filter needs a
number of particles that is exponential in the dimension; chains follow the gradient, and do not.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_choice, check_count, check_range
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._model import Model, check_model, likelihood
from jaxtrack.inference._sharding import check_mesh
from jaxtrack.inference._tree import compiled, flatten, is_float, unflatten
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters._prediction import Prediction
from jaxtrack.inference.filters.hmc._fitted_mixture import fit_mixture
from jaxtrack.inference.filters.hmc._sampler import Sampler, Settings


def _pool(samples: PyTree) -> PyTree:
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
    """

    samples: PyTree
    mean: PyTree
    variance: PyTree
    centres: PyTree
    spread: Float[Array, "d d"] | None
    step_size: Float[Array, ""]

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return Particles(_pool(self.samples)).sample(key)

    def draws(self, key: PRNGKeyArray, count: int) -> PyTree:
        return Particles(_pool(self.samples)).draws(key, count)


def _worst_ess(states: Float[Array, "chains samples d"]) -> Float[Array, ""]:
    """By batch means. A batch is a whole chain, unless chains are few."""
    chains, samples, size = states.shape
    pieces = min(-(-32 // chains), samples)
    means = states[:, : samples - samples % pieces].reshape(chains * pieces, -1, size).mean(axis=1)
    variance = states.var(axis=(0, 1))
    ess = max(len(means) - 1, 1) * variance / means.var(axis=0)
    return jnp.min(ess, where=variance > 0, initial=float(chains * samples))


class HMCFilter(Filter):
    _runs_small_loops = True
    model: Model
    settings: Settings
    prior: str = eqx.field(static=True)
    ancestors: str = eqx.field(static=True)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[ChainSamples, Info]:
        return self._update(key, Prediction(self.model), observation, jnp.array(0.6))

    @compiled
    def step(
        self, key: PRNGKeyArray, state: ChainSamples, observation: PyTree, input: PyTree = None
    ) -> tuple[ChainSamples, Info]:
        prediction = Prediction(self.model, input, state.centres, state.spread, self.ancestors == "summed")
        return self._update(key, prediction, observation, state.step_size)

    def _update(
        self, key: PRNGKeyArray, prediction: Prediction, observation: PyTree, step_size: Array
    ) -> tuple[ChainSamples, Info]:
        if self.settings.step_size is not None:
            step_size = self.settings.step_size
        sampler = Sampler(self.settings, prediction, likelihood(self.model, observation))
        (samples, positions, gradients), scale, info = sampler(key, step_size)
        states = jax.vmap(jax.vmap(flatten))(samples)
        centres, spread = _pool(samples), None
        if self.prior == "fitted":
            vectors, spread = fit_mixture(states, positions, gradients, scale)
            centres = jax.vmap(unflatten)(vectors, centres)
        mean, variance = Particles(centres).mean, Particles(centres).variance
        if spread is not None:
            widths = unflatten(jnp.sum(spread**2, axis=1), jax.tree.map(lambda x: x[0] * 0, centres))
            variance = jax.tree.map(jnp.add, variance, widths)
        if self.prior == "final":
            centres = jax.tree.map(lambda leaf: leaf[:, -1], samples)
        elif self.prior == "means":
            centres = jax.tree.map(lambda leaf: leaf.mean(axis=1) if is_float(leaf) else leaf[:, -1], samples)
        state = ChainSamples(samples, mean, variance, centres, spread, info.step_size)
        return state, dataclasses.replace(info, ess=_worst_ess(states))


def hmc_filter(
    model: Model,
    chains: int = 256,
    *,
    samples: int = 8,
    burn_in: int | None = None,
    start: str = "tempered",
    prior: str = "fitted",
    ancestors: str = "sampled",
    metric: str = "dense",
    step_size: float | None = None,
    leapfrog_steps: int | None = None,
    target_acceptance: float = 0.8,
    tempering: float | None = None,
    mesh: Mesh | None = None,
) -> HMCFilter:
    """The HMC filter. The defaults tune themselves; the papers' choices are options.

    The likelihood and the transition's `log_prob` must be differentiable. Integer leaves of the state are
    drawn from the transition and selected by resampling.

    Args:
        model: the state-space model.
        chains: M, the number of Markov chains.
        samples: samples kept from each chain, R − b.
        burn_in: b, moves discarded first. By default 2 after a tempered start, and 20 otherwise.
            From 16, it also fits the dense metric to its history and straightens gently curved ridges, and
            the chains keep part of their momentum between moves. That pays when many samples are kept.
        start: "tempered" brings in the likelihood by stages, with a move after each. "resample" is the
            papers' single importance resampling, which in high dimension starts every chain at one point.
        prior: what the next prediction is made from. "fitted" is a smooth mixture fitted to the samples and
            their gradients: exact for a normal posterior, it keeps separate modes, and loses skew. "samples"
            is every kept sample, "final" each chain's last (Choo and Fleet), and "means" each chain's mean
            (Poon and Fleet). These three understate the spread in weakly observed directions.
        ancestors: "sampled" makes the mixture's component a variable of the chain, in linear time. "summed"
            evaluates the whole mixture as the papers do, in time proportional to chains × components.
        metric: "dense" is learned from the chains' moves. "curvature" is the papers' diagonal of second
            derivatives; it suits a few chains, or many hundreds of dimensions.
        step_size: ε, in units of the metric. By default it adapts to `target_acceptance`.
        leapfrog_steps: L. By default, enough to cross the posterior, up to 32.
        target_acceptance: the mean acceptance probability to which the step size adapts.
        tempering: γ, the growth of the step towards the middle of each trajectory; see `leapfrog`.
        mesh: devices over which to split the chains.
    """
    check_choice("start", start, ("tempered", "resample"))
    if burn_in is None:
        burn_in = 2 if start == "tempered" else 20
    if step_size is not None and jnp.ndim(step_size):
        raise InputError(f"step_size must be one number, got shape {jnp.shape(step_size)}")
    settings = Settings(
        step_size=None if step_size is None else check_range("step_size", step_size, 0),
        target_acceptance=check_range("target_acceptance", target_acceptance, 0, 1),
        tempering=None if tempering is None else check_range("tempering", tempering, 0),
        chains=check_count("chains", chains),
        samples=check_count("samples", samples),
        burn_in=check_count("burn_in", burn_in, 0),
        leapfrog_steps=None if leapfrog_steps is None else check_count("leapfrog_steps", leapfrog_steps),
        start=start,
        metric=check_choice("metric", metric, ("dense", "curvature")),
        mesh=check_mesh(mesh, "chains", chains),
    )
    return HMCFilter(
        check_model(model),
        settings,
        check_choice("prior", prior, ("fitted", "samples", "final", "means")),
        check_choice("ancestors", ancestors, ("sampled", "summed")),
    )
