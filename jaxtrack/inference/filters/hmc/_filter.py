"""The hybrid Monte Carlo filter of Choo and Fleet (2001) and Poon and Fleet (2002).

At each step, several Markov chains sample the likelihood times the prediction. A particle filter needs a
number of particles that is exponential in the dimension; chains follow the gradient, and do not.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxtrack._numerics.dependence import is_small
from jaxtrack.inference._checks import check_callable, check_choice, check_count, check_key
from jaxtrack.inference._filter import Filter, Info, refuse_gradient
from jaxtrack.inference._model import Model, check_model, transition
from jaxtrack.inference._sharding import check_mesh
from jaxtrack.inference._tree import as_pytree_function, compiled, rows_of
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.filters._prediction import Prediction
from jaxtrack.inference.filters.hmc._chains import FIRST_STEP_SIZE, ChainKernel, Chains, Target, draw_chains
from jaxtrack.inference.filters.hmc._first_step import blank_of, is_like_a_later_step, starting_if
from jaxtrack.inference.filters.hmc._outliers import OutlierRun
from jaxtrack.inference.filters.hmc._phases import (
    BurnIn,
    KeepSamples,
    Phase,
    ResampledStart,
    TemperedStart,
    run_phases,
)
from jaxtrack.inference.filters.hmc._summary import ChainSamples, FittedSummary, PointSummary, predict_mixture

_BURN_IN_AFTER_TEMPERING, _BURN_IN_AFTER_RESAMPLING = 2, 20  # moves
_LONG_BURN_IN = 16  # From this many moves, the burn-in has enough history to fit a metric to.
_LONG_RUN_MOMENTUM = 0.5

_Piece = Callable[[PRNGKeyArray, Chains], Chains]


class HMCFilter(Filter):
    _runs_small_loops = True
    model: Model
    kernel: ChainKernel
    predict: Callable[..., Prediction] = eqx.field(converter=as_pytree_function)
    start: _Piece = eqx.field(converter=as_pytree_function)
    adapt: _Piece = eqx.field(converter=as_pytree_function)
    sample: _Piece = eqx.field(converter=as_pytree_function)
    summarise: Callable[[PRNGKeyArray, Chains], tuple[Any, Info]] = eqx.field(converter=as_pytree_function)
    chains: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[ChainSamples, Info]:
        return self.step(key, self._before_the_first(observation, input), observation, input)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: ChainSamples | None, observation: PyTree, input: PyTree = None
    ) -> tuple[ChainSamples, Info]:
        keys, model = _random.split(check_key(key), 3), self.model
        step_size = getattr(state, "step_size", FIRST_STEP_SIZE)
        if state is not None and self._before_the_first(observation, input) is not None:
            first = state.step_size == 0  # as in no state but the blank one
            model, step_size = starting_if(first, model), jnp.where(first, FIRST_STEP_SIZE, step_size)
        prediction = self.predict(model, state, input)
        chains = draw_chains(
            keys[0], prediction, observation, self.chains, self.kernel, step_size=step_size, mesh=self.mesh
        )
        chains = run_phases(keys[1], chains, self.start, self.adapt, self.sample)
        new, info = self.summarise(keys[2], chains)
        if isinstance(new, ChainSamples) and isinstance(info, Info) and new.nodes is None:
            run = getattr(state, "outliers", None) or OutlierRun.none(rows_of(chains.states, 0))
            run = run.after(chains)
            new, info = dataclasses.replace(new, outliers=run), dataclasses.replace(info, lagging=run.is_long)
        return refuse_gradient("hmc_filter", (new, info))

    @compiled
    def _before_the_first(self, observation: PyTree, input: PyTree) -> ChainSamples | None:
        """A state from which `step` is `init`, if the filter is the usual one around a small model."""
        sample: Any = self.sample
        summarise: Any = self.summarise
        usual = (
            getattr(self.predict, "func", None) is predict_mixture
            and (type(sample), type(summarise)) == (KeepSamples, FittedSummary)
            and not (getattr(self.adapt, "refit_metric", False) or getattr(self.adapt, "straighten", False))
        )
        if not (
            usual and is_like_a_later_step(self.model, input) and self._has_small_model(observation, input)
        ):
            return None
        return summarise._blank(blank_of(self.model.initial), self.chains, sample.samples)

    def _has_small_model(self, observation: PyTree, input: PyTree) -> bool:
        """Whether all that the user brings to the program is small. A piece of their own may not be."""
        pieces = self.start, self.adapt, self.sample, self.summarise
        if getattr(self.predict, "func", None) not in (predict_mixture, _predict_summed) or not all(
            type(piece).__module__ in (Phase.__module__, FittedSummary.__module__) for piece in pieces
        ):
            return False

        def densities() -> tuple:
            state = blank_of(self.model.initial)
            given = [self.model.initial, transition(self.model, state, input)]
            observed = Target(Prediction(self.model, input), observation).log_likelihood(state)
            return observed, [log_prob(distribution, blank_of(distribution)) for distribution in given]

        return is_small(jax.make_jaxpr(densities)().jaxpr)


def _predict_summed(model: Model, state: ChainSamples | None, input: PyTree) -> Prediction:
    return predict_mixture(model, state, input, summed=True)


def hmc_filter(
    model: Model,
    chains: int = 256,
    *,
    samples: int = 8,
    burn_in: int | None = None,
    start: str | _Piece = "tempered",
    prior: str = "fitted",
    ancestors: str = "sampled",
    metric: str = "dense",
    step_size: float | None = None,
    leapfrog_steps: int | None = None,
    target_acceptance: float = 0.8,
    tempering: float | None = None,
    refit_metric: bool | None = None,
    straighten: bool | None = None,
    kept_momentum: float | None = None,
    harmonic: bool | None = None,
    predict: Callable[[Model, Any, PyTree], Prediction] | None = None,
    adapt: _Piece | None = None,
    sample: _Piece | None = None,
    summarise: Callable[[PRNGKeyArray, Chains], tuple[Any, Info]] | None = None,
    mesh: Mesh | None = None,
) -> HMCFilter:
    """The HMC filter. The defaults tune themselves; the papers' choices are options.

    The likelihood and the transition's `log_prob` must be differentiable. Integer leaves of the state are
    drawn from the transition and selected by resampling.

    For many samples from a curved posterior, such as a pose seen by one camera, give a `burn_in` of about 100
    and a `target_acceptance` of 0.9, since a rejection turns the kept momentum back. Straightening does not
    help on a ring or a sharp bend. The `lagging` check needs three chains for each number of the state, and a
    burst of true outliers on one side sets it too.

    Args:
        model: the state-space model.
        chains: M, the number of Markov chains. `chains × (samples − 1)` must reach 8 times the size of the
            state, or `run` warns.
        samples: samples kept from each chain, R − b.
        burn_in: b, moves discarded first. By default 2 after a tempered start, and 20 otherwise.
        start: "tempered" brings in the likelihood by stages, with a move after each. "resample" is the
            papers' single importance resampling, which in high dimension starts every chain at one point.
            Or give a function `(key, chains) -> chains` that takes the temperature to one.
        prior: what the next prediction is made from. "fitted" is a smooth mixture fitted to the samples and
            their gradients: exact for a normal posterior, it keeps bounds, modes and skew. "samples"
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
        refit_metric: fit the dense metric to the history of the burn-in; see `BurnIn`.
        straighten: fit a change of coordinates that straightens a gently curved ridge; see `BurnIn`.
        kept_momentum: the share of its momentum that a chain carries into its next move (Horowitz, 1991), so
            that slow directions keep going. These three pay when many samples are kept. By default they are
            on, the last at 0.5 unless L is given, if the metric is dense and `burn_in` is at least 16.
        harmonic: size the leapfrog's kicks and drifts so that it is exact for a normal posterior that the
            metric matches, which allows longer steps. By default it is on with those three, unless ε, L or γ
            is given.
        predict: `(model, state or None, input) -> Prediction`, in place of `predict_mixture`.
        adapt: `(key, chains) -> chains`, in place of `BurnIn`.
        sample: `(key, chains) -> chains` with their samples kept, in place of `KeepSamples`.
        summarise: `(key, chains) -> (state, info)`, in place of the summary that `prior` names.
        mesh: devices over which to split the chains.
    """
    for name, piece in {"predict": predict, "adapt": adapt, "sample": sample, "summarise": summarise}.items():
        if piece is not None:
            check_callable(name, piece, "(model, state, input)" if name == "predict" else "(key, chains)")
    if not callable(start):
        tempered = check_choice("start", start, ("tempered", "resample")) == "tempered"
        start = TemperedStart() if tempered else ResampledStart()
    if burn_in is None:
        burn_in = _BURN_IN_AFTER_TEMPERING if isinstance(start, TemperedStart) else _BURN_IN_AFTER_RESAMPLING
    long = check_count("burn_in", burn_in, 0) >= _LONG_BURN_IN and metric == "dense"
    if kept_momentum is None:
        kept_momentum = _LONG_RUN_MOMENTUM if long and leapfrog_steps is None else 0.0
    if harmonic is None:
        harmonic = long and all(given is None for given in (step_size, leapfrog_steps, tempering))
    kernel = ChainKernel(
        step_size=step_size,
        leapfrog_steps=leapfrog_steps,
        metric=metric,
        target_acceptance=target_acceptance,
        tempering=tempering,
        kept_momentum=kept_momentum,
        harmonic=harmonic,
    )
    summed = check_choice("ancestors", ancestors, ("sampled", "summed")) == "summed"
    fitted = check_choice("prior", prior, ("fitted", "samples", "final", "means")) == "fitted"
    refit_metric, straighten = (long if x is None else bool(x) for x in (refit_metric, straighten))
    return HMCFilter(
        check_model(model),
        kernel,
        predict=predict or (_predict_summed if summed else predict_mixture),
        start=start,
        adapt=adapt or BurnIn(burn_in, refit_metric=refit_metric, straighten=straighten),
        sample=sample or KeepSamples(samples),
        summarise=summarise or (FittedSummary() if fitted else PointSummary(prior)),
        chains=check_count("chains", chains),
        mesh=check_mesh(mesh, "chains", chains),
    )
