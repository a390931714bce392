"""Draws whose dependence on a distribution's parameters has the right gradient.

A reparameterised draw passes its own derivative. A draw that involves a discrete choice does not, whatever
dtype holds it, and the gradient of its log probability must stand in: the score-function estimator. Which
case applies is known for our distributions and NumPyro's. For any other, it is read from the program of
`sample`.
"""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.derivative import without_derivative
from jaxtrack._numerics.tracing import is_traced
from jaxtrack.inference.distributions._basic import Beta, Delta, Joint, WrappedNormal, has_log_prob, log_prob
from jaxtrack.inference.distributions._counts import Counts
from jaxtrack.inference.distributions._mixture import Mixture, chosen
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal
from jaxtrack.inference.distributions._numpyro import is_numpyro
from jaxtrack.inference.distributions._transitions import Shifted

_REPARAMETERISED = (Normal, MultivariateNormal, Beta, WrappedNormal, Delta, Shifted)
_STEPWISE = ("floor", "ceil", "round", "sign", "stop_gradient")
_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")


class _Source(enum.Flag):
    """What a value in the program of `sample` depends on."""

    NOTHING = 0
    PARAMETER = enum.auto()
    KEY = enum.auto()
    NOISE = enum.auto()  # a continuous random number, by a smooth path
    CHOICE = enum.auto()  # a step function of both the key and the parameters


def _dtype(variable: Any) -> Any:
    return getattr(variable.aval, "dtype", bool)


def _trace_sources(program: Jaxpr, inputs: Sequence[_Source]) -> list[_Source]:
    known = dict.fromkeys(program.constvars, _Source.PARAMETER) | dict(
        zip(program.invars, inputs, strict=True)
    )

    def read(variable: Any) -> _Source:
        return _Source.NOTHING if isinstance(variable, Literal) else known[variable]

    for step in program.eqns:
        name, given = step.primitive.name, [read(variable) for variable in step.invars]
        if name == "jit":
            known.update(zip(step.outvars, _trace_sources(step.params["jaxpr"].jaxpr, given), strict=True))
            continue
        sources = functools.reduce(operator.or_, given, _Source.NOTHING)
        # What a loop or a branch does with a key is not followed; it is taken to choose, and to draw noise.
        opaque = name not in _OWN_DERIVATIVE and any(True for _ in jaxprs_in_params(step.params))
        from_bits = name in ("bitcast_convert_type", "convert_element_type") and jnp.issubdtype(
            _dtype(step.invars[0]), jnp.integer
        )
        for variable in step.outvars:
            found, real = sources, jnp.issubdtype(_dtype(variable), jnp.floating)
            if (opaque or not real or name in _STEPWISE) and _Source.KEY | _Source.PARAMETER in found:
                found |= _Source.CHOICE
            if not real or name in _STEPWISE:
                found &= ~_Source.NOISE
            elif _Source.KEY in found and (
                opaque or name == "random_gamma" or (from_bits and _Source.CHOICE not in found)
            ):
                found |= _Source.NOISE
            known[variable] = found
    return [read(variable) for variable in program.outvars]


def _sources(key: PRNGKeyArray, distribution: Any, leaves: list[Array]) -> list[_Source]:
    if type(distribution) in _REPARAMETERISED or (is_numpyro(distribution) and distribution.has_rsample):
        return [_Source.NOTHING] * len(leaves)
    if is_numpyro(distribution) or isinstance(distribution, Counts):
        return [_Source.KEY | _Source.CHOICE | _Source.NOISE] * len(leaves)
    return _trace_sources(jax.make_jaxpr(lambda key: distribution.sample(key))(key).jaxpr, [_Source.KEY])


def draw_with_score(key: PRNGKeyArray, distribution: Any) -> tuple[PyTree, Float[Array, ""]]:
    """`distribution.sample(key)`, and a term whose gradient is the part that the draw cannot pass."""
    if type(distribution) is Joint:
        parts, structure = distribution._parts_in_order()
        values, scores = zip(*map(draw_with_score, jax.random.split(key, len(parts)), parts), strict=True)
        return structure.unflatten(values), sum(scores, jnp.zeros(()))
    if type(distribution) is Mixture:
        return draw_from_mixture(key, distribution, draw_with_score)
    value = jax.tree.map(jnp.asarray, distribution.sample(key))
    return score_choice(key, distribution, value) or (value, jnp.zeros(()))


def draw_from_mixture(key: PRNGKeyArray, mixture: Mixture, draw: Callable) -> tuple[PyTree, Float[Array, ""]]:
    """The choice is scored by its weight, and `draw(key, part)` gives each part's value and score."""
    index, keys = mixture._choose(key)
    value, score = chosen(list(map(draw, keys, mixture.parts)), index)
    return value, score + jnp.log(mixture.weights[index])


def score_choice(
    key: PRNGKeyArray, distribution: Any, value: PyTree
) -> tuple[PyTree, Float[Array, ""]] | None:
    """A draw and its score if it involves a discrete choice, and otherwise None."""
    leaves, structure = jax.tree.flatten(value)
    sources = _sources(key, distribution, leaves)
    if not any(_Source.CHOICE in source for source in sources):
        return None
    if not has_log_prob(distribution):
        message = (
            f"{type(distribution).__name__}.sample makes a discrete choice, which has a gradient only "
            "through log_prob(x); give it that method, or learn by iterated_filtering or particle_mh"
        )
        return without_derivative(value, message), refusal(key, distribution, message)
    # A density accounts for all that is random. A mass function accounts only for the choice among its
    # points.
    if any(_Source.NOISE in source for source in sources):
        leaves = [
            jax.lax.stop_gradient(x) if _Source.KEY in s else x for x, s in zip(leaves, sources, strict=True)
        ]
    value = jax.tree.unflatten(structure, leaves)
    return value, log_prob(distribution, value)


def refusal(key: PRNGKeyArray, distribution: Any, message: str) -> Float[Array, ""]:
    """A score that objects exactly when something that `sample` reads is differentiated."""
    read = jax.make_jaxpr(lambda key: distribution.sample(key))(key).consts
    tied = sum(
        (0 * jnp.sum(x) for x in read if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)),
        jnp.zeros(()),
    )
    return without_derivative(tied, message)
