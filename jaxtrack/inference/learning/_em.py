"""Expectation-maximisation for linear-Gaussian models (Shumway and Stoffer, 1982).

Each M step is a regression, of the next state or the observation on the state. It is solved by QR from square
roots of the smoothed moments, since sums of squares would cancel in float32.
"""

import dataclasses
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import pseudo_inverse, triangularise
from jaxtrack.inference._checks import check_choice, check_count, check_range
from jaxtrack.inference._emission import Emission
from jaxtrack.inference._linear import Linear
from jaxtrack.inference._model import Model, check_model
from jaxtrack.inference._run import check_sequences, run
from jaxtrack.inference._tree import compiled, length, rows_of
from jaxtrack.inference.distributions._linearise import mean_of, root_of
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.filters._kalman import backward_kernels, kalman_filter, smooth_normals
from jaxtrack.inference.learning._evidence import warn_unless_converged

_MATRICES = ("transition_matrix", "transition_covariance", "observation_matrix", "observation_covariance")


class LinearGaussianFit(eqx.Module):
    """The fitted `model`, its matrices, the log evidence before each iteration, and whether EM converged."""

    model: Model
    transition_matrix: Float[Array, "d d"]
    transition_covariance: Float[Array, "d d"]
    observation_matrix: Float[Array, "m d"]
    observation_covariance: Float[Array, "m m"]
    control_matrix: Float[Array, "d k"] | None
    log_evidence: Float[Array, " iterations"]
    converged: Bool[Array, ""]


def _linear_parts(model: Model) -> tuple[Linear, Linear]:
    emission = getattr(check_model(model).log_likelihood, "distribution", None)
    if not (isinstance(model.transition, Linear) and isinstance(emission, Linear)):
        raise InputError(
            "expectation_maximisation needs a linear_gaussian_model; maximise_evidence fits any other"
        )
    return model.transition, emission


