"""The density of a path, and of what its steps share, as a cost of squared residuals.

Each residual filters one quantity over three steps, so it can be a noisy measurement, a speed, an
acceleration, or the fresh part of an error that lasts. Each cost is concave and increasing in the squares.
That holds for normals, for Student's t and for any mixture of them, and makes its slopes the weights of EM.
"""

import abc
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

REACH = 3  # steps that a residual spans


class Stencil(NamedTuple):
    """residual[t] = Σ taps[k, t] × value[t − k] − target[t] − loading[t] × offset.

    Each entry has an `offset` of its own, which holds for the whole path. All leaves have the
    shape (time, ...) of the values. Taps that reach before the first step must be zero.
    """

    taps: tuple[Array, Array, Array]
    target: Any = None
    loading: Any = None

    @classmethod
    def fresh(cls, weight: Array) -> "Stencil":
        """For values that are independent from step to step, with sds of 1 / weight."""
        return cls((weight, jnp.zeros_like(weight), jnp.zeros_like(weight)))

    @classmethod
    def rate(cls, gaps: Float[Array, " time"], weight: Array) -> "Stencil":
        """For their speed. `gaps` is the time since the step before; infinite if nothing links them."""
        tap = weight / _leading(gaps, weight)
        return cls((tap, -tap, jnp.zeros_like(tap)))

    @classmethod
    def acceleration(cls, gaps: Float[Array, " time"], weight: Array, mean: Any = None) -> "Stencil":
        """For their acceleration at the step before, less its mean."""
        earlier = jnp.append(jnp.inf, gaps[:-1])
        now, before = (weight * _leading(2 / (gaps + earlier) / own, weight) for own in (gaps, earlier))
        target = None if mean is None else weight * mean * _leading(jnp.isfinite(gaps + earlier), weight)
        return cls((now, -now - before, before), target)

    @classmethod
    def lasting(cls, gaps: Float[Array, " time"], weight: Array, seconds: Any, constant: Any) -> "Stencil":
        """For errors that are 1 / weight times the sum of two parts. A weight of zero marks a gap.

        One is an Ornstein-Uhlenbeck process of unit sd, which forgets in `seconds`. The other never changes,
        and has an sd of `constant`.
        """
        before, linked = delayed(weight, 1), _leading(jnp.isfinite(gaps), weight)
        memory = jnp.exp(-jnp.where(linked, _leading(gaps, weight), 1) / seconds) * linked * (before > 0)
        gain = jax.lax.rsqrt(1 - memory**2) * (weight > 0)
        taps = gain * weight, -gain * memory * before, jnp.zeros_like(weight)
        return cls(taps, None, gain * (1 - memory) * constant)


def _leading(column: Array, like: Array) -> Array:
    return column.reshape(-1, *[1] * (like.ndim - 1))


def delayed(rows: Array, steps: int) -> Array:
    """Each row's predecessor by so many steps, or its successor if they are negative; zeros at the ends."""
    return jax.lax.pad(
        rows, jnp.zeros_like(rows, shape=()), [(steps, -steps, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
    )


class Term(eqx.Module):
    """Some residuals, and their cost. Every leaf has a row for each step."""

    stencil: Stencil

    @abc.abstractmethod
    def values(self, view: Any) -> Array:
        """The quantities at one step. `self` holds only that step's row."""

    def cost(self, squares: Array) -> Float[Array, "time ..."]:
        """Minus the log density, up to a constant. By default the residuals are standard normal."""
        return squares / 2

    def offset_cost(self, squares: Array) -> Array:
        """Likewise for each of the stencil's offsets."""
        return squares / 2


class Unknowns(NamedTuple):
    """The path, the parameters that all its steps share, and the terms' offsets end to end."""

    states: Float[Array, "*draws time n"]
    shared: Float[Array, "*draws p"]
    offsets: Float[Array, "*draws b"]


def side_by_side(leaves: PyTree) -> Float[Array, "time residuals"]:
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(leaves)], axis=1)


