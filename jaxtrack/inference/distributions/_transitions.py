"""Ready-made transitions. For those in continuous time, the input is the time step, or None for 1."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_count, check_range
from jaxtrack.inference._tree import as_arrays, as_float, describe, matmul
from jaxtrack.inference.distributions._basic import Delta, Distribution
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal


def _duration(input: Any) -> Float[Array, ""]:
    if input is None:
        return jnp.ones(())
    if not jnp.isscalar(input):
        raise InputError(f"the input of a motion model is the time step, one number; got {describe(input)}")
    duration = check_range("the time step", input, 0, closed=True)
    return jnp.where(duration < 0, jnp.nan, duration)  # A traced step cannot be refused, so it fails.


class Brownian(eqx.Module):
    """A random walk of any pytree. `sd` is the spread after one unit of time."""

    sd: PyTree

    def __init__(self, sd: PyTree) -> None:
        self.sd = jax.tree.map(lambda leaf: check_range("sd", leaf, 0, closed=True), as_arrays(sd))

    def __call__(self, state: PyTree, input: Any = None) -> Normal:
        return Normal(state, jax.tree.map(lambda sd: sd * jnp.sqrt(_duration(input)), self.sd))


def _position_and_velocity(state: Any) -> tuple[Array, Array]:
    if (
        isinstance(state, dict)
        or len(state if isinstance(state, tuple | list) else jnp.atleast_1d(state)) != 2
    ):
        raise InputError(f"the state must be (position, velocity), a pair or an array; got {describe(state)}")
    return state[0], state[1]


def _second_order(state: Any, mean: tuple[Array, Array], root: tuple[Array, ...]) -> MultivariateNormal:
    """A normal in the structure of `state`, from each component's 2 × 2 lower-triangular root."""
    a, b, c = (jnp.diag(jnp.broadcast_to(entry, mean[0].shape).ravel()) for entry in root)
    packed = (
        jax.tree.unflatten(jax.tree.structure(state), mean)
        if isinstance(state, tuple | list)
        else jnp.stack(mean)
    )
    return MultivariateNormal(packed, cholesky=jnp.block([[a, jnp.zeros_like(a)], [b, c]]))


class ConstantVelocity(eqx.Module):
    """A state (position, velocity) whose velocity is Brownian, with spread `sd` after one unit of time."""

    sd: Array

    def __init__(self, sd: ArrayLike) -> None:
        self.sd = check_range("sd", sd, 0, closed=True)

    def __call__(self, state: Any, input: Any = None) -> MultivariateNormal:
        (position, velocity), dt = _position_and_velocity(state), _duration(input)
        spread = self.sd * jnp.sqrt(dt)
        root = (spread * dt / 3**0.5, spread * 3**0.5 / 2, spread / 2)
        return _second_order(state, (position + dt * velocity, velocity), root)


class DampedSpring(eqx.Module):
    """A state (position, velocity) with acceleration −stiffness (position − rest) − damping velocity + noise.

    `sd` is as in `ConstantVelocity`. The equation is integrated over the step, so any step is stable.
    """

    stiffness: Array
    damping: Array
    sd: Array
    rest: Array

    def __init__(
        self, stiffness: ArrayLike, damping: ArrayLike, sd: ArrayLike, rest: ArrayLike = 0.0
    ) -> None:
        self.stiffness = check_range("stiffness", stiffness, 0, closed=True)
        self.damping = check_range("damping", damping, 0, closed=True)
        self.sd = check_range("sd", sd, 0, closed=True)
        self.rest = as_float(rest)

    def __call__(self, state: Any, input: Any = None) -> MultivariateNormal:
        (position, velocity), dt = _position_and_velocity(state), _duration(input)
        flow, noise = jnp.vectorize(_integrate, signature="(),(),()->(2,2),(2,2)")(
            self.stiffness, self.damping, dt
        )
        offset = position - self.rest
        mean = (
            self.rest + flow[..., 0, 0] * offset + flow[..., 0, 1] * velocity,
            flow[..., 1, 0] * offset + flow[..., 1, 1] * velocity,
        )
        a = jnp.sqrt(jnp.maximum(noise[..., 0, 0], 1e-36))
        b = noise[..., 1, 0] / a
        c = jnp.sqrt(jnp.maximum(noise[..., 1, 1] - b**2, 1e-36))
        return _second_order(state, mean, (self.sd * a, self.sd * b, self.sd * c))


def _integrate(stiffness: Array, damping: Array, dt: Array) -> tuple[Array, Array]:
    """The flow and the covariance of unit noise, by doubling a tiny step. One rule covers every damping."""
    doublings, identity = 20, jnp.eye(2)
    h = dt / 2**doublings
    rate = h * jnp.array([[0, 1], [-stiffness, -damping]])

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, noise = carry  # The flow less the identity, which float32 would otherwise round away.
        moved = matmul(change, noise)
        return 2 * change + matmul(change, change), 2 * noise + moved + moved.T + matmul(moved, change.T)

    start = rate + matmul(rate, rate) / 2, h * jnp.array([[h**2 / 3, h / 2], [h / 2, 1 - h * damping]])
    change, noise = jax.lax.fori_loop(0, doublings, double, start)
    return identity + change, noise


