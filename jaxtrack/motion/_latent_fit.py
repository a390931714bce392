"""Fitting a scaled Gaussian-process latent variable model, and linear dynamics in its latent space."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Array, Float

_LEAST_NOISE = 0.02  # as a share of the kernel's variance; with less, small details bend the paths
_BALANCE = 8.0  # weight of the prior, which the many correlated angles of a frame would otherwise outvote
_ITERATIONS = 300


def kernel(a: Array | np.ndarray, b: Array | np.ndarray) -> Float[Array, "n m"]:
    """The radial basis function, with latent coordinates in units of its width."""
    return jnp.exp(-0.5 * jnp.sum((a[:, None] - b[None]) ** 2, axis=-1))


def _energy(points: Array, noise: Array, targets: Array, inner: Array) -> Array:
    """The negative log posterior per value, with each angle's scale and the prior's widths at their best."""
    count, size = targets.shape
    root = jnp.linalg.cholesky(kernel(points, points) + noise * jnp.eye(count))
    white = jax.scipy.linalg.solve_triangular(root, targets, lower=True)
    fit = size * jnp.sum(jnp.log(jnp.diag(root))) + count / 2 * jnp.sum(jnp.log(jnp.mean(white**2, 0) + 1e-4))
    # The prior is a second-order process along each sequence, with its stiffness and noise at their best.
    now, around = points[inner], points[inner - 1] + points[inner + 1]
    bends = around - now * jnp.sum(around * now) / jnp.sum(now**2)
    prior = len(inner) * points.shape[1] / 2 * jnp.log(jnp.mean(bends**2) + 1e-3)
    return (fit + _BALANCE * prior) / targets.size


def embed(targets: np.ndarray, inner: np.ndarray, dimensions: int) -> tuple[np.ndarray, float]:
    """The latent point of each centred posture, and the noise as a share of the kernel."""
    targets = targets.astype(np.float32)
    components = np.linalg.svd(targets, full_matrices=False)
    start = components.U[:, :dimensions] * components.S[:dimensions] / components.S[0] * np.sqrt(len(targets))

    @jax.jit
    @jax.value_and_grad
    def energy(x: Array) -> Array:
        noise = _LEAST_NOISE + jnp.exp(x[-1])
        return _energy(x[:-1].reshape(start.shape), noise, jnp.asarray(targets), jnp.asarray(inner))

    def in_double(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(x.astype(np.float32))
        return float(value), np.asarray(gradient, float)

    result = scipy.optimize.minimize(
        in_double,
        np.append(start, np.log(0.1)),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _ITERATIONS},
    )
    points = result.x[:-1].reshape(start.shape)
    return points - points.mean(0), _LEAST_NOISE + np.exp(result.x[-1])


def inner_frames(sequences: Sequence[np.ndarray]) -> np.ndarray:
    """Indices into the joined sequences of the frames that have a neighbour on each side."""
    return np.flatnonzero(np.concatenate([[False, *[True] * (len(part) - 2), False] for part in sequences]))


def fit_dynamics(points: np.ndarray, inner: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Regress acceleration on position and velocity: the slopes, and the noise in velocity per √second."""
    before, now, after = points[inner - 1], points[inner], points[inner + 1]
    state, acceleration = (
        np.hstack([now, (after - before) / (2 * step)]),
        (after - 2 * now + before) / step**2,
    )
    # On a closed orbit position and velocity are nearly collinear; the ridge lets the spring explain it.
    ridge = np.repeat([1e-3, 0.3], points.shape[1]) * np.sum(state**2, axis=0) + 1e-6
    slopes = np.linalg.solve(state.T @ state + np.diag(ridge), state.T @ acceleration).T
    # The embedding made the paths smooth, so their errors alone leave no room for another tempo.
    size = points.shape[1]
    noise = np.sqrt(step) * (acceleration - state @ slopes.T).std(0) + 0.4 * state[:, size:].std(0) + 0.01
    # Keep a stable system: a spring, a force that only turns, and damping that takes out what the noise adds.
    spring, drag = slopes[:, :size], slopes[:, size:]
    stiffness, axes = np.linalg.eigh(-(spring + spring.T) / 2)
    damping = np.diag(noise**2 / (2 * state[:, size:].var(0) + noise**2))
    return np.hstack([-axes * np.maximum(stiffness, 0.1) @ axes.T, (drag - drag.T) / 2 - damping]), noise
