"""Expectation-maximisation for linear-Gaussian models (Shumway and Stoffer, 1982).

Each M step is a regression, of the next state or the observation on the state. It is solved by QR from square
roots of the smoothed moments, since sums of squares would cancel in float32.
"""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import pseudo_inverse, triangularise
from jaxtrack.inference._checks import check_choice, check_count, check_range
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._emission import Emission
from jaxtrack.inference._linear import Linear
from jaxtrack.inference._model import Model, check_model
from jaxtrack.inference._run import run
from jaxtrack.inference._tree import compiled, length, one_row, rows_of, select
from jaxtrack.inference.distributions._linearise import mean_of, root_of
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.filters._kalman import backward_kernels, kalman_filter, smooth_normals
from jaxtrack.inference.learning._sequences import Sequences, read_sequences
from jaxtrack.inference.learning._verdict import check_started

_MATRICES = ("transition_matrix", "transition_covariance", "observation_matrix", "observation_covariance")
# Of an observation: the least sd that its noise is given. Below, the evidence is mostly rounding.
_FEWEST_ROUNDING_STEPS = 64
_MOST_FALL = 0.5  # nats; an iteration can lose only by rounding, and one that loses more is undone


class LinearGaussianFit(eqx.Module):
    """The fitted `model`, its matrices, the log evidence before each iteration, and whether EM converged.

    `health` says what went wrong, if anything.
    """

    model: Model
    transition_matrix: Float[Array, "d d"]
    transition_covariance: Float[Array, "d d"]
    observation_matrix: Float[Array, "m d"]
    observation_covariance: Float[Array, "m m"]
    control_matrix: Float[Array, "d k"] | None
    log_evidence: Float[Array, " iterations"]
    converged: Bool[Array, ""]
    health: DrawHealth | None = eqx.field(default=None, kw_only=True)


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
    counted: Bool[Array, " time"],
    old_root: Array,
    learn_noise: bool,
    floor: Array | None = None,
) -> tuple[Array, Array, Array]:
    """The change in the coefficients, the noise's root, and roughly the nats that these gain.

    At each step, the product of a row with another is the expectation of the product of those two variables.
    No pivot of the root is let below its `floor`.
    """
    steps, size = jnp.maximum(jnp.sum(counted), 1).astype(errors.dtype), regressors.shape[1]
    rows = jnp.where(counted[:, None, None], jnp.concatenate([regressors, errors], axis=1), 0)
    rows = rows.swapaxes(0, 1).reshape(size + len(old_root), -1)
    lower = triangularise(jnp.pad(rows, ((0, 0), (0, max(len(rows) - rows.shape[1], 0)))))
    change = lower[size:, :size] @ _inverse(lower[:size, :size]) if size else lower[size:, :0]
    explained = change @ lower[:size, :size]
    root = old_root
    if learn_noise:
        root = triangularise(jnp.hstack([lower[size:, :size] - explained, lower[size:, size:]])) / steps**0.5
        if floor is not None:
            root = triangularise(jnp.hstack([root, jnp.diag(jnp.where(jnp.diag(root) < floor, floor, 0))]))
    # Rows are compared with their own noise. One that has none cannot be changed by EM.
    sd = jnp.linalg.norm(old_root, axis=1)
    weight = jnp.where(sd > 0, 1 / sd, 0)
    widened = (root @ root.T - old_root @ old_root.T) * jnp.outer(weight, weight)
    gain = jnp.sum((weight[:, None] * explained) ** 2) / 2 + steps * jnp.sum(widened**2) / 4
    return jnp.where(sd[:, None] > 0, change, 0), jnp.where(sd[:, None] > 0, root, 0), gain


def _new_dynamics(
    old: Linear, now: Array, later: Array, inputs: Array | None, counted: Array, learn: Collection[str]
) -> tuple[Linear, Array]:
    errors, parts = later - old.matrix @ now, {"transition_matrix": now}
    if old.control is not None and inputs is not None:
        controls = jnp.pad(
            inputs.reshape(len(now), -1, 1).astype(now.dtype), ((0, 0), (0, 0), (0, now.shape[2] - 1))
        )
        errors, parts = errors - old.control @ controls, parts | {"control_matrix": controls}
    learned = {name: part for name, part in parts.items() if name in learn}
    regressors = jnp.concatenate([now[:, :0], *learned.values()], axis=1)
    change, root, gain = _regress(regressors, errors, counted, old.cholesky, "transition_covariance" in learn)
    size = now.shape[1] * ("transition_matrix" in learned)
    matrix = old.matrix + change[:, :size] if size else old.matrix
    if old.control is not None and "control_matrix" in learned:
        return Linear(matrix, root, old.control + change[:, size:]), gain
    return Linear(matrix, root, old.control), gain


