"""Likelihoods given as a distribution of the observation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import cholesky
from jaxtrack.inference._checks import (
    call,
    check_callable,
    check_count,
    check_distribution,
    check_key,
    check_like,
)
from jaxtrack.inference._model import Model, check_model, fill_missing, required_arguments, transition
from jaxtrack.inference._tree import (
    as_arrays,
    as_float,
    as_pytree_function,
    compiled,
    concatenate,
    describe,
    flatten,
    is_float,
    one_row,
    same_structure,
)
from jaxtrack.inference.distributions._basic import (
    HALF_LOG_2PI,
    Beta,
    Categorical,
    Delta,
    Joint,
    WrappedNormal,
    log_prob,
)
from jaxtrack.inference.distributions._counts import Binomial, NegativeBinomial, Poisson
from jaxtrack.inference.distributions._mixture import Mixture
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal
from jaxtrack.inference.distributions._numpyro import independent_parts, is_numpyro


def match_observation(observation: PyTree, mean: PyTree) -> PyTree:
    """The observation as floats, in the shapes that the emission gives."""
    leaves, means = jax.tree.leaves(observation), jax.tree.leaves(mean)
    if not same_structure(observation, mean) or any(
        jnp.squeeze(a).shape != jnp.squeeze(b).shape for a, b in zip(leaves, means, strict=True)
    ):
        raise InputError(
            f"the Emission gives {describe(mean)}, but an observation is {describe(observation)}"
        )
    return jax.tree.map(
        lambda y, m: jnp.reshape(y, jnp.shape(m)).astype(jnp.result_type(m)), observation, mean
    )


def _fitted(observation: PyTree, shape: tuple[int, ...]) -> Array:
    """An observation for a batch of this shape: one value for each entry, or several such draws."""
    if jax.tree_util.all_leaves([observation]):
        given = jnp.shape(observation)
        if [n for n in given if n != 1] == [n for n in shape if n != 1]:
            return jnp.reshape(observation, shape)
        if len(shape) <= len(given) and all(
            n in (1, m) for n, m in zip(shape[::-1], given[::-1], strict=False)
        ):
            return jnp.asarray(observation)
    raise InputError(f"the Emission gives shape {shape}, but an observation is {describe(observation)}")


def _numpyro_log_prob(distribution: Any, observation: PyTree) -> Float[Array, ""]:
    values, parts = _fitted(observation, distribution.shape()), independent_parts(distribution)
    if not is_float(values):
        return jnp.sum(distribution.log_prob(values))
    if is_numpyro(parts, "MultivariateNormal", "LowRankMultivariateNormal"):

        def vector(mean: Array, root: Array, value: Array) -> Array:
            return _observed_log_prob(MultivariateNormal(mean, cholesky=root), value)

        return jnp.sum(
            jnp.vectorize(vector, signature="(d),(d,d),(d)->()")(parts.mean, parts.scale_tril, values)
        )
    gaps = jnp.all(jnp.isnan(values), axis=range(-len(parts.event_shape), 0), keepdims=True)
    filled = jnp.where(gaps, parts.support.feasible_like(values), values)
    if is_numpyro(parts, "CategoricalProbs", "CategoricalLogits"):  # They index with it.
        filled = filled.astype(int)
    terms = parts.log_prob(filled)
    return jnp.sum(jnp.where(gaps.reshape(terms.shape), 0, terms))


def _observed_log_prob(distribution: Any, observation: PyTree) -> Float[Array, ""]:
    """The marginal log density of the entries that are not NaN."""
    if isinstance(distribution, Joint):
        parts, structure = distribution._parts_in_order()
        return sum(map(_observed_log_prob, parts, structure.flatten_up_to(observation)), start=jnp.zeros(()))
    if isinstance(distribution, Mixture):
        return distribution._mix([_part_log_prob(part, observation) for part in distribution.parts])
    if isinstance(
        distribution,
        Normal
        | MultivariateNormal
        | Beta
        | WrappedNormal
        | Categorical
        | Binomial
        | NegativeBinomial
        | Poisson,
    ):
        values, mean = flatten(match_observation(observation, distribution.mean)), flatten(distribution.mean)
        gaps = jnp.isnan(values)
        if isinstance(distribution, MultivariateNormal):
            covariance = jnp.where(gaps[:, None] | gaps[None], jnp.eye(len(gaps)), distribution.covariance)
            residual = jnp.where(gaps, 0, jnp.where(gaps, 0, values) - mean)
            marginal = MultivariateNormal(jnp.zeros_like(mean), cholesky=cholesky(covariance))
            return marginal.log_prob(residual) + HALF_LOG_2PI * jnp.sum(gaps, dtype=mean.dtype)
        values = jnp.where(gaps, mean, values)
        if isinstance(distribution, Normal):
            entries: Any = Normal(mean, flatten(distribution.sd))
        elif isinstance(distribution, Categorical):
            entries, values = Categorical(distribution.logits.reshape(len(mean), -1)), values.astype(int)
        else:
            entries = jax.tree.map(jnp.ravel, distribution)
        terms = jax.vmap(lambda entry, y: entry.log_prob(y))(entries, values)
        return jnp.sum(jnp.where(gaps, 0, terms))
    if is_numpyro(distribution):
        return _numpyro_log_prob(distribution, observation)
    filled, missing = fill_missing(observation)
    return jnp.where(missing, 0, log_prob(distribution, filled))


def _part_log_prob(part: Any, observation: PyTree) -> Float[Array, ""]:
    """Of a part of a mixture, which may be a point mass, such as the extra zeros among counts."""
    if type(part) is not Delta:
        return _observed_log_prob(part, observation)
    point = jax.tree.map(as_float, part.value)
    values = flatten(match_observation(observation, point))
    return Delta(flatten(point)).log_prob(jnp.where(jnp.isnan(values), flatten(point), values))


class Emission(eqx.Module):
    """A `log_likelihood` made from `state -> distribution` of the observation.

    A function that requires two arguments, `(state, input)`, also gets the step's input, the first included.

    NaN entries of an observation are marginalised out, if they are independent of the rest or jointly normal
    with it. The Gaussian filters and `simulate` need this form.
    """

    distribution: Callable[..., Any] = eqx.field(converter=as_pytree_function)

    def __check_init__(self) -> None:
        check_callable("the argument of Emission", self.distribution, "state -> distribution")

    @property
    def takes_input(self) -> bool:
        return required_arguments(self.distribution) == 2

    def __call__(self, state: PyTree, observation: PyTree, input: PyTree = None) -> Float[Array, ""]:
        return _observed_log_prob(emit(self, state, input), observation)


def emit(emission: Any, state: PyTree, input: PyTree) -> Any:
    arguments = (state, input) if emission.takes_input else (state,)
    return check_distribution(
        "the result of the Emission", call("the Emission", emission.distribution, *arguments)
    )


def check_emission(model: Model, user: str) -> Model:
    if not isinstance(check_model(model).log_likelihood, Emission):
        raise InputError(
            f"{user} needs the observation's distribution: give the model "
            "log_likelihood=jaxtrack.Emission(lambda x: jaxtrack.Normal(...))"
        )
    return model


@compiled
def _simulate(model: Model, keys: PRNGKeyArray, inputs: PyTree) -> tuple[PyTree, PyTree]:
    def step(state: PyTree, item: tuple) -> tuple[PyTree, PyTree]:
        state = check_like("a sample of transition", transition(model, state, item[1]).sample(item[0]), state)
        return state, state

    first = model.initial.sample(keys[0, 0])
    _, rest = jax.lax.scan(step, first, jax.tree.map(lambda leaf: leaf[1:], (keys[0], inputs)))
    states = concatenate([one_row(first), rest])
    return states, jax.vmap(lambda key, *given: emit(model.log_likelihood, *given).sample(key))(
        keys[1], states, inputs
    )


def simulate(model: Model, key: PRNGKeyArray, steps: int, inputs: PyTree = None) -> tuple[PyTree, PyTree]:
    """Draw `(states, observations)` from a model whose likelihood is an `Emission`."""
    steps, inputs = check_count("steps", steps), as_arrays(inputs)
    if any(leaf.shape[:1] != (steps,) for leaf in jax.tree.leaves(inputs)):
        raise InputError(f"inputs need one row for each of the {steps} steps, got {describe(inputs)}")
    return _simulate(check_emission(model, "simulate"), jax.random.split(check_key(key), (2, steps)), inputs)
