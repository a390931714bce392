"""The first step as one more later step, so that a small model's filter is compiled once and not twice.

It steps from a blank state, under a transition that ignores that state and gives the initial distribution.
The chains then also hold a place within the blank mixture, which is independent of all else. That doubles
their dimension for one step, so only a state of a few numbers is treated so.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PyTree

from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._tree import describe, select
from jaxtrack.inference.distributions._linearise import root_of
from jaxtrack.inference.distributions._normal import MultivariateNormal, Normal

_MOST_NUMBERS = 16  # in a state


def _both(model: Model, previous: PyTree, input: PyTree) -> tuple[Any, Any]:
    """The initial distribution and the transition's, both as correlated normals if the later one is."""
    first, later = model.initial, transition(model, previous, input)
    if (type(first), type(later)) == (Normal, MultivariateNormal):
        first = MultivariateNormal(first.mean, cholesky=root_of(first))
    return first, later


def blank_of(distribution: Any) -> PyTree:
    """Zeros in the form of a draw."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: distribution.sample(jax.random.key(0))))


def is_like_a_later_step(model: Model, input: PyTree) -> bool:
    """Whether the state is a few floats, and its two distributions differ only in their numbers."""
    leaves = jax.tree.leaves(state := blank_of(model.initial))
    floats = {leaf.dtype for leaf in leaves} == {jnp.result_type(float)}
    if not floats or sum(leaf.size for leaf in leaves) > _MOST_NUMBERS:
        return False
    # `init` may lack the input that a transition needs. Any other fault comes up in `step`.
    try:
        first, later = jax.eval_shape(lambda: _both(model, state, input))
    except Exception:
        return False
    forms = [(jax.tree.structure(x), describe(jax.tree.leaves(x))) for x in (first, later)]
    return forms[0] == forms[1]


def _initial_or_transition(model: Model, first: Bool[Array, ""], previous: PyTree, input: PyTree) -> Any:
    # The transition's derivative may be NaN at a blank state.
    return select(first, *_both(model, select(first, jax.lax.stop_gradient(previous), previous), input))


def starting_if(first: Bool[Array, ""], model: Model) -> Model:
    """The model, whose transition is its initial distribution where `first` holds."""
    return dataclasses.replace(model, transition=Partial(_initial_or_transition, model, first))
