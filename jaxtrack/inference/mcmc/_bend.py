"""A change of coordinates that straightens a curved ridge, which no constant metric can follow.

Take the posterior's principal axes, from the one that the observation narrows least to the one it narrows
most. The bend shifts each coordinate by a quadratic function of those before it. Such a map is triangular, so
it keeps volume, and a density needs no correction under it (Parno and Marzouk, 2018).
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.linalg import cholesky, eigh, solve, solve_triangular
from jaxtrack.inference._tree import matmul, select

_MOST_AXES = 20
_SAMPLES_PER_TERM = 4
_NOISE_FACTOR = 4.0  # terms within two standard errors of zero are dropped, and the rest shrunk
_LEAST_GAIN = 0.2  # in `_stiffness`


def bend_axes(size: int, samples: int) -> int:
    """How many axes this many samples can fit the products of."""
    counts = range(min(size - 1, _MOST_AXES) + 1)
    return max((k for k in counts if _SAMPLES_PER_TERM * (k + 1) * (k + 2) / 2 <= samples), default=0)


class Bend(eqx.Module):
    """The map v ↦ v + Σ s[i] s[j] shifts[i, j], where s = axes (v − centre). `shifts` is symmetric."""

    centre: Float[Array, " d"]
    axes: Float[Array, "k d"]
    shifts: Float[Array, "k k d"]

    @classmethod
    def none(cls, position: Float[Array, " d"], axes: int) -> "Bend":
        zero = jnp.zeros_like(position)
        return cls(zero, jnp.tile(zero, (axes, 1)), jnp.tile(zero, (axes, axes, 1)))

    def __call__(self, straight: Float[Array, " d"]) -> tuple[Float[Array, " d"], Callable]:
        """The true position, and a function that takes a gradient there to the straight coordinates."""
        soft = matmul(self.axes, straight - self.centre)
        slopes = matmul(soft, self.shifts.reshape(len(soft), -1)).reshape(self.axes.shape)

        def pull(gradient: Float[Array, " d"]) -> Float[Array, " d"]:
            return gradient + 2 * matmul(jnp.sum(slopes * gradient[None], axis=1), self.axes)

        # As sums, these two fuse under `vmap`, where a product is a call for each chain.
        return straight + jnp.sum(soft[:, None] * slopes, axis=0), pull

    def straighten(self, position: Float[Array, " d"], gradient: Float[Array, " d"]) -> tuple[Array, Array]:
        """A position and a gradient there, in the straight coordinates. Each pass settles one more axis."""
        straight = jax.lax.fori_loop(0, len(self.axes) + 1, lambda _, v: v + position - self(v)[0], position)
        return straight, self(straight)[1](gradient)


def _regress(soft: Float[Array, "n k"], targets: Float[Array, "n d"]) -> Float[Array, "k k d"]:
    """The quadratic terms in a regression of each target on the coordinates before its own."""
    count, axes = soft.shape
    # Column 0 is the constant. In this order, each target's terms are a prefix, and one factor serves all.
    later, earlier = np.tril_indices(axes + 1)
    padded = jnp.pad(soft, ((0, 0), (1, 0)), constant_values=1)
    terms = padded[:, later] * padded[:, earlier]
    root = cholesky(matmul(terms.T, terms) + jnp.eye(len(later)))
    allowed = later[:, None] <= np.arange(targets.shape[1])[None]
    scores = jnp.where(allowed, solve_triangular(root, matmul(terms.T, targets)), 0)
    noise = _NOISE_FACTOR * jnp.maximum(jnp.sum(targets**2, axis=0) - jnp.sum(scores**2, axis=0), 0) / count
    scores *= jnp.maximum(1 - noise[None] / (scores**2 + 1e-30), 0)
    slopes = solve_triangular(root.T, scores, lower=False)
    table = jnp.zeros((axes + 1, axes + 1, targets.shape[1]), soft.dtype).at[later, earlier].set(slopes)
    return (table + table.swapaxes(0, 1))[1:, 1:] / 2


def _stiffness(gradients: Float[Array, "n d"]) -> Float[Array, ""]:
    """The log determinant of their scatter, which a change of metric shifts only by a constant."""
    return 2 * jnp.sum(jnp.log(jnp.diag(cholesky(matmul(gradients.T, gradients)))))


def fit_bend(
    positions: Float[Array, "n d"],
    gradients: Float[Array, "n d"],
    prediction_scale: Float[Array, "d d"],
    axes: int,
) -> tuple[Bend, Float[Array, "n d"], Float[Array, "n d"]]:
    """The bend of these samples, or none if it would not help; and the samples in its coordinates."""
    centre = positions.mean(axis=0)
    relative = solve(prediction_scale, (positions - centre[None]).T)
    variances, directions = (x[..., ::-1] for x in eigh(matmul(relative, relative.T) / len(positions)))
    basis = matmul(prediction_scale, directions * jnp.sqrt(variances)[None])
    inverse = solve(basis, jnp.eye(len(basis), dtype=basis.dtype))
    forces = matmul(gradients, basis)
    # A coordinate's gradient has mean zero given those before it. Added in, it cancels most of the scatter.
    targets = matmul(positions - centre[None], inverse.T) + forces / jnp.mean(forces**2, axis=0)[None]

    def fitted(straight: Array) -> Bend:
        slopes = _regress(matmul(straight - centre[None], inverse[:axes].T), targets)
        return Bend(centre, inverse[:axes], matmul(slopes, basis.T))

    def refit(_: Array, bend: Bend) -> Bend:
        # The terms are products of straight coordinates, of which one pass gives a good enough estimate.
        return fitted(2 * positions - jax.vmap(lambda v: bend(v)[0])(positions))

    none = Bend.none(centre, axes)
    bend = jax.lax.fori_loop(0, 2, refit, none)
    straight, pulls = jax.vmap(bend.straighten)(positions, gradients)
    helps = _stiffness(matmul(pulls, basis)) < _stiffness(forces) - _LEAST_GAIN
    return select(helps, (bend, straight, pulls), (none, positions, gradients))
