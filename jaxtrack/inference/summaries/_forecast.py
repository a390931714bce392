"""Looking ahead from a filter's state: forecasts of many steps, and residuals of one.

A Kalman filter carries its own Gaussian forward, which is exact for a linear model. Any other filter's
posterior is sampled, and each draw is simulated onwards.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import triangularise
from jaxtrack.inference._checks import check_count, check_key
from jaxtrack.inference._emission import Emission, check_emission, emit, match_observation
from jaxtrack.inference._filter import Filter, innermost_filter, innermost_state
from jaxtrack.inference._model import Model
from jaxtrack.inference._run import Result, check_sequences, warn_of_forgotten_inputs
from jaxtrack.inference._tree import (
    as_arrays,
    compiled,
    concatenate,
    describe,
    flatten,
    length,
    one_row,
    rows_of,
    unflatten,
)
from jaxtrack.inference.distributions._angles import angles_of, shortest
from jaxtrack.inference.distributions._linearise import mean_of, root_of
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.filters._kalman import GaussianFilter, predict_normal
from jaxtrack.inference.filters._particles import Particles, initial_particles, predict
from jaxtrack.inference.smoothing._particle import FixedLagSmoother


class Forecast(eqx.Module):
    """Future `states` and `observations`, each with a row per step in its `mean` and `sd`.

    From a Kalman filter they are `MultivariateNormal`. Otherwise they are `Particles` of whole paths, of
    shape (draws, steps, ...). `observations` is None unless the likelihood is an `Emission`.
    """

    states: Any
    observations: Any


class Residuals(eqx.Module):
    """Each observation against its prediction from the earlier ones. A missing entry has NaN residuals.

    Attributes:
        predicted: the prediction's mean.
        sd: its standard deviation, the observation's own noise included.
        raw: the observation less `predicted`; for an angle, the short way round.
    """

    predicted: PyTree
    sd: PyTree
    raw: PyTree

    @property
    def standardised(self) -> PyTree:
        """`raw / sd`. Under the right model these have mean zero and variance one, and no autocorrelation."""
        return jax.tree.map(jnp.divide, self.raw, self.sd)


def _unwrapped(name: str, filter: Any, state: Any) -> tuple[Any, Any]:
    """The filter that holds the model, and its state."""
    filter, state = innermost_filter(filter), innermost_state(state)
    if isinstance(filter, FixedLagSmoother):
        filter, state = filter.filter, getattr(state, "particles", None)
    if not isinstance(filter, Filter) or not isinstance(getattr(filter, "model", None), Model):
        raise InputError(
            f"{name} needs a Filter that keeps its Model as `model`, got {type(filter).__name__}"
        )
    return filter, state


def _normal_ahead(filter: GaussianFilter, state: MultivariateNormal, input: PyTree) -> MultivariateNormal:
    mean, image, noise, _ = predict_normal(filter, state, input)
    return MultivariateNormal(mean, cholesky=triangularise(jnp.hstack([image, noise])))


def _normal_observed(filter: GaussianFilter, state: MultivariateNormal, input: PyTree) -> MultivariateNormal:
    emission = filter.model.log_likelihood
    mean, image, noise, _ = filter.linearise(lambda x: emit(emission, x, input), state.mean, state.cholesky)
    return MultivariateNormal(mean, cholesky=triangularise(jnp.hstack([image, noise])))


@compiled
def _forecast(filter: Any, keys: PRNGKeyArray, state: Any, inputs: PyTree, draws: int) -> Forecast:
    model, gaussian = filter.model, isinstance(filter, GaussianFilter)

    def step(belief: Any, item: tuple) -> tuple[Any, tuple]:
        (state_key, observation_key), input = item
        if gaussian:
            belief = _normal_ahead(filter, belief, input)
            return belief, (belief, _normal_observed(filter, belief, input))
        belief = predict(state_key, model, belief, input)
        if not isinstance(model.log_likelihood, Emission):
            return belief, (belief.values, None)
        observe = jax.vmap(lambda key, x: emit(model.log_likelihood, x, input).sample(key))
        return belief, (belief.values, observe(jax.random.split(observation_key, draws), belief.values))

    first = state if gaussian else Particles(filter.draws(keys[0, 0], state, draws))
    _, rows = jax.lax.scan(step, first, (keys[1:], inputs))
    if gaussian:
        return Forecast(*rows)
    states, observations = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), rows)
    return Forecast(Particles(states), None if observations is None else Particles(observations))


def forecast(
    filter: Filter, key: PRNGKeyArray, result: Any, steps: int, inputs: PyTree = None, *, draws: int = 1000
) -> Forecast:
    """The next `steps` states and observations, after a `result` of this filter or one of its states.

    `inputs` has a row for each future step. `draws` paths are simulated, unless the filter is a Kalman
    filter.
    """
    warn_of_forgotten_inputs("forecast", result, inputs)
    filter, state = _unwrapped("forecast", filter, result.state if isinstance(result, Result) else result)
    steps, inputs = check_count("steps", steps), as_arrays(inputs)
    if any(leaf.shape[:1] != (steps,) for leaf in jax.tree.leaves(inputs)):
        raise InputError(f"inputs need one row for each of the {steps} future steps, got {describe(inputs)}")
    keys = jax.random.split(check_key(key), (steps + 1, 2))
    return _forecast(filter, keys, state, inputs, check_count("draws", draws))


@compiled
def _residuals(filter: Any, key: PRNGKeyArray, states: Any, data: tuple, draws: int) -> Residuals:
    model = filter.model

    def one(key: PRNGKeyArray, state: Any, observation: PyTree, input: PyTree) -> Residuals:
        draw_key, key = jax.random.split(key)
        if isinstance(filter, GaussianFilter):
            initial = MultivariateNormal(mean_of(model.initial), cholesky=root_of(model.initial))
            belief = initial if state is None else _normal_ahead(filter, state, input)
            expected, example = _normal_observed(filter, belief, input), belief.mean
            mean, variance = flatten(expected.mean), flatten(expected.variance)
            angles = angles_of(emission := emit(model.log_likelihood, example, input))
        else:
            if state is None:
                values = initial_particles(key, model, draws).values
            else:
                values = predict(key, model, Particles(filter.draws(draw_key, state, draws)), input).values

            def moments(x: PyTree) -> tuple:
                given = emit(model.log_likelihood, x, input)
                return flatten(mean_of(given)), jnp.sum(root_of(given) ** 2, axis=1)

            means, variances = jax.vmap(moments)(values)
            angles = angles_of(emission := emit(model.log_likelihood, rows_of(values, 0), input))
            offsets = shortest(means - means[:1], angles)
            mean, variance = means[0] + offsets.mean(axis=0), offsets.var(axis=0) + variances.mean(axis=0)
        like = mean_of(emission)
        raw = shortest(flatten(match_observation(observation, like)) - mean, angles)
        return Residuals(*(unflatten(x, like) for x in (mean, jnp.sqrt(variance), raw)))

    keys = jax.random.split(key, length(data))
    later = keys[1:], rows_of(states, slice(-1)), *rows_of(data, slice(1, None))
    return concatenate(
        [one_row(one(keys[0], None, *rows_of(data, 0))), jax.lax.map(lambda row: one(*row), later)]
    )


def residuals(
    filter: Filter,
    key: PRNGKeyArray,
    result: Result,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    draws: int = 1000,
) -> Residuals:
    """One-step prediction errors, for checking a model whose likelihood is an `Emission`.

    `result` comes from `run(filter, ..., save=True)` on the whole of the same sequence.
    """
    warn_of_forgotten_inputs("residuals", result, inputs)
    filter, states = _unwrapped("residuals", filter, getattr(result, "saved", None))
    check_emission(filter.model, "residuals")
    data = check_sequences(observations, inputs)
    if states is None or length(states) != length(data):
        raise InputError("residuals need the result of run(filter, ..., save=True) on these observations")
    return _residuals(filter, check_key(key), states, data, check_count("draws", draws, 2))
