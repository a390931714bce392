"""The Kalman filter and smoother as prefix sums over time, so that a device can take all the steps at once.

This is the method of Särkkä and García-Fernández (2021), in the square-root form of Yaghoobi et al. (2022).
Each stretch of steps is summed up by what it does to the state before it, and neighbouring stretches are
merged, doubling their length in each of log₂ T rounds.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.dependence import depends_on_argument
from jaxtrack._numerics.linalg import solve_factored, solve_triangular, triangularise
from jaxtrack.inference._checks import check_like
from jaxtrack.inference._emission import check_emission, emit, match_observation
from jaxtrack.inference._filter import Info
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._tree import concatenate, flatten, length, one_row, rows_of, select, take, unflatten
from jaxtrack.inference.distributions._linearise import Linearised, Taylor
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.filters._kalman import BackwardKernel, GaussianFilter

T = TypeVar("T")


def _prefixes(merge: Callable[[T, T], T], items: T) -> T:
    """Row t is the merger of rows 0 to t (Hillis and Steele, 1986).

    `jax.lax.associative_scan` does less work, but compiles two copies of `merge` for every doubling.
    """
    rows = jnp.arange(length(items))

    def double(level: Array, items: T) -> T:
        earlier = rows - (1 << level)
        merged = jax.vmap(merge)(take(items, jnp.maximum(earlier, 0)), items)
        return jax.vmap(lambda has, a, b: jax.tree.map(lambda x, y: jnp.where(has, x, y), a, b))(
            earlier >= 0, merged, items
        )

    return jax.lax.fori_loop(0, math.ceil(math.log2(len(rows))), double, items)


class _Stretch(NamedTuple):
    """Some steps, given the state x before them.

    The last state is N(slope x + offset, root rootᵀ), and the observations have the log likelihood
    pullᵀ x − ½ |precision_rootᵀ x|².
    """

    slope: Float[Array, "d d"]
    offset: Float[Array, " d"]
    root: Float[Array, "d d"]
    pull: Float[Array, " d"]
    precision_root: Float[Array, "d d"]


def _merge(first: _Stretch, second: _Stretch) -> _Stretch:
    overlap, identity = first.root.T @ second.precision_root, jnp.eye(len(first.root), dtype=first.root.dtype)
    # The roots of the middle state's covariance, and of the information that passes back through it.
    narrowed = solve_triangular(triangularise(jnp.hstack([overlap, identity])), first.root.T).T
    passed = solve_triangular(triangularise(jnp.hstack([overlap.T, identity])), second.precision_root.T).T
    kept = identity - first.root @ (first.root.T @ passed) @ passed.T
    surprise = second.pull - second.precision_root @ (second.precision_root.T @ first.offset)
    return _Stretch(
        second.slope @ kept @ first.slope,
        second.slope @ (first.offset + narrowed @ (narrowed.T @ surprise)) + second.offset,
        triangularise(jnp.hstack([second.slope @ narrowed, second.root])),
        first.slope.T @ (kept.T @ surprise) + first.pull,
        triangularise(jnp.hstack([first.slope.T @ passed, first.precision_root])),
    )


def _matrices(name: str, conditional: Callable, origin: PyTree) -> Linearised:
    identity = jnp.eye(len(flatten(origin)))
    found = Taylor()(conditional, origin, identity)
    if found.angles.any() or depends_on_argument(lambda x: Taylor()(conditional, x, identity)[1:3], origin):
        raise InputError(
            f"parallel_kalman_filter needs a linear model with no angles, and noise that does not depend on "
            f"the state, which {name} is not; use extended_kalman_filter"
        )
    return found


class ParallelKalmanFilter(GaussianFilter):
    def _stretch(self, origin: PyTree, observation: PyTree, input: PyTree) -> _Stretch:
        """One step, for the state less `origin`."""
        moved, slope, noise, _ = _matrices(
            "the transition", lambda x: transition(self.model, x, input), origin
        )
        expected, view, blur, _ = _matrices(
            "the Emission", lambda x: emit(self.model.log_likelihood, x, input), origin
        )
        moved = check_like("the mean of transition", moved, origin)
        values, drift = flatten(match_observation(observation, expected)), flatten(moved) - flatten(origin)
        # What `step` would skip must not enter the sums: a prediction that is not finite leaves the state as
        # it was, and an observation whose squared surprise overflows is not seen.
        broken = ~jnp.isfinite(jnp.sum(drift) + jnp.sum(slope) + jnp.sum(noise))
        still = jnp.zeros_like(drift), jnp.eye(len(drift), dtype=slope.dtype), jnp.zeros_like(noise)
        drift, slope, noise = select(broken, still, (drift, slope, noise))
        seen = ~jnp.isnan(values)
        residual = jnp.where(seen, values, 0) - flatten(expected) - view @ drift
        spread = jnp.linalg.norm(jnp.hstack([view @ noise, blur]), axis=1)
        seen &= ~broken & jnp.isfinite(jnp.sum((residual / spread) ** 2 + spread, where=seen & (spread != 0)))
        view, blur = jnp.where(seen[:, None], view, 0), jnp.where(seen[:, None], blur, 0)
        residual = jnp.where(seen, residual, 0)
        root = triangularise(jnp.hstack([view @ noise, blur, jnp.diag(~seen).astype(blur.dtype)]))
        gain = solve_factored(root, view @ noise @ noise.T).T
        informed = solve_triangular(root, view @ slope).T
        return _Stretch(
            slope - gain @ view @ slope,
            drift + gain @ residual,
            triangularise(jnp.hstack([noise - gain @ view @ noise, gain @ blur])),
            informed @ solve_triangular(root, residual),
            triangularise(jnp.hstack([informed, jnp.zeros_like(slope)])),
        )

    def _all_steps(self, keys: PRNGKeyArray, state: MultivariateNormal, data: tuple) -> tuple[Any, Info]:
        """What scanning `step` from this state would give."""
        zero = jnp.zeros_like(state.cholesky)
        start = one_row(_Stretch(zero, zero[0], state.cholesky, zero[0], zero))
        stretches = jax.vmap(lambda row: self._stretch(state.mean, *row))(data)
        before = _prefixes(_merge, rows_of(concatenate([start, stretches]), slice(-1)))

        def finish(key: PRNGKeyArray, before: _Stretch, row: tuple) -> tuple[MultivariateNormal, Info]:
            mean = unflatten(flatten(state.mean) + before.offset, state.mean)
            return self.step(key, MultivariateNormal(mean, cholesky=before.root), *row)

        # An ordinary step from each prefix gives the evidence, and a triangular factor.
        return jax.vmap(finish)(keys, before, data)

    def _map_steps(self, function: Callable, items: PyTree) -> PyTree:
        return jax.vmap(function)(items)

    def _accumulate_back(self, kernels: BackwardKernel) -> BackwardKernel:
        backwards = slice(None, None, -1)
        return rows_of(_prefixes(lambda later, own: own.after(later), rows_of(kernels, backwards)), backwards)


def parallel_kalman_filter(model: Model) -> ParallelKalmanFilter:
    """`kalman_filter` for a linear model, which `run` and `kalman_smoother` compute in log₂ T rounds.

    It does some log₂ T times the work, and holds every step in memory, so it pays only on a GPU or TPU that
    one small filter would leave idle. Each observation must have some noise given the previous state.
    """
    return ParallelKalmanFilter(check_emission(model, "parallel_kalman_filter"), Taylor())
