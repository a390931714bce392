"""Ensemble Kalman filters: the Kalman update, with covariances taken from a few dozen simulated states.

They need no gradient and no density of the transition, and never form a matrix of state × state, so they
reach dimensions that nothing else here does. They are exact only for a linear-Gaussian model, as the ensemble
grows.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.derivative import without_derivative
from jaxtrack._numerics.linalg import cholesky, pseudo_inverse, solve_triangular, triangularise
from jaxtrack.inference._checks import check_choice, check_count, check_range
from jaxtrack.inference._draw_health import Check, warn_of_health
from jaxtrack.inference._emission import check_emission, emit, match_observation
from jaxtrack.inference._filter import Filter, Info, innermost_state
from jaxtrack.inference._health import Health
from jaxtrack.inference._model import Model, map_states
from jaxtrack.inference._run import Result
from jaxtrack.inference._tree import as_float, compiled, concatenate, flatten, length, rows_of, unflatten
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._angles import angles_of, shortest
from jaxtrack.inference.distributions._basic import HALF_LOG_2PI
from jaxtrack.inference.distributions._linearise import check_real, mean_of, root_of
from jaxtrack.inference.filters._particles import Particles, initial_particles, predict
from jaxtrack.inference.smoothing._paths import Paths
from jaxtrack.inference.smoothing._soundness import as_paths

# At these limits, on linear models, the mean is half an sd off and the sd is 10 to 15% too small.
_MEMBERS_PER_REGRESSOR, _FEWEST_MEMBERS = 3, 10


class Ensemble(eqx.Module):
    """The state of an ensemble filter: its `members`, and the same as `predicted` before the update."""

    members: PyTree
    predicted: PyTree

    @property
    def points(self) -> Particles:
        return Particles(self.members)

    @property
    def mean(self) -> PyTree:
        return self.points.mean

    @property
    def variance(self) -> PyTree:
        count = length(self.members)
        return jax.tree.map(lambda leaf: leaf * count / (count - 1), self.points.variance)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.points.sample(key)

    def draws(self, key: PRNGKeyArray, count: int) -> PyTree:
        return self.points.draws(key, count)


def gaspari_cohn(distance: ArrayLike, radius: ArrayLike) -> Array:
    """The taper of Gaspari and Cohn (1999): one at no distance, and zero from `radius` on."""
    z = jnp.minimum(2 * jnp.abs(as_float(distance)) / check_range("radius", radius, 0), 2)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return jnp.where(z <= 1, near, (2 - z) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * jnp.maximum(z, 1)))


def _anomalies(rows: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """Deviations from the mean. Taken by way of one member, they are exactly zero where all agree."""
    offsets = rows - rows[:1]
    return offsets - offsets.mean(axis=0, keepdims=True)


def _tapered(name: str, covariance: Array, taper: Array | None) -> Array:
    if taper is not None and taper.shape != covariance.shape:
        raise InputError(f"the taper {name} must have shape {covariance.shape}, got {taper.shape}")
    return covariance if taper is None else covariance * taper


class EnsembleFilter(Filter):
    model: Model
    inflation: Array
    cross_taper: Array | None
    observation_taper: Array | None
    members: int = eqx.field(static=True)
    stochastic: bool = eqx.field(static=True)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Ensemble, Info]:
        draw_key, key = jax.random.split(key)
        check_real("initial", self.model.initial)
        return self._update(
            key, initial_particles(draw_key, self.model, self.members), 1.0, observation, input
        )

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Ensemble, observation: PyTree, input: PyTree = None
    ) -> tuple[Ensemble, Info]:
        draw_key, key = jax.random.split(key)
        return self._update(
            key, predict(draw_key, self.model, state.points, input), self.inflation, observation, input
        )

    def _update(
        self, key: PRNGKeyArray, drawn: Particles, inflation: ArrayLike, observation: PyTree, input: PyTree
    ) -> tuple[Ensemble, Info]:
        like, vectors = rows_of(drawn.values, 0), jax.vmap(flatten)(drawn.values)
        emission = emit(self.model.log_likelihood, unflatten(vectors.mean(axis=0), like), input)
        values = flatten(match_observation(observation, mean_of(emission)))
        # Inflation makes up for what updates take away, so a step with nothing to see has none.
        vectors += jnp.where(jnp.all(jnp.isnan(values)), 0, inflation - 1) * _anomalies(vectors)

        def expect(vector: Array) -> Array:
            return flatten(mean_of(emit(self.model.log_likelihood, unflatten(vector, like), input)))

        seen, angles = ~jnp.isnan(values), angles_of(emission)
        expected = map_states(self.model, expect, vectors)
        offsets = jnp.where(seen[None], shortest(expected - expected[:1], angles), 0)
        residual = shortest(jnp.where(seen, values, 0) - expected[0] - offsets.mean(axis=0), angles)
        residual, spread = jnp.where(seen, residual, 0), _anomalies(offsets)

        # A missing entry becomes a standard normal that is independent of everything, observed at zero.
        noise = jnp.hstack(
            [jnp.where(seen[:, None], root_of(emission), 0), jnp.diag(~seen).astype(values.dtype)]
        )
        noise, scaled = triangularise(noise), spread / (self.members - 1)
        among = _tapered("among the observed entries", spread.T @ scaled, self.observation_taper)
        cross = _tapered("between state and observation", _anomalies(vectors).T @ scaled, self.cross_taper)
        root = cholesky(among + noise @ noise.T)
        half_gain, white = solve_triangular(root, cross.T), solve_triangular(root, residual)
        if self.stochastic:
            errors = spread + _anomalies(_random.normal(key, spread)) @ noise.T
            corrections = solve_triangular(root, errors.T)
        else:  # Andrews' (1968) gain gives the anomalies the Kalman covariance, with no added noise.
            corrections = solve_triangular(root + noise, spread.T)
        change = (white[:, None] - corrections).T @ half_gain

        log_evidence = jnp.sum(jnp.where(seen, -0.5 * white**2 - jnp.log(jnp.diag(root)) - HALF_LOG_2PI, 0))
        failed = ~jnp.isfinite(log_evidence + jnp.sum(change))
        message = "an ensemble filter has no gradient through discrete draws; particle_filter has"
        nothing = 0 * jnp.sum(without_derivative(drawn.log_weights, message))
        updated = vectors + jnp.where(failed, 0, change) + nothing
        state = Ensemble(*(jax.vmap(unflatten, (0, None))(rows, like) for rows in (updated, vectors)))
        return state, Info(log_evidence=jnp.where(failed, -jnp.inf, log_evidence + nothing), failed=failed)


def ensemble_kalman_filter(
    model: Model,
    members: int = 100,
    *,
    variant: str = "square-root",
    inflation: float = 1.0,
    localisation: tuple[ArrayLike, ArrayLike] | None = None,
) -> EnsembleFilter:
    """The ensemble Kalman filter. The likelihood must be an `Emission`; its noise is taken at the mean.

    A step costs members × state × observation, and the cube of the observation's size.

    Args:
        model: its states must be floating point.
        members: the size of the ensemble.
        variant: "square-root" updates the members deterministically (Whitaker and Hamill, 2002). "stochastic"
            gives each its own perturbed observation (Burgers, van Leeuwen and Evensen, 1998), which adds
            sampling noise but stands nonlinearity better.
        inflation: the factor on the predicted members' deviations from their mean, such as 1.05.
        localisation: two tapers, such as `gaspari_cohn` gives, that multiply the covariances of state ×
            observation and of observation × observation. They damp the chance correlations of a small
            ensemble.
    """
    tapers: list[Array | None] = [None, None]
    if localisation is not None:
        if not isinstance(localisation, tuple | list) or [np.ndim(x) for x in localisation] != [2, 2]:
            raise InputError(
                "localisation must be two matrices: state × observation, and observation × observation"
            )
        tapers = [as_float(taper) for taper in localisation]
    return EnsembleFilter(
        check_emission(model, "ensemble_kalman_filter"),
        check_range("inflation", inflation, 0),
        tapers[0],
        tapers[1],
        check_count("members", members, 2),
        check_choice("variant", variant, ("square-root", "stochastic")) == "stochastic",
    )


def _check_members(members: Float[Array, "time members d"], taper: Array | None) -> Check:
    """Each number of a state is regressed on those of the next that vary, or that the taper lets through."""
    varies = jnp.any(members != members[:, :1], axis=(0, 1)).astype(members.dtype)
    regressors = jnp.sum(varies) if taper is None else jnp.max(taper**2 @ varies)
    needed = jnp.maximum(_MEMBERS_PER_REGRESSOR * regressors, _FEWEST_MEMBERS)
    return Check(
        members.shape[1] < needed,
        "the members are too few for the dimension, so chance correlations shift the mean and narrow the sd; "
        "use at least {:.0f}, give a localisation that reaches fewer components, or use laplace_smoother",
        jnp.ceil(needed),
    )


@compiled
def _smooth(history: Ensemble, taper: Array | None, filter_health: Health | None) -> Paths:
    def step(later: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        members, predicted = item
        # In units of each component's spread, so that the pseudo-inverse does not depend on units.
        ahead = _anomalies(predicted)
        spread = jnp.sqrt(jnp.maximum(jnp.sum(ahead**2, axis=0, keepdims=True), jnp.finfo(ahead.dtype).tiny))
        ahead, pull, now = ahead / spread, (later - predicted) / spread, _anomalies(members)
        if taper is None and len(ahead) <= ahead.shape[1]:
            # Among the members. The constant fills the one direction that anomalies lack, and then cancels.
            change = pull @ ahead.T @ pseudo_inverse(ahead @ ahead.T + 1 / len(ahead)) @ now
        else:
            among, cross = (_tapered("among the state's entries", ahead.T @ x, taper) for x in (ahead, now))
            change = pull @ pseudo_inverse(among) @ cross
        return members + change, members + change

    members, predicted = (jax.vmap(jax.vmap(flatten))(x) for x in (history.members, history.predicted))
    _, earlier = jax.lax.scan(step, members[-1], (members[:-1], predicted[1:]), reverse=True)
    paths = jax.vmap(jax.vmap(unflatten))(concatenate([earlier, members[-1:]]), history.members)
    few = _check_members(members, taper)
    return as_paths(paths, filter_health, few_members=few)


def ensemble_smoother(result: Result, *, localisation: ArrayLike | None = None) -> Paths:
    """The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016), as paths of shape (members, T, ...).

    `result` comes from `run(ensemble_kalman_filter(...), ..., save=True)`. `localisation` is one taper, of
    state × state; give it if the filter needed one. It warns of each kind of trouble in its `health`.

    It inverts a matrix of state × state, or of members × members if that is smaller and there is no taper.
    """
    history = innermost_state(getattr(result, "saved", None))
    if not isinstance(history, Ensemble) or (result.health is not None and result.health.failed.ndim != 1):
        raise InputError(
            "ensemble_smoother needs the result of run(..., save=True) with an ensemble filter, on one "
            "sequence"
        )
    paths = _smooth(history, None if localisation is None else as_float(localisation), result.health)
    warn_of_health("ensemble_smoother", paths)
    return paths
