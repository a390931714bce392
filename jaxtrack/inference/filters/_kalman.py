"""Kalman, extended and unscented filters, and their smoother.

They carry a Cholesky factor, and update it by orthogonal transformations wherever rounding matters. So the
covariance stays positive in float32 when observations are many orders sharper than the prior.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import pseudo_inverse, solve_triangular, triangularise
from jaxtrack.inference._checks import check_like, check_range
from jaxtrack.inference._emission import check_emission, emit, match_observation
from jaxtrack.inference._filter import Filter, Info, innermost_filter, innermost_state
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._run import Result, check_sequences, warn_of_forgotten_inputs
from jaxtrack.inference._tree import compiled, concatenate, flatten, one_row, unflatten
from jaxtrack.inference.distributions._basic import HALF_LOG_2PI
from jaxtrack.inference.distributions._linearise import (
    Linearised,
    Taylor,
    Unscented,
    check_real,
    joint_root,
    mean_of,
    root_of,
)
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.filters._assumed_density import GaussianHMCFilter, GaussianHMCState


class GaussianFilter(Filter):
    model: Model
    linearise: Taylor | Unscented

    @compiled
    def init(
        self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None
    ) -> tuple[MultivariateNormal, Info]:
        initial = check_real("initial", self.model.initial)
        return self._update(mean_of(initial), root_of(initial), observation)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: MultivariateNormal, observation: PyTree, input: PyTree = None
    ) -> tuple[MultivariateNormal, Info]:
        mean, image, noise = _predict(self, state, input)
        return self._update(mean, self.linearise.prepare(jnp.hstack([image, noise])), observation)

    def _update(
        self, mean: PyTree, factor: Float[Array, "d k"], observation: PyTree
    ) -> tuple[MultivariateNormal, Info]:
        expected, image, noise = self.linearise(lambda x: emit(self.model.log_likelihood, x), mean, factor)
        values = flatten(match_observation(observation, expected))
        impossible = jnp.any(jnp.isinf(values))
        seen = ~jnp.isnan(values) & ~impossible
        residual = jnp.where(seen, jnp.where(seen, values, 0) - flatten(expected), 0)

        # A missing entry becomes a standard normal that is independent of everything, observed at zero.
        noise = jnp.hstack([jnp.where(seen[:, None], noise, 0), jnp.diag(~seen).astype(noise.dtype)])
        joint, size = joint_root(jnp.where(seen[:, None], image, 0), noise, factor), len(values)
        white = solve_triangular(joint[:size, :size], residual)
        terms = -0.5 * white**2 - jnp.log(jnp.diag(joint)[:size]) - HALF_LOG_2PI
        log_evidence = jnp.where(impossible, -jnp.inf, jnp.sum(jnp.where(seen, terms, 0)))
        updated = unflatten(flatten(mean) + joint[size:, :size] @ white, mean)
        info = Info(log_evidence=log_evidence, failed=~jnp.isfinite(log_evidence))
        return MultivariateNormal(updated, cholesky=joint[size:, size:]), info


def _predict(filter: GaussianFilter, state: MultivariateNormal, input: PyTree) -> Linearised:
    prediction = filter.linearise(lambda x: transition(filter.model, x, input), state.mean, state.cholesky)
    return prediction._replace(mean=check_like("the mean of transition", prediction.mean, state.mean))


def kalman_filter(model: Model) -> GaussianFilter:
    """The exact filter for a linear-Gaussian model. Its state is a `MultivariateNormal`.

    The likelihood must be an `Emission`. The matrices are read off the model by differentiation, so on a
    nonlinear model this is `extended_kalman_filter`.
    """
    return GaussianFilter(check_emission(model, "kalman_filter"), Taylor())


def extended_kalman_filter(model: Model) -> GaussianFilter:
    """The Kalman filter on the model linearised about the current mean, with the noise taken there too."""
    return GaussianFilter(check_emission(model, "extended_kalman_filter"), Taylor())


def unscented_kalman_filter(
    model: Model, *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0
) -> GaussianFilter:
    """The Kalman filter with moments from 2d + 1 sigma points, α √(d + κ) standard deviations from the mean.

    It needs no derivatives. The noise is taken at the mean. An α far below one loses accuracy in float32.
    """
    transform = Unscented(
        check_range("alpha", alpha, 0),
        check_range("beta", beta, 0, closed=True),
        check_range("kappa", kappa, 0, closed=True),
    )
    return GaussianFilter(check_emission(model, "unscented_kalman_filter"), transform)


@compiled
def _smooth(filter: GaussianFilter, history: MultivariateNormal, inputs: PyTree) -> MultivariateNormal:
    def step(later: MultivariateNormal, item: tuple) -> tuple[MultivariateNormal, MultivariateNormal]:
        state, input = item
        predicted, image, noise = _predict(filter, state, input)
        size = len(image)
        joint = joint_root(image, noise, state.cholesky)
        root, cross, rest = joint[:size, :size], joint[size:, :size], joint[size:, size:]
        # A pseudo-inverse, in units of each component's spread, allows components that are known exactly.
        spread = jnp.sqrt(jnp.maximum(jnp.sum(root**2, axis=1), jnp.finfo(root.dtype).tiny))
        inverse = pseudo_inverse(root / spread[:, None])
        gain = cross @ inverse / spread[None]
        mean = flatten(state.mean) + gain @ (flatten(later.mean) - flatten(predicted))
        factor = triangularise(jnp.hstack([gain @ later.cholesky, cross - gain @ root, rest]))
        smoothed = MultivariateNormal(unflatten(mean, state.mean), cholesky=factor)
        return smoothed, smoothed

    last = jax.tree.map(lambda leaf: leaf[-1], history)
    items = jax.tree.map(lambda leaf: leaf[:-1], history), jax.tree.map(lambda leaf: leaf[1:], inputs)
    return concatenate([jax.lax.scan(step, last, items, reverse=True)[1], one_row(last)])


def kalman_smoother(filter: Filter, result: Result, inputs: PyTree = None) -> MultivariateNormal:
    """The Rauch-Tung-Striebel smoother that matches a Kalman, extended, unscented or Gaussian HMC filter.

    `result` comes from `run(filter, ..., save=True)`, with the same inputs. The answer has a row per step in
    its `mean`, `sd` and `covariance`.
    """
    filter, history = innermost_filter(filter), innermost_state(getattr(result, "saved", None))
    if isinstance(filter, GaussianHMCFilter):
        if isinstance(history, GaussianHMCState) and history.covariance.ndim == 3:
            history = jax.vmap(filter.posterior)(history)
        filter = GaussianFilter(filter.model, Taylor())
    if not isinstance(filter, GaussianFilter):
        raise InputError(
            f"kalman_smoother needs a Kalman or Gaussian HMC filter, got {type(filter).__name__}"
        )
    if not isinstance(history, MultivariateNormal) or history.cholesky.ndim != 3:
        raise InputError(
            "kalman_smoother needs the result of run(filter, ..., save=True) on one sequence; vmap for more"
        )
    warn_of_forgotten_inputs("kalman_smoother", result, inputs)
    return _smooth(filter, *check_sequences(history, inputs))
