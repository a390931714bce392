"""The density of a whole path, as a function of the noise that drives it.

The unknowns are each step's noise, and the states follow from those. So a lagged copy, a constant or anything
else without noise of its own needs no delta function, and a tiny noise beside a large state costs no digits.

The first step's noise may have another size than the rest. Whatever has a row for each step is therefore a
pair: one row for the first step, and T − 1 rows for the later ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_like
from jaxtrack.inference._model import Model, likelihood, map_states, transition
from jaxtrack.inference._tree import flatten, is_float, length, rows_of, take, unflatten
from jaxtrack.inference.distributions._angles import shortest
from jaxtrack.inference.distributions._basic import unconstrain
from jaxtrack.inference.distributions._bounds import Bounds, extremes, may_be_bounded
from jaxtrack.inference.distributions._noise import Driven, drive, is_angle, is_standardised, noise_of

_PROBED_STEPS = 8  # whose transitions must agree on a bound


class Path(NamedTuple):
    """The states, flattened, and the noise of the first step and of the later ones."""

    states: Float[Array, "time n"]
    noise: tuple[Float[Array, "1 first"], Float[Array, "time-1 m"]]


def split(rows: PyTree) -> tuple[PyTree, PyTree]:
    """The first step's row, and the later ones'."""
    return rows_of(rows, slice(1)), rows_of(rows, slice(1, None))


def before(rows: Array) -> Array:
    """The row of the step before. The first step, which reads none, gets its own."""
    return jnp.concatenate([rows[:1], rows[:-1]])


def blank_draw(name: str, distribution: Any) -> PyTree:
    """Ones in the form of a draw, which must be real."""
    shapes = jax.eval_shape(lambda: distribution.sample(jax.random.key(0)))
    if not all(map(is_float, jax.tree.leaves(shapes))):
        raise InputError(
            f"{name} has integer leaves, which have no gradient; use particle_gibbs or backward_simulation"
        )
    return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, jnp.result_type(float)), shapes)


class Link(NamedTuple):
    """How a kind of step leads from a flattened state and an input to the next state."""

    conditional: Callable[[PyTree, PyTree], Any]
    like: PyTree
    inputs: PyTree

    def distribution(self, previous: Array, input: PyTree) -> Any:
        return self.conditional(unflatten(previous, self.like), input)

    def drive(self, distribution: Any, noise: Array) -> Driven:
        driven = drive(distribution, noise, self.like)
        return driven._replace(state=flatten(check_like("a sample of transition", driven.state, self.like)))

    def step(self, previous: Array, input: PyTree, noise: Array) -> Driven:
        return self.drive(self.distribution(previous, input), noise)

    def noise_of(self, previous: Array, input: PyTree, state: Array) -> Array:
        return noise_of(self.distribution(previous, input), unflatten(state, self.like))

    def inspect(self, question: Callable[[Any, PyTree], Any]) -> Any:
        """What `question(distribution, a state)` finds from types and shapes alone."""
        found = []
        blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape[1:], leaf.dtype), self.inputs)
        jax.eval_shape(lambda: found.append(question(self.conditional(self.like, blank), self.like)))
        return found[0]

    @property
    def standardised(self) -> Bool[np.ndarray, " m"]:
        return self.inspect(is_standardised)


class PathDensity(eqx.Module):
    """A model with its data.

    Attributes:
        bounds: of the states. Differences and derivatives are taken in their free coordinates, the *chart*.
        of_states: whether the mode is that of the states' density, and not of the noise's. They differ where
            the noise's scale depends on the state.
    """

    model: Model
    observations: PyTree
    inputs: PyTree
    bounds: Bounds | None = None
    of_states: bool = eqx.field(static=True, default=False)

    @property
    def steps(self) -> int:
        return length(self.observations)

    @property
    def like(self) -> PyTree:
        return blank_draw("the state", self.model.initial)

    @property
    def links(self) -> tuple[Link, Link]:
        like, (first, later) = self.like, split(self.inputs)
        return (
            Link(lambda *_: self.model.initial, like, first),
            Link(lambda state, input: transition(self.model, state, input), like, later),
        )

    @property
    def angles(self) -> Bool[np.ndarray, " n"]:
        return self.links[1].inspect(is_angle)

    def chart(self, state: Float[Array, " n"]) -> Float[Array, " n"]:
        return state if self.bounds is None else self.bounds.unconstrain(state)

    def unchart(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        return point if self.bounds is None else self.bounds.constrain(point)

    def near(self, states: Float[Array, "... n"], centre: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The same states, with each angle within half a turn of the centre's."""
        angles = self.angles
        return (
            jnp.where(angles, centre + shortest(states - centre, angles), states) if angles.any() else states
        )

    def as_states(self, vectors: Float[Array, "... n"]) -> PyTree:
        like = self.like
        states = jax.vmap(lambda vector: unflatten(vector, like))(vectors.reshape(-1, vectors.shape[-1]))
        return jax.tree.map(lambda leaf: leaf.reshape(*vectors.shape[:-1], *leaf.shape[1:]), states)

    def each_observation(self, function: Callable[[Callable, Array], Any], rows: Array) -> Any:
        """`function(log likelihood of a flattened state, row)` at each step."""
        like = self.like

        def one(row: Array, observation: PyTree, input: PyTree) -> Any:
            bound = likelihood(self.model, observation, input)
            return function(lambda state: bound(unflatten(state, like)), row)

        return map_states(self.model, one, rows, self.observations, self.inputs)

    def terms(self, path: Path) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
        """Each step's log density of its noise and its observation, and the log of the noise's scale."""
        driven = [
            jax.vmap(link.step)(previous, link.inputs, noise)[1:]
            for link, previous, noise in zip(self.links, split(before(path.states)), path.noise, strict=True)
        ]
        densities, scales = (jnp.concatenate(pair) for pair in zip(*driven, strict=True))
        return densities + self.each_observation(lambda function, state: function(state), path.states), scales

    def through(self, states: Float[Array, "time n"]) -> Path:
        """These states, with the noise that best leads from each to the next."""
        first, later = (
            jax.vmap(link.noise_of)(previous, link.inputs, own)
            for link, previous, own in zip(self.links, split(before(states)), split(states), strict=True)
        )
        return Path(states, (first, later))

    def bounds_seen_on(self, states: Float[Array, "time n"]) -> Bounds | None:
        """The limits that hold the first state, and on which the transitions from these states agree."""
        later, like = self.links[1], self.like
        if not later.inspect(lambda distribution, _: may_be_bounded(distribution)):
            return None

        def ends(distribution: Any) -> Array:
            return jnp.sort(extremes(distribution, unconstrain(distribution, like)), axis=0)

        rows = np.linspace(0, self.steps - 1, _PROBED_STEPS).astype(int)
        found = jax.vmap(lambda *row: ends(later.distribution(*row)))(*take((states, self.inputs), rows))
        agreed = jnp.all(found == found[:1], axis=0) & (found[0, 0] < found[0, 1])[None]
        first = ends(self.model.initial)
        low = jnp.where(agreed[0] & (found[0, 0] <= first[0]), found[0, 0], -jnp.inf)
        high = jnp.where(agreed[1] & (found[0, 1] >= first[1]), found[0, 1], jnp.inf)
        return Bounds(low, high)
