"""Maximum-likelihood edge statistics: EM for the phase mixture, and Beta fits for amplitude."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Array

from jaxtrack._errors import InputError
from jaxtrack.vision._edge_densities import log_peak, mixing_probability, phase_error_and_level
from jaxtrack.vision._edge_model import EdgeModel
from jaxtrack.vision._edge_samples import EdgeSamples

_FEWEST = 50  # samples at each wavelength
_BINS = 256  # for each of phase and amplitude; EM then costs the same for any number of samples
_ITERATIONS = 1000
_CONVERGED = 1e-7  # nats per sample and iteration
_CENTRES = (np.arange(_BINS, dtype=np.float32) + 0.5) / _BINS
_SQUARED_ERRORS = (_CENTRES * np.float32(np.pi / 2)) ** 2
_PEAK_BOUNDS = [(0.03, 1.5), (0.5, 6.0)]  # width in radians, and power


def _log_peak(peak: Array) -> Array:
    return log_peak(jnp.asarray(_SQUARED_ERRORS), peak[0], peak[1] if len(peak) > 1 else None)


@jax.jit
def _expectation(line: Array, peak: Array, counts: Array) -> tuple[Array, Array]:
    """The part of each bin's count that the peak owns, and the mean log likelihood."""
    share = mixing_probability(jnp.asarray(_CENTRES), line)[None, :]
    owned = share * jnp.exp(_log_peak(peak))[:, None]
    density = owned + 1 - share
    return counts * owned / density, jnp.sum(counts * jnp.log(density))


@jax.jit
@jax.value_and_grad
def _line_loss(line: Array, owned: Array, counts: Array) -> Array:
    share = mixing_probability(jnp.asarray(_CENTRES), line)
    return -jnp.sum(owned * jnp.log(share) + (counts - owned) * jnp.log1p(-share))


@jax.jit
@jax.value_and_grad
def _peak_loss(peak: Array, owned: Array) -> Array:
    return -jnp.sum(owned * _log_peak(peak))


def _minimise(loss: Callable, start: np.ndarray, bounds: list[tuple[float, float]]) -> np.ndarray:
    def in_double(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(x.astype(np.float32))
        return float(value), np.asarray(gradient, dtype=float)

    result = scipy.optimize.minimize(
        in_double, start, jac=True, bounds=bounds, options={"maxiter": 5, "maxls": 5}
    )
    return result.x.astype(np.float32)


def _fit_phase(
    squared_error: np.ndarray, level: np.ndarray, free_power: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mixing line, and the peak's width followed by its power if that is free."""
    error = np.minimum(np.sqrt(squared_error) / (np.pi / 2), 1)
    counts = (np.histogram2d(error, level, _BINS, [(0, 1), (0, 1)])[0] / len(level)).astype(np.float32)
    line = np.array([0.2, 0.8], dtype=np.float32)
    peak = np.array([0.15 * np.pi, 2.0][: 1 + free_power], dtype=np.float32)
    previous = -np.inf
    for _ in range(_ITERATIONS):
        owned, log_likelihood = jax.device_get(_expectation(line, peak, counts))
        if log_likelihood - previous < _CONVERGED:
            break
        previous = log_likelihood
        line = _minimise(partial(_line_loss, owned=owned.sum(0), counts=counts.sum(0)), line, [(-10, 10)] * 2)
        peak = _minimise(partial(_peak_loss, owned=owned.sum(1)), peak, _PEAK_BOUNDS[: len(peak)])
    return line, peak


def _features(responses: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
    if len(responses) < _FEWEST:
        raise InputError(f"there are {len(responses)} {what}, and a fit needs at least {_FEWEST}")
    if not np.all(np.isfinite(responses)):
        raise InputError(f"the {what} are not all finite")
    squared_error, level = jax.device_get(jax.jit(phase_error_and_level)(responses))
    if level.std() < 1e-3:
        raise InputError(f"the {what} all have the same amplitude; are the images blank?")
    return squared_error.astype(float), level.astype(float)


def fit_edge_model(
    samples: EdgeSamples, *, phase: Literal["gaussian", "laplacian"] = "gaussian"
) -> EdgeModel:
    """Fit edge statistics to the responses from `collect_edge_samples`.

    Args:
        samples: responses on and off edges.
        phase: the shape of the phase's peak: Gaussian, or a generalised Laplacian with a fitted exponent.
    """
    if phase not in ("gaussian", "laplacian"):
        raise InputError(f"phase must be 'gaussian' or 'laplacian', not {phase!r}")
    rows = []
    for wavelength, on_edge, off_edge in zip(*samples, strict=True):
        squared_error, level = _features(on_edge, f"samples on edges at wavelength {wavelength:g}")
        _, off_level = _features(off_edge, f"samples off edges at wavelength {wavelength:g}")
        shapes = [scipy.stats.beta.fit(levels, floc=0, fscale=1)[:2] for levels in (level, off_level)]
        rows.append((*_fit_phase(squared_error, level, phase == "laplacian"), *shapes))
    line, peak, on, off = (
        jnp.asarray(np.array(column), dtype=jnp.float32) for column in zip(*rows, strict=True)
    )
    return EdgeModel(
        samples.wavelengths, line, peak[:, 0], on, off, peak[:, 1] if phase == "laplacian" else None
    )
