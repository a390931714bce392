"""Bayesian filtering for any state-space model. Everything here is also available as `jaxtrack.NAME`."""

from jaxtrack.inference._adaptation import refine_scale
from jaxtrack.inference._assumed_density import gaussian_hmc_filter, predict_moments
from jaxtrack.inference._distributions import (
    Beta,
    Categorical,
    Delta,
    Distribution,
    Joint,
    MultivariateNormal,
    Normal,
    WrappedNormal,
    wrap_angle,
)
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._hmc import Chain, MoveInfo, hmc_move, leapfrog
from jaxtrack.inference._hmc_filter import ChainSamples, hmc_filter
from jaxtrack.inference._model import Model
from jaxtrack.inference._particle_filter import particle_filter
from jaxtrack.inference._particles import (
    Particles,
    add_log_weights,
    initial_particles,
    predict,
    resample,
    reweight,
)
from jaxtrack.inference._resampling import resample_indices
from jaxtrack.inference._run import Result, run, run_batch

__all__ = [
    "Beta",
    "Categorical",
    "Chain",
    "ChainSamples",
    "Delta",
    "Distribution",
    "Filter",
    "Info",
    "Joint",
    "Model",
    "MoveInfo",
    "MultivariateNormal",
    "Normal",
    "Particles",
    "Result",
    "WrappedNormal",
    "add_log_weights",
    "gaussian_hmc_filter",
    "hmc_filter",
    "hmc_move",
    "initial_particles",
    "leapfrog",
    "particle_filter",
    "predict",
    "predict_moments",
    "refine_scale",
    "resample",
    "resample_indices",
    "reweight",
    "run",
    "run_batch",
    "wrap_angle",
]
