"""The state-space model, and the checked ways in which filters call it."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.pieces import map_in_pieces
from jaxtrack.inference._checks import call, call_for_scalar, check_callable, check_count, check_distribution
from jaxtrack.inference._tree import as_pytree_function, is_float


class Model(eqx.Module):
    """A hidden Markov process and how it is observed. States and observations are any pytrees.

    Args:
        initial: the distribution of the state that observation 0 sees.
        transition: `(state, input) -> distribution` of the next state. `input` is None if there is none.
        log_likelihood: `(state, observation) -> scalar`. NaN and +∞ count as impossible. An observation
            that is NaN throughout is missing, and is skipped. A required third argument gets the input.
        batch_size: evaluate the likelihood on this many states at a time, to bound memory.

    A callback that is itself a pytree (`jax.tree_util.Partial`, an Equinox module) has its parameters traced,
    so new values reuse the compiled filter. A new closure is a new function and compiles again.
    """

    initial: Any
    transition: Callable[[PyTree, PyTree], Any] = eqx.field(converter=as_pytree_function)
    log_likelihood: Callable[..., Any] = eqx.field(converter=as_pytree_function)
    batch_size: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_distribution("initial", self.initial)
        check_callable("transition", self.transition, "(state, input) -> distribution")
        check_callable("log_likelihood", self.log_likelihood, "(state, observation) -> scalar")
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxtrack.Model, got {type(model).__name__}")
    return model


def transition(model: Model, state: PyTree, input: PyTree) -> Any:
    return check_distribution("the result of transition", call("transition", model.transition, state, input))


def map_states(model: Model, function: Callable, *batches: PyTree) -> Any:
    """`vmap`, in pieces of the model's batch size, for a function that calls the likelihood."""
    if model.batch_size is None:
        return jax.vmap(function)(*batches)
    return map_in_pieces(function, model.batch_size, *batches)


def is_missing(observation: PyTree) -> Bool[Array, ""]:
    leaves = [leaf for leaf in jax.tree.leaves(observation) if jnp.size(leaf)]
    if not leaves or not all(map(is_float, leaves)):
        return jnp.array(False)
    return jnp.all(jnp.stack([jnp.all(jnp.isnan(leaf)) for leaf in leaves]))


def fill_missing(observation: PyTree) -> tuple[PyTree, Bool[Array, ""]]:
    """A stand-in for a missing observation, which keeps NaN out of the gradients of what is thrown away."""
    missing = is_missing(observation)
    return jax.tree.map(lambda y: jnp.where(missing, 1, y) if is_float(y) else y, observation), missing


def bind_observation(
    name: str, function: Callable, observation: PyTree, *, keep_infinite: bool = False
) -> Callable[[PyTree], Float[Array, ""]]:
    """`state -> function(state, observation)`: zero if the observation is missing, and never NaN.

    +∞ counts as impossible too, unless the caller keeps it, in order to report it by `drop_infinite`.
    """
    filled, missing = fill_missing(observation)

    def bound(state: PyTree) -> Float[Array, ""]:
        value = call_for_scalar(name, function, state, filled)
        usable = ~jnp.isnan(value) if keep_infinite else value < jnp.inf
        return jnp.where(missing, 0.0, jnp.where(usable, value, -jnp.inf))

    return bound


def drop_infinite(log_likelihoods: Array) -> tuple[Array, Bool[Array, ""]]:
    """The values with −∞ for +∞, and whether there was any."""
    infinite = log_likelihoods == jnp.inf
    return jnp.where(infinite, -jnp.inf, log_likelihoods), jnp.any(infinite)


def required_arguments(function: Callable) -> int:
    """How many positional arguments have no default; zero if that cannot be seen."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters
    )


def likelihood(
    model: Model, observation: PyTree, input: PyTree, *, keep_infinite: bool = False
) -> Callable[[PyTree], Float[Array, ""]]:
    return bind_likelihood(model.log_likelihood, observation, input, keep_infinite=keep_infinite)


def bind_likelihood(
    function: Callable, observation: PyTree, input: PyTree, *, keep_infinite: bool = False
) -> Callable[[PyTree], Float[Array, ""]]:
    takes_input = getattr(function, "takes_input", False) or required_arguments(function) == 3
    of_two = (lambda x, y: function(x, y, input)) if takes_input else function
    return bind_observation("log_likelihood", of_two, observation, keep_infinite=keep_infinite)