def _inverse(root: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A pseudo-inverse that does not depend on the units of the rows."""
    size = jnp.linalg.norm(root, axis=1)
    size = jnp.where(size > 0, size, 1)
    return pseudo_inverse(root / size[:, None]) / size[None]


def _regress(
    regressors: Float[Array, "time k columns"],
    errors: Float[Array, "time n columns"],
    old_root: Array,
    learn_noise: bool,
) -> tuple[Array, Array, Array]:
    """The change in the coefficients, the noise's root, and roughly the nats that these gain.

    At each step, the product of a row with another is the expectation of the product of those two variables.
    """
    steps, size = regressors.shape[:2]
    rows = jnp.concatenate([regressors, errors], axis=1).swapaxes(0, 1).reshape(size + len(old_root), -1)
    lower = triangularise(jnp.pad(rows, ((0, 0), (0, max(len(rows) - rows.shape[1], 0)))))
    change = lower[size:, :size] @ _inverse(lower[:size, :size]) if size else lower[size:, :0]
    explained = change @ lower[:size, :size]
    root = old_root
    if learn_noise:
        root = triangularise(jnp.hstack([lower[size:, :size] - explained, lower[size:, size:]])) / steps**0.5
    # Rows are compared with their own noise. One that has none cannot be changed by EM.
    sd = jnp.linalg.norm(old_root, axis=1)
    weight = jnp.where(sd > 0, 1 / sd, 0)
    widened = (root @ root.T - old_root @ old_root.T) * jnp.outer(weight, weight)
    gain = jnp.sum((weight[:, None] * explained) ** 2) / 2 + steps * jnp.sum(widened**2) / 4
    return jnp.where(sd[:, None] > 0, change, 0), jnp.where(sd[:, None] > 0, root, 0), gain


def _new_dynamics(
    old: Linear, now: Array, later: Array, inputs: Array | None, learn: Collection[str]
) -> tuple[Linear, Array]:
    errors, parts = later - old.matrix @ now, {"transition_matrix": now}
    if old.control is not None and inputs is not None:
        controls = jnp.pad(
            inputs[1:].reshape(len(now), -1, 1).astype(now.dtype), ((0, 0), (0, 0), (0, now.shape[2] - 1))
        )
        errors, parts = errors - old.control @ controls, parts | {"control_matrix": controls}
    learned = {name: part for name, part in parts.items() if name in learn}
    regressors = jnp.concatenate([now[:, :0], *learned.values()], axis=1)
    change, root, gain = _regress(regressors, errors, old.cholesky, "transition_covariance" in learn)
    size = now.shape[1] * ("transition_matrix" in learned)
    matrix = old.matrix + change[:, :size] if size else old.matrix
    if old.control is not None and "control_matrix" in learned:
        return Linear(matrix, root, old.control + change[:, size:]), gain
    return Linear(matrix, root, old.control), gain


def _new_emission(
    old: Linear, states: Array, observations: Array, learn: Collection[str]
) -> tuple[Linear, Array]:
    def error(state: Array, values: Array) -> Array:
        """The noise of a missing entry is drawn given that of the others."""
        seen = ~jnp.isnan(values)
        known = jnp.where(seen[:, None], old.cholesky, 0)
        inferred = old.cholesky @ _inverse(known)
        gaps = jnp.where(seen[:, None], (-old.matrix @ state).at[:, 0].add(jnp.nan_to_num(values)), 0)
        unseen = jnp.hstack([inferred @ gaps, old.cholesky - inferred @ known])
        return jnp.where(seen[:, None], jnp.pad(gaps, ((0, 0), (0, len(values)))), unseen)

    errors = jax.vmap(error)(states, observations.reshape(len(states), -1).astype(states.dtype))
    regressors = jnp.pad(states, ((0, 0), (0, 0), (0, len(old.matrix))))
    learns = "observation_matrix" in learn
    change, root, gain = _regress(
        regressors if learns else regressors[:, :0], errors, old.cholesky, "observation_covariance" in learn
    )
    return Linear(old.matrix + change if learns else old.matrix, root), gain


def _iterate(model: Model, data: tuple, learn: Collection[str]) -> tuple[Model, Array, Array]:
    """The next model, this one's log evidence, and the gain."""
    filter = kalman_filter(model)
    result = run(filter, jax.random.key(0), *data, save=True)
    kernels = backward_kernels(filter, result.saved, data[1])
    smoothed, kernels = smooth_normals(filter, result.saved, kernels), rows_of(kernels, slice(-1))
    # A state is its columns times (1, the next state's standard normals, its own).
    states = jnp.concatenate([smoothed.mean[..., None], smoothed.cholesky], axis=2)
    now = jnp.concatenate([states[:-1, :, :1], kernels.gain @ smoothed.cholesky[1:], kernels.root], axis=2)
    later = jnp.concatenate([states[1:], jnp.zeros_like(kernels.root)], axis=2)
    dynamics, view = _linear_parts(model)
    dynamics, first_gain = _new_dynamics(dynamics, now, later, data[1], learn)
    view, second_gain = _new_emission(view, states, data[0], learn)
    initial, gain = model.initial, first_gain + second_gain
    if "initial_mean" in learn:
        gain += jnp.sum((_inverse(initial.cholesky) @ (smoothed.mean[0] - initial.mean)) ** 2) / 2
        initial = MultivariateNormal(smoothed.mean[0], cholesky=initial.cholesky)
    return Model(initial, dynamics, Emission(view)), result.log_evidence, gain


@compiled
def _fit(
    model: Model, data: tuple, learn: tuple[str, ...], iterations: int, tolerance: Array
) -> LinearGaussianFit:
    def advance(model: Model, *_: Array) -> tuple[Model, Array, Array]:
        following, log_evidence, gain = _iterate(model, data, learn)
        return (
            jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(gain), a, b), following, model),
            log_evidence,
            gain,
        )

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        carry = jax.lax.cond(carry[2] > tolerance, advance, lambda *same: same, *carry)
        return carry, carry[1]

    initial = MultivariateNormal(mean_of(model.initial), cholesky=root_of(model.initial))
    unknown = jnp.array(jnp.inf, initial.mean.dtype)
    first = dataclasses.replace(model, initial=initial, batch_size=None), -unknown, unknown
    (model, _, gain), log_evidence = jax.lax.scan(step, first, length=iterations)
    dynamics, view = _linear_parts(model)
    noise, blur = (part.cholesky @ part.cholesky.T for part in (dynamics, view))
    return LinearGaussianFit(
        model, dynamics.matrix, noise, view.matrix, blur, dynamics.control, log_evidence, gain <= tolerance
    )


def expectation_maximisation(
    model: Model,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    learn: Collection[str] = _MATRICES,
    iterations: int = 1000,
    tolerance: float = 1e-6,
) -> LinearGaussianFit:
    """Fit the matrices of a `linear_gaussian_model` by EM, starting from its own; warn if that stops short.

    Args:
        model: from `linear_gaussian_model`. A component with no noise keeps its row of each matrix.
        observations: one sequence, in which any entries may be NaN.
        inputs: the controls, if the model has a control matrix.
        learn: any of "transition_matrix", "transition_covariance", "observation_matrix",
            "observation_covariance", "control_matrix" and "initial_mean".
        iterations: the most that are taken.
        tolerance: stop once an M step gains less than about this many nats.
    """
    dynamics, _ = _linear_parts(model)
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    for name in names:
        check_choice("each name in learn", name, (*_MATRICES, "control_matrix", "initial_mean"))
    if "control_matrix" in names and (dynamics.control is None or inputs is None):
        raise InputError("to learn control_matrix, give the model a starting one, and give inputs")
    data = check_sequences(observations, inputs)
    check_count("the number of observations", length(data), 2)
    fit = _fit(
        model, data, names, check_count("iterations", iterations), check_range("tolerance", tolerance, 0)
    )
    warn_unless_converged("expectation_maximisation", fit)
    return fit