def _new_emission(
    old: Linear, states: Array, observations: Array, counted: Array, floor: Array, learn: Collection[str]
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
        regressors if learns else regressors[:, :0],
        errors,
        counted,
        old.cholesky,
        "observation_covariance" in learn,
        floor,
    )
    return Linear(old.matrix + change if learns else old.matrix, root), gain


def _expect(model: Model, data: tuple) -> tuple[Array, Array, Array, Array]:
    """The log evidence of a sequence, its smoothed states, and their pairs as (now, later)."""
    filter = kalman_filter(model)
    result = run(filter, jax.random.key(0), *data, save=True)
    kernels = backward_kernels(filter, result.saved, data[1])
    smoothed, kernels = smooth_normals(filter, result.saved, kernels), rows_of(kernels, slice(-1))
    # A state is its columns times (1, the next state's standard normals, its own).
    states = jnp.concatenate([smoothed.mean[..., None], smoothed.cholesky], axis=2)
    now = jnp.concatenate([states[:-1, :, :1], kernels.gain @ smoothed.cholesky[1:], kernels.root], axis=2)
    return (
        result.log_evidence,
        states,
        now,
        jnp.concatenate([states[1:], jnp.zeros_like(kernels.root)], axis=2),
    )


def _iterate(
    model: Model, sequences: Sequences, floor: Array, learn: Collection[str]
) -> tuple[Model, Array, Array]:
    """The next model, this one's log evidence, and the gain."""

    def end_to_end(tree: PyTree, first: int = 0) -> PyTree:
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf[:, first:], 0, 2), tree)

    found = sequences.each(lambda _, data: _expect(model, data), jax.random.key(0))
    log_evidence, states, *pairs = found if sequences.many else one_row(found)
    observations, inputs = sequences.stacked
    # Steps after a sequence's last observation say nothing, and would only slow the convergence.
    seen = jnp.any(~jnp.isnan(observations.reshape(*states.shape[:2], -1)), axis=2)
    counted = jax.lax.cumsum(seen.astype(int), axis=1, reverse=True) > 0
    (dynamics, view), (now, later) = _linear_parts(model), end_to_end(pairs)
    dynamics, first_gain = _new_dynamics(
        dynamics, now, later, end_to_end(inputs, 1), end_to_end(counted, 1), learn
    )
    view, second_gain = _new_emission(
        view, end_to_end(states), end_to_end(observations), end_to_end(counted), floor, learn
    )
    initial, gain = model.initial, first_gain + second_gain
    if "initial_mean" in learn:
        mean = states[:, 0, :, 0].mean(axis=0)
        gain += len(states) * jnp.sum((_inverse(initial.cholesky) @ (mean - initial.mean)) ** 2) / 2
        initial = MultivariateNormal(mean, cholesky=initial.cholesky)
    return Model(initial, dynamics, Emission(view)), log_evidence.sum(), gain


def _least_noise(view: Linear, observations: Array) -> Float[Array, " m"]:
    """For each channel that starts with noise of its own. One that is all zeros takes its unit from that."""
    pivots = jnp.abs(jnp.diag(view.cholesky))
    size = jnp.sqrt(
        jnp.nanmean(observations.reshape(*observations.shape[:2], -1).astype(pivots.dtype) ** 2, axis=(0, 1))
    )
    floor = _FEWEST_ROUNDING_STEPS * jnp.finfo(pivots.dtype).eps * jnp.where(size > 0, size, pivots)
    return jnp.where(pivots > 0, floor, 0)


class _Progress(NamedTuple):
    model: Model
    previous: Model  # whose log evidence this is
    log_evidence: Array
    gain: Array
    fall: Array


