"""Bayesian filtering for any state-space model. Everything here is also available as `jaxtrack.NAME`."""

from jaxtrack.inference._draw_health import DrawHealth
from jaxtrack.inference._emission import Emission, simulate
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._health import Health
from jaxtrack.inference._linear import linear_gaussian_model
from jaxtrack.inference._model import Model
from jaxtrack.inference._run import Result, run, run_batch
from jaxtrack.inference._stored import load_state
from jaxtrack.inference.distributions._basic import (
    Beta,
    Categorical,
    Delta,
    Distribution,
    Joint,
    WrappedNormal,
    wrap_angle,
)
from jaxtrack.inference.distributions._counts import Binomial, NegativeBinomial, Poisson
from jaxtrack.inference.distributions._mixture import Mixture
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal
from jaxtrack.inference.distributions._transitions import (
    Autoregressive,
    Brownian,
    ConstantVelocity,
    DampedSpring,
)
from jaxtrack.inference.filters._annealed import annealed_filter
from jaxtrack.inference.filters._assumed_density import gaussian_hmc_filter, predict_moments
from jaxtrack.inference.filters._ensemble import (
    Ensemble,
    ensemble_kalman_filter,
    ensemble_smoother,
    gaspari_cohn,
)
from jaxtrack.inference.filters._grid import Cells, GridFilter, grid_filter, grid_smooth, grid_viterbi
from jaxtrack.inference.filters._kalman import (
    extended_kalman_filter,
    kalman_filter,
    kalman_smoother,
    unscented_kalman_filter,
    update_moments,
)
from jaxtrack.inference.filters._map import gauss_newton_filter, map_filter, swarm_filter
from jaxtrack.inference.filters._parallel_kalman import parallel_kalman_filter
from jaxtrack.inference.filters._particle_filter import auxiliary_filter, particle_filter
from jaxtrack.inference.filters._particles import (
    Particles,
    add_log_weights,
    initial_particles,
    predict,
    resample,
    reweight,
)
from jaxtrack.inference.filters._prediction import Prediction
from jaxtrack.inference.filters._quasi_monte_carlo import quasi_monte_carlo_filter
from jaxtrack.inference.filters._rao_blackwellised import rao_blackwellised_filter
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.filters._tempered import resample_move_filter, tempered_filter
from jaxtrack.inference.filters.hmc._chains import ChainKernel, Chains, draw_chains
from jaxtrack.inference.filters.hmc._filter import hmc_filter
from jaxtrack.inference.filters.hmc._phases import (
    BurnIn,
    KeepSamples,
    ResampledStart,
    TemperedStart,
    run_phases,
)
from jaxtrack.inference.filters.hmc._summary import ChainSamples, FittedSummary, PointSummary, predict_mixture
from jaxtrack.inference.learning._em import LinearGaussianFit, expectation_maximisation
from jaxtrack.inference.learning._evidence import (
    ParameterFit,
    maximise_evidence,
)
from jaxtrack.inference.learning._iterated_filtering import iterated_filtering
from jaxtrack.inference.learning._particle_gibbs import particle_gibbs
from jaxtrack.inference.learning._particle_mh import ParameterSamples, particle_mh
from jaxtrack.inference.learning._smc_squared import smc_squared
from jaxtrack.inference.mcmc._adaptation import refine_scale
from jaxtrack.inference.mcmc._diagnostics import effective_sample_size, inefficiency_factor, rhat, to_arviz
from jaxtrack.inference.mcmc._hmc import Chain, MoveInfo, hmc_move, leapfrog
from jaxtrack.inference.mcmc._moves import (
    BlackJAXMove,
    ComponentwiseMove,
    HMCMove,
    MALAMove,
    Move,
    RandomWalkMove,
    move,
)
from jaxtrack.inference.smoothing._hmc import HMCPaths, hmc_smoother
from jaxtrack.inference.smoothing._laplace import LaplacePaths, laplace_smoother
from jaxtrack.inference.smoothing._particle import (
    ancestral_paths,
    backward_simulation,
    fixed_lag_smoother,
    most_probable_path,
)
from jaxtrack.inference.smoothing._paths import Paths
from jaxtrack.inference.summaries._forecast import Forecast, Residuals, forecast, residuals
from jaxtrack.inference.summaries._quantiles import Band, credible_band, quantiles

__all__ = [
    "Autoregressive",
    "Band",
    "Beta",
    "Binomial",
    "BlackJAXMove",
    "Brownian",
    "BurnIn",
    "Categorical",
    "Cells",
    "Chain",
    "ChainKernel",
    "ChainSamples",
    "Chains",
    "ComponentwiseMove",
    "ConstantVelocity",
    "DampedSpring",
    "Delta",
    "Distribution",
    "DrawHealth",
    "Emission",
    "Ensemble",
    "Filter",
    "FittedSummary",
    "Forecast",
    "GridFilter",
    "HMCMove",
    "HMCPaths",
    "Health",
    "Info",
    "Joint",
    "KeepSamples",
    "LaplacePaths",
    "LinearGaussianFit",
    "MALAMove",
    "Mixture",
    "Model",
    "Move",
    "MoveInfo",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "ParameterFit",
    "ParameterSamples",
    "Particles",
    "Paths",
    "PointSummary",
    "Poisson",
    "Prediction",
    "RandomWalkMove",
    "ResampledStart",
    "Residuals",
    "Result",
    "TemperedStart",
    "WrappedNormal",
    "add_log_weights",
    "ancestral_paths",
    "annealed_filter",
    "auxiliary_filter",
    "backward_simulation",
    "credible_band",
    "draw_chains",
    "effective_sample_size",
    "ensemble_kalman_filter",
    "ensemble_smoother",
    "expectation_maximisation",
    "extended_kalman_filter",
    "fixed_lag_smoother",
    "forecast",
    "gaspari_cohn",
    "gauss_newton_filter",
    "gaussian_hmc_filter",
    "grid_filter",
    "grid_smooth",
    "grid_viterbi",
    "hmc_filter",
    "hmc_move",
    "hmc_smoother",
    "inefficiency_factor",
    "initial_particles",
    "iterated_filtering",
    "kalman_filter",
    "kalman_smoother",
    "laplace_smoother",
    "leapfrog",
    "linear_gaussian_model",
    "load_state",
    "map_filter",
    "maximise_evidence",
    "most_probable_path",
    "move",
    "parallel_kalman_filter",
    "particle_filter",
    "particle_gibbs",
    "particle_mh",
    "predict",
    "predict_mixture",
    "predict_moments",
    "quantiles",
    "quasi_monte_carlo_filter",
    "rao_blackwellised_filter",
    "refine_scale",
    "resample",
    "resample_indices",
    "resample_move_filter",
    "residuals",
    "reweight",
    "rhat",
    "run",
    "run_batch",
    "run_phases",
    "simulate",
    "smc_squared",
    "swarm_filter",
    "tempered_filter",
    "to_arviz",
    "unscented_kalman_filter",
    "update_moments",
    "wrap_angle",
]