class Shifted(Distribution):
    """A window of states whose first row is random and whose other rows are known."""

    head: MultivariateNormal
    tail: Array

    def _join(self, head: Array) -> Array:
        return jnp.concatenate([head[None], self.tail])

    @property
    def mean(self) -> Array:
        return self._join(self.head.mean)

    @property
    def variance(self) -> Array:
        return jnp.concatenate([self.head.variance[None], jnp.zeros_like(self.tail)])

    @property
    def cholesky(self) -> Array:
        return jnp.pad(self.head.cholesky, (0, self.tail.size))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self._join(self.head.sample(key))

    def log_prob(self, x: Array) -> Float[Array, ""]:
        return self.head.log_prob(x[0]) + Delta(self.tail).log_prob(x[1:])

    def unconstrain(self, x: Array) -> Array:
        return x[0]

    def constrain(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        return self._join(free), jnp.zeros(())


class Autoregressive(eqx.Module):
    """x[t] = offset + Σ coefficients[k] x[t − 1 − k] + N(0, covariance). It ignores the input.

    The state is the last `order` values, newest first. For a scalar series the state and `coefficients` have
    shape (order,); for a series of d-vectors they have shapes (order, d) and (order, d, d).
    """

    coefficients: Array
    cholesky: Float[Array, "d d"]
    offset: Array

    def __init__(self, coefficients: ArrayLike, covariance: ArrayLike, offset: ArrayLike = 0.0) -> None:
        self.coefficients = as_float(coefficients)
        shape = self.coefficients.shape
        if len(shape) not in (1, 3) or shape[1:2] != shape[2:] or 0 in shape:
            raise InputError(f"coefficients must have shape (order,) or (order, d, d), got {shape}")
        mean = jnp.zeros(shape[1:2])
        self.cholesky = MultivariateNormal(mean, jnp.atleast_2d(as_float(covariance))).cholesky
        self.offset = mean + as_float(offset)

    @property
    def covariance(self) -> Float[Array, "d d"]:
        return matmul(self.cholesky, self.cholesky.T)

    def __call__(self, state: Array, input: Any = None) -> Shifted:
        if getattr(state, "shape", None) != self.coefficients.shape[:2]:
            raise InputError(
                f"the state of this Autoregressive must have shape {self.coefficients.shape[:2]}, "
                f"got {describe(state)}"
            )
        mean = self.offset + jnp.sum(
            jax.vmap(matmul if state.ndim == 2 else jnp.multiply)(self.coefficients, state), axis=0
        )
        return Shifted(MultivariateNormal(mean, cholesky=self.cholesky), state[:-1])

    @classmethod
    def fit(cls, series: Any, order: int, *, ridge: float = 0.0) -> "Autoregressive":
        """Least squares on an array of shape (T,) or (T, d), or a list of them. Windows with NaN are skipped.

        `ridge` penalises the squared coefficients.
        """
        check_count("order", order)
        check_range("ridge", ridge, 0, closed=True)
        several = isinstance(series, list | tuple) and len(series) > 0 and np.ndim(series[0]) > 0
        arrays = [np.asarray(one, dtype=float) for one in (series if several else [series])]
        if len({one.shape[1:] for one in arrays}) != 1 or any(one.ndim not in (1, 2) for one in arrays):
            raise InputError(f"series must have shape (T,) or (T, d), got {[one.shape for one in arrays]}")
        size = int(np.prod(arrays[0].shape[1:]))
        windows = np.concatenate(
            [
                one[np.arange(order, len(one))[:, None] - np.arange(order + 1)].reshape(
                    -1, (order + 1) * size
                )
                for one in arrays
            ]
        )
        windows = windows[np.isfinite(windows).all(axis=1)]
        spare = len(windows) - order * size - 1
        if spare < 1:
            raise InputError(
                f"order {order} needs over {order * size + 1} complete windows, got {len(windows)}"
            )
        means = windows.mean(axis=0)
        present, past = np.split(windows - means, [size], axis=1)
        penalty = np.sqrt(ridge) * np.eye(order * size)
        solution = np.linalg.lstsq(np.vstack([past, penalty]), np.pad(present, ((0, order * size), (0, 0))))[
            0
        ]
        residuals = present - past @ solution
        coefficients, offset = (
            solution.reshape(order, size, size).swapaxes(1, 2),
            means[:size] - means[size:] @ solution,
        )
        if arrays[0].ndim == 1:
            coefficients, offset = coefficients.ravel(), offset[0]
        return cls(coefficients, residuals.T @ residuals / spare, offset)