@compiled
def _fit(
    model: Model, sequences: Sequences, learn: tuple[str, ...], iterations: int, tolerance: Array
) -> LinearGaussianFit:
    def advance(old: _Progress) -> _Progress:
        following, log_evidence, gain = _iterate(old.model, sequences, floor, learn)
        new = _Progress(
            select(jnp.isfinite(gain), following, old.model), old.model, log_evidence, gain, old.fall
        )
        fall = jnp.nan_to_num(old.log_evidence - log_evidence, nan=jnp.inf, posinf=jnp.inf)
        undone = old._replace(model=old.previous, gain=jnp.nan * gain, fall=fall)
        rounding = _FEWEST_ROUNDING_STEPS * jnp.finfo(fall.dtype).eps * jnp.abs(old.log_evidence)
        return select(fall > _MOST_FALL + rounding, undone, new)

    def step(progress: _Progress, _: None) -> tuple[_Progress, Array]:
        progress = jax.lax.cond(progress.gain > tolerance, advance, lambda same: same, progress)
        return progress, progress.log_evidence

    initial = MultivariateNormal(mean_of(model.initial), cholesky=root_of(model.initial))
    model, zero = (
        dataclasses.replace(model, initial=initial, batch_size=None),
        jnp.zeros((), initial.mean.dtype),
    )
    floor = _least_noise(_linear_parts(model)[1], sequences.stacked[0])
    last, log_evidence = jax.lax.scan(
        step, _Progress(model, model, zero - jnp.inf, zero + jnp.inf, zero), length=iterations
    )
    dynamics, view = _linear_parts(last.model)
    collapsed = (jnp.abs(jnp.diag(view.cholesky)) < 2 * floor) & ("observation_covariance" in learn)
    health = DrawHealth(
        collapsed=Check(
            collapsed.any(),
            "the noise variance of channel {} collapsed, and is held just above rounding; if that channel is "
            "constant or follows from the others, the evidence has no maximum, so drop it or set it to NaN; "
            "otherwise subtract its offset",
            jnp.argmax(collapsed),
        ),
        fell=Check(
            last.fall > 0,
            "it stopped before an iteration that lost {:.1f} nats to rounding, as when a variance nears "
            "zero; drop channels that are constant, subtract any large offset, or learn fewer matrices",
            last.fall,
        ),
        not_converged=Check(
            ~(last.gain <= tolerance) & (last.fall == 0),
            "it had not converged after {} iterations; continue from its result, or raise `iterations`",
            iterations,
        ),
    )
    noise, blur = (part.cholesky @ part.cholesky.T for part in (dynamics, view))
    return LinearGaussianFit(
        last.model,
        dynamics.matrix,
        noise,
        view.matrix,
        blur,
        dynamics.control,
        log_evidence,
        health.ok,
        health=health,
    )


def expectation_maximisation(
    model: Model,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    learn: Collection[str] = _MATRICES,
    iterations: int = 1000,
    tolerance: float = 1e-6,
    sequences: bool | None = None,
) -> LinearGaussianFit:
    """Fit the matrices of a `linear_gaussian_model` by EM, starting from its own; warn if that stops short.

    Args:
        model: from `linear_gaussian_model`. A component with no noise keeps its row of each matrix.
        observations: one sequence or many, as in `maximise_evidence`. Any entries may be NaN.
        inputs: the controls, if the model has a control matrix.
        learn: any of "transition_matrix", "transition_covariance", "observation_matrix",
            "observation_covariance", "control_matrix" and "initial_mean".
        iterations: the most that are taken.
        tolerance: stop once an M step gains less than about this many nats.
        sequences: as in `maximise_evidence`.
    """
    dynamics, _ = _linear_parts(model)
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    for name in names:
        check_choice("each name in learn", name, (*_MATRICES, "control_matrix", "initial_mean"))
    if "control_matrix" in names and (dynamics.control is None or inputs is None):
        raise InputError("to learn control_matrix, give the model a starting one, and give inputs")
    data = read_sequences(observations, inputs, sequences, lambda _: model, None)
    check_count("the number of observations", length(rows_of(data.stacked, 0)), 2)
    fit = _fit(
        model, data, names, check_count("iterations", iterations), check_range("tolerance", tolerance, 0)
    )
    check_started("expectation_maximisation", fit)
    warn_of_health("expectation_maximisation", fit)
    return fit