class SquaresModel(eqx.Module):
    """Terms over a path, and a normal prior on its shared parameters.

    Attributes:
        mean, sd: of that prior. An sd of zero holds a parameter at its mean.
        steps: how many rows are in use. The rest take no time, so that one program serves any length.
    """

    terms: dict[str, Term]
    mean: Float[Array, " p"]
    sd: Float[Array, " p"]
    steps: Int[Array, ""]

    @abc.abstractmethod
    def view(self, state: Float[Array, " n"], shared: Float[Array, " p"]) -> Any:
        """The work that all the terms share at one step."""

    @property
    def stencil(self) -> Stencil:
        """Of all the residuals, side by side. Only those of `with_offset` have a loading."""
        each = [self.terms[name].stencil for name in sorted(self.terms)]
        now, before, earlier = (side_by_side([own.taps[k] for own in each]) for k in range(REACH))
        target = side_by_side([0 * own.taps[0] if own.target is None else own.target for own in each])
        loading = side_by_side([now[:, :0], *(own.loading for own in each)])
        return Stencil((now, before, earlier), target, loading)

    @property
    def with_offset(self) -> Int[np.ndarray, " b"]:
        each = (self.terms[name].stencil for name in sorted(self.terms))
        return np.flatnonzero(
            np.concatenate([np.full(s.taps[0][0].size, s.loading is not None) for s in each])
        )

    @property
    def in_use(self) -> Array:
        return jnp.arange(len(jax.tree.leaves(self.terms)[0])) < self.steps

    def values(self, rows: dict[str, Term], state: Array, shared: Array) -> Float[Array, " residuals"]:
        """At the one step whose `rows` of the terms these are."""
        view = self.view(state, shared)
        return jnp.concatenate([rows[name].values(view).ravel() for name in sorted(rows)])

    def residuals(self, at: Unknowns) -> Float[Array, "time residuals"]:
        values = jax.vmap(self.values, (0, 0, None))(self.terms, at.states, at.shared)
        taps, target, loading = self.stencil
        filtered = sum(tap * delayed(values, k) for k, tap in enumerate(taps)) - target
        return filtered.at[:, self.with_offset].add(-loading * at.offsets[None])

    @property
    def columns(self) -> dict[str, slice]:
        """Where each term lies among the residuals."""
        names = sorted(self.terms)
        ends = np.cumsum([0, *(math.prod(self.terms[name].stencil.taps[0].shape[1:]) for name in names)])
        return {name: slice(*own) for name, own in zip(names, itertools.pairwise(ends), strict=True)}

    def by_term(self, rows: Float[Array, "time residuals"]) -> dict[str, Array]:
        """In the shapes of each term's values."""
        each = self.columns.items()
        return {
            name: rows[:, own].reshape(-1, *self.terms[name].stencil.taps[0].shape[1:]) for name, own in each
        }

    def step_costs(self, squares: Float[Array, "time residuals"]) -> Float[Array, " time"]:
        each = [self.terms[name].cost(own) for name, own in self.by_term(squares).items()]
        return jnp.where(self.in_use, side_by_side(each).sum(1), 0)

    def weights(self, residuals: Array) -> Float[Array, "time residuals"]:
        """The precisions of the normals that touch the density here, and lie below it everywhere."""
        return 2 * jax.grad(lambda squares: self.step_costs(squares).sum())(residuals**2)

    def offset_cost(self, squares: Float[Array, " b"]) -> Float[Array, ""]:
        each = self.by_term(
            jnp.zeros((1, self.columns[max(self.terms)].stop)).at[0, self.with_offset].set(squares)
        )
        return jnp.sum(side_by_side([self.terms[name].offset_cost(own) for name, own in each.items()]))

    def offset_weights(self, offsets: Float[Array, " b"]) -> Float[Array, " b"]:
        return 2 * jax.grad(self.offset_cost)(offsets**2)

    def white(self, shared: Array) -> Array:
        """Shared parameters in prior sds from their mean."""
        return (shared - self.mean) / jnp.where(self.sd > 0, self.sd, 1) * (self.sd > 0)

    def costs(self, at: Unknowns) -> Float[Array, "time+1"]:
        """Minus the log density, as each step's share and then the priors'. Subtract two before summing."""
        prior = jnp.sum(self.white(at.shared) ** 2) / 2 + self.offset_cost(at.offsets**2)
        return jnp.append(self.step_costs(self.residuals(at) ** 2), prior)
