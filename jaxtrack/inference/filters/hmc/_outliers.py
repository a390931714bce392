"""Telling a shift of level from outliers, under heavy-tailed noise.

The exact filter takes a shift for outliers too, until they outweigh the jump. It then comes back from a tail
of the earlier posteriors that is dozens of nats deep, and which no sample reaches. So the chains cannot
follow it, but they can see the run of outliers: far out in a heavy tail the log likelihood is convex, and it
rises the same way at each step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._numerics.linalg import cholesky, eigh, solve_triangular
from jaxtrack.inference._model import is_missing
from jaxtrack.inference._tree import flatten, matmul, select
from jaxtrack.inference.filters.hmc._chains import Chains

# These were set on Student-t noise of 1 to 5 degrees of freedom, in 2 to 8 dimensions.
_LEAST_CORRELATION = 0.6  # of position and gradient along an axis, for the likelihood to count as convex
_LEAST_DISTANCE = 2.0  # from the posterior to the likelihood's peak, in sds, for an outlier
_SURPRISE_LIMITS = 2.0, 7.0  # nats that one outlier counts for, so that a run takes from 3 to 10 of them
_LONG_RUN, _MOST_SURPRISE = 18.0, 50.0  # nats
# What a step with no outlier leaves of a run, and what it leaves if the likelihood still pulls the same way.
_FADING, _FADING_WHILE_PULLED = 0.5, 0.9
_USUAL_SHORTFALL = 1.0  # nats, by which the evidence of an ordinary step varies
_USUAL_STEPS = 10  # over which the usual evidence is averaged
_CHAINS_PER_DIMENSION = 3  # With fewer, chance correlations would look like curvature.


def _pull_and_distance(chains: Chains) -> Float[Array, "2 d"]:
    """How hard the likelihood pulls each number of the state, and from how far, both in that number's sds.

    The distance is along the axes on which the log likelihood is convex. In a power-law tail it is the slope
    over the curvature.
    """
    own = slice(chains.target.prediction.offset_size, None)
    positions, gradients = chains.points.position[:, own], chains.points.aux.gradient[:, own]
    states, (count, size) = jax.vmap(flatten)(chains.states), positions.shape
    if count < _CHAINS_PER_DIMENSION * size:
        return jnp.zeros_like(states, shape=(2, states.shape[1]))
    positions, states = (x - x.mean(axis=0, keepdims=True) for x in (positions, states))
    root = cholesky(matmul(positions.T, positions) / count)
    white, forces = solve_triangular(root, positions.T).T, matmul(gradients, root)
    changes = forces - forces.mean(axis=0, keepdims=True)
    # The gradient's covariance has the axes of the curvature, and finds a faint one beside strong ones.
    axes = eigh(matmul(changes.T, changes))[1]
    white, changes, slopes = matmul(white, axes), matmul(changes, axes), matmul(forces.mean(axis=0), axes)
    curvatures = jnp.mean(white * changes, axis=0)
    steps = jnp.where(curvatures > _LEAST_CORRELATION * changes.std(axis=0), slopes / curvatures, 0)
    correlations = matmul(white.T, states) / (count * states.std(axis=0, keepdims=True))
    return jnp.nan_to_num(matmul(jnp.stack([slopes, steps]), correlations))


class OutlierRun(NamedTuple):
    """The recent outliers.

    Attributes:
        surprise: for each number of the state, the nats by which the evidence fell short in a run of
            outliers, with the sign of their side.
        usual: the recent log evidence of a step.
        steps: how many steps that is the mean of.
    """

    surprise: Float[Array, " d"]
    usual: Float[Array, ""]
    steps: Float[Array, ""]

    @classmethod
    def none(cls, state: PyTree) -> "OutlierRun":
        zeros = jnp.zeros_like(flatten(state))
        return cls(zeros, zeros.sum(), zeros.sum())

    @property
    def is_long(self) -> Bool[Array, ""]:
        return jnp.any(jnp.abs(self.surprise) > _LONG_RUN)

    def after(self, chains: Chains) -> "OutlierRun":
        """With the step that these chains have sampled."""
        (pull, distance), evidence = _pull_and_distance(chains), chains.log_evidence.astype(self.usual.dtype)
        side = jnp.where(jnp.abs(distance) > _LEAST_DISTANCE, jnp.sign(distance), 0)
        shortfall, (least, most) = jnp.where(self.steps > 0, self.usual - evidence, 0), _SURPRISE_LIMITS
        kept = jnp.where(side * self.surprise > 0, 1, _FADING)
        # As the filter closes in on the new level it leaves the tail, but it is still behind.
        closing = (side == 0) & (pull * self.surprise > 0) & (jnp.abs(self.surprise) > most)
        surprise = jnp.where(
            closing,
            _FADING_WHILE_PULLED * self.surprise
            + jnp.sign(pull) * jnp.clip(shortfall - _USUAL_SHORTFALL, 0, most),
            kept * self.surprise + side * jnp.clip(shortfall, least, most),
        )
        surprise = jnp.clip(surprise, -_MOST_SURPRISE, _MOST_SURPRISE).astype(self.surprise.dtype)
        # A run must not become what is usual.
        counts = ~jnp.any(jnp.abs(surprise) >= most)
        steps = jnp.minimum(self.steps + counts, _USUAL_STEPS)
        usual = self.usual + counts * (evidence - self.usual) / jnp.maximum(steps, 1)
        unseen = chains.failed | is_missing(chains.target.observation)
        return select(unseen, self, OutlierRun(surprise, usual, steps))
