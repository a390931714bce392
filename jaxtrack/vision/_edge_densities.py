"""The densities of phase and amplitude, as elementwise functions.

Both are densities of a variable scaled to [0, 1], so the uniform outlier process has log density zero.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

_FLOOR = 0.002  # amplitude; half a grey level of an 8-bit image
FLAT = 1e-8  # energy below which a response has no phase; it keeps the gradient in a flat image small
_CEILING = 2.0  # amplitude; twice a step from black to white
_MARGIN = 0.25  # log amplitude between these and the ends of the Beta density's support
LOG_AMPLITUDE_RANGE = (math.log(_FLOOR) - _MARGIN, math.log(_CEILING) + _MARGIN)
_ROUNDING = 0.02  # width of the corners where the linear mixing probability meets 0 and 1
_CUSP = 0.02  # radians; width over which a Laplacian's peak is rounded
_NODES = (np.arange(128, dtype=np.float32) + 0.5) / 128 * np.float32(np.pi / 2)


def level_of(energy: Array) -> Array:
    """Normalised log amplitude ρ' of a squared amplitude.

    The amplitude saturates smoothly at both ends, short of the ends of the Beta density's support, so
    that no response is impossible and every gradient is finite.
    """
    low, high = LOG_AMPLITUDE_RANGE
    bounded = (energy + _FLOOR**2) / (1 + energy * _CEILING**-2)
    return (0.5 * jnp.log(bounded) - low) * (1 / (high - low))


def phase_error_and_level(response: Array) -> tuple[Array, Array]:
    """A complex response's squared distance in phase from ±π/2, and its normalised log amplitude."""
    even, odd = response.real, response.imag
    energy = even**2 + odd**2
    error = jnp.arctan2(jnp.sqrt(even**2 + FLAT), jnp.abs(odd))
    return error**2, level_of(energy)


def mixing_probability(level: Array, line: Array) -> Array:
    """ε(ρ): the line from `line[0]` at level 0 to `line[1]` at level 1, smoothly clipped to (0, 1)."""
    linear = line[..., 0] + (line[..., 1] - line[..., 0]) * level
    above_zero, above_one = (jnp.sqrt((linear - end) ** 2 + _ROUNDING**2) for end in (0, 1))
    return 0.5 * (1 + above_zero - above_one)


def log_peak(squared_error: Array, width: Array, power: Array | None) -> Array:
    """Log density of the phase's peak, exp(-|error / width|^power / 2), truncated to one period."""

    def exponent(squared: Array, width: Array, power: Array | None) -> Array:
        if power is None:
            return squared * (-0.5 / width**2)
        return -0.5 * jnp.exp(0.5 * power * jnp.log((squared + _CUSP**2) / width**2))

    nodes = jnp.asarray(_NODES**2).reshape((-1,) + (1,) * width.ndim)
    mass = jnp.mean(jnp.exp(exponent(nodes, width[None], None if power is None else power[None])), axis=0)
    return exponent(squared_error, width, power) - jnp.log(mass)


def log_phase(squared_error: Array, level: Array, line: Array, width: Array, power: Array | None) -> Array:
    """log p(φ | ρ): the mixture of the peak and the uniform outlier process."""
    share = mixing_probability(level, line)
    return jnp.log(share * jnp.exp(log_peak(squared_error, width, power)) + (1 - share))


def log_beta(level: Array, shape: Array, against: Array | None = None) -> Array:
    """log p(ρ): a Beta density with `shape` (a, b), or its ratio to another Beta density."""

    def log_constant(shape: Array) -> Array:
        return gammaln(shape[..., 0] + shape[..., 1]) - gammaln(shape[..., 0]) - gammaln(shape[..., 1])

    powers = shape - (1 if against is None else against)
    constant = log_constant(shape) - (0 if against is None else log_constant(against))
    return powers[..., 0] * jnp.log(level) + powers[..., 1] * jnp.log(1 - level) + constant
