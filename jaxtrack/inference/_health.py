"""Whether a result can be believed: each way in which a filter goes wrong, step by step, with its remedy."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxtrack.inference._checks import is_traced
from jaxtrack.inference._filter import innermost_state
from jaxtrack.inference._tree import is_float, is_numbers
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters.hmc._summary import ChainSamples

# With ten effective samples a mean is off by a third of an sd. A population under fifty gets a lower bar.
_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE = 10.0, 0.2
_MOST_DIVERGENCE_RATE = 0.1
# Rounding at each step piles up: at this many rounding steps in an sd, a Kalman filter is about 0.2 sd off.
_FEWEST_ROUNDING_STEPS = 32
_EXACTLY_KNOWN = 1e-4  # An sd under this share of the mean's usual change is a zero, with rounding.
_NEGLIGIBLE_ROUNDING = 1e-5  # of the largest change in an array of data
_MOST_VALUES_CHECKED = 1_000_000  # of each array of data

_FLOAT32_REMEDY = (
    'subtract a nearby origin from the data and the state, or call jax.config.update("jax_enable_x64", True)'
)
PROBLEMS = {
    "failed": (
        "the observation at step {step} was impossible under every hypothesis (the likelihood was zero or "
        "NaN, or the prediction was NaN) and was ignored",
        "check that row, or widen the noise",
    ),
    "collapsed": (
        "at step {step} only a handful of samples were effective, so the mean, sd and evidence cannot be "
        "trusted",
        "use more particles or chains, a proposal, tempered_filter or hmc_filter",
    ),
    "divergent": (
        "at step {step} over a tenth of the trajectories diverged, so part of the posterior may be "
        "unexplored",
        "smooth the likelihood's jumps, give the transition the state's bounds, or raise target_acceptance",
    ),
    "out_of_stages": (
        "at step {step} tempering ran out of stages, and took the rest of the likelihood at once",
        "raise max_stages, or narrow the prior",
    ),
    "unresolved": (
        "at step {step} the numbers are too large beside their spread for their precision to resolve",
        _FLOAT32_REMEDY,
    ),
    "infinite": (
        "at step {step} the log likelihood was +inf for some states, which were dropped as impossible",
        "bound the density: look for a scale of zero, or an observation on the edge of its support",
    ),
    "nan_gradient": (
        "at step {step} the likelihood was finite but its gradient was NaN, so it could not guide the filter",
        "replace NaN padding before any arithmetic (jnp.where and nansum do not stop it in a gradient), keep "
        "square roots and norms away from zero, or use particle_filter",
    ),
    "too_few": (
        "at step {step} the chains kept too few samples for the dimension, so the sd shrinks and the mean "
        "drifts in weakly observed directions",
        "raise chains or samples until chains × (samples − 1) is 8 times the state's size, or use "
        "gaussian_hmc_filter",
    ),
    "lagging": (
        "by step {step} several observations in a row fell far out in the same tail of the likelihood, as "
        "after a shift of level, which the filter follows late",
        "let the transition jump (give it heavy tails or more noise), or use hmc_smoother",
    ),
    "merged": (
        "at step {step} the particles had only a handful of distinct ancestors at the lag, so the smoothed "
        "mean and sd cannot be trusted",
        "shorten the lag, use more particles, or use backward_simulation or hmc_smoother",
    ),
}


class Health(eqx.Module):
    """A flag for each step and each thing that can go wrong. It is data, so it survives `jit` and `vmap`.

    The data's own rounding is seen only when they reach `run` as NumPy arrays or lists. Integers that are too
    large for int32 are then taken as floats.

    Attributes:
        failed: the observation was impossible, and was ignored.
        collapsed: fewer than ten particles or samples were effective.
        divergent: over a tenth of the kept trajectories diverged.
        out_of_stages: tempering reached its limit.
        unresolved: the floating-point type is too coarse for the state's sd, or for the data's changes.
        infinite: the log likelihood was +∞ for some states, which were given no weight.
        nan_gradient: the likelihood was finite where its gradient was NaN.
        too_few: `hmc_filter` kept too few samples for the dimension of the state.
        lagging: `hmc_filter` may be behind a shift of level, which it takes for a run of outliers.
        merged: `fixed_lag_smoother` had fewer than ten effective ancestors at its lag.
    """

    failed: Bool[Array, "... time"]
    collapsed: Bool[Array, "... time"]
    divergent: Bool[Array, "... time"]
    out_of_stages: Bool[Array, "... time"]
    unresolved: Bool[Array, "... time"]
    infinite: Bool[Array, "... time"] = eqx.field(default=None, kw_only=True)
    nan_gradient: Bool[Array, "... time"] = eqx.field(default=None, kw_only=True)
    too_few: Bool[Array, "... time"] = eqx.field(default=None, kw_only=True)
    lagging: Bool[Array, "... time"] = eqx.field(default=None, kw_only=True)
    merged: Bool[Array, "... time"] = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in PROBLEMS:
            if getattr(self, name) is None:
                setattr(self, name, jnp.zeros_like(self.failed))

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether no step of the sequence has any flag."""
        return ~jnp.any(jnp.stack(jax.tree.leaves(self)), axis=(0, -1))

    def problems(self, start: int = 0) -> list[str]:
        """A sentence for each kind of trouble, with its first step (counted from `start`) and its remedy."""
        found = []
        for name, (what, remedy) in PROBLEMS.items():
            if len(places := np.argwhere(np.asarray(getattr(self, name)))):
                *sequence, step = places[0].tolist()
                where = f"{start + step}" + (
                    f" of sequence {', '.join(map(str, sequence))}" if sequence else ""
                )
                count = f"{len(places)} such step{'s' * (len(places) > 1)} in result.health.{name}"
                found.append(f"{what.format(step=where)}; {remedy} ({count})")
        return found

    def __repr__(self) -> str:
        if not is_readable(self):
            return "Health(not yet known)"
        return f"Health({'; '.join(self.problems()) or 'ok'})"


def is_readable(tree: PyTree) -> bool:
    """Whether the host can see every value."""
    leaves = jax.tree.leaves(tree)
    return not is_traced(leaves) and all(
        isinstance(leaf, np.ndarray) or getattr(leaf, "is_fully_addressable", False) for leaf in leaves
    )


def is_a_handful(effective: Array, count: int) -> Bool[Array, "..."]:
    """Whether this many effective samples, out of `count`, are too few to trust."""
    return effective < min(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * count)


def _population(state: Any) -> int | None:
    """How many samples stand for the posterior. A grid's cells and a Gaussian are not samples."""
    state = innermost_state(state)
    if isinstance(state, ChainSamples):
        return int(np.prod(jax.tree.leaves(state.samples)[0].shape[:2]))
    particles = getattr(state, "particles", state)
    return len(particles.log_weights) if isinstance(particles, Particles) else None


def _too_coarse(mean: Array, sd: Array) -> Bool[Array, " time"]:
    mean, sd = mean.reshape(len(mean), -1), sd.reshape(len(sd), -1)
    change = jnp.sum(jnp.abs(jnp.diff(mean, axis=0)), axis=0, keepdims=True) / max(len(mean) - 1, 1)
    rounding = jnp.finfo(mean.dtype).eps * jnp.abs(mean) / 2**0.5  # The gap between floats, on average.
    return jnp.any((sd > _EXACTLY_KNOWN * change) & (sd < _FEWEST_ROUNDING_STEPS * rounding), axis=1)


def assess(mean: PyTree, sd: PyTree, info: Any, state: Any, steps: int) -> Health:
    """The health of one sequence. A filter's own kind of `info` is read for whichever fields it has."""
    mean, sd, no = *jax.lax.stop_gradient((mean, sd)), jnp.zeros(steps, bool)

    def flags(name: str, test: Any = lambda value: value.astype(bool)) -> Array:
        values = jax.tree.leaves(getattr(info, name, None))
        return sum((jnp.any(test(value).reshape(steps, -1), axis=1) for value in values), no)

    count, pairs = _population(state), zip(jax.tree.leaves(mean), jax.tree.leaves(sd), strict=False)
    if getattr(innermost_state(state), "_is_discrete", False):
        pairs = zip((), (), strict=True)  # A grid may rightly put nearly all of its mass on one cell.
    # A prediction of NaN fails no test of the filter's while the observations are missing.
    unknown = [jnp.isnan(m).reshape(steps, -1) for m in jax.tree.leaves(mean) if is_float(m) and m.size]
    return Health(
        failed=flags("failed") | (jnp.all(jnp.hstack(unknown), axis=1) if unknown else no),
        collapsed=flags("ess", lambda ess: is_a_handful(ess, count or 0)),
        divergent=flags("divergence_rate", lambda rate: rate > _MOST_DIVERGENCE_RATE),
        out_of_stages=flags("out_of_stages"),
        unresolved=sum(
            (_too_coarse(m, s) for m, s in pairs if is_float(m) and m.size and m.shape == s.shape), no
        ),
        **{name: flags(name) for name in ("infinite", "nan_gradient", "too_few", "lagging", "merged")},
    )


def _lost_in_rounding(leaf: Any, axis: int) -> np.ndarray | None:
    """The steps at which JAX's copy of some host data is off by much of their usual change."""
    if isinstance(leaf, jax.Array) or np.size(leaf) > _MOST_VALUES_CHECKED:
        return None
    values = np.ma.asarray(leaf) if np.ma.isMaskedArray(leaf) else np.asarray(leaf)
    if (
        values.dtype.kind not in "fiu"
        or values.dtype.itemsize < 8
        or values.shape[axis] < 2
        or not values.size
    ):
        return None
    if values.dtype.kind != "f" and np.abs(values).max() <= np.iinfo(np.int32).max:
        return None
    values = np.ma.filled(values.astype(float), np.nan).reshape(*values.shape[: axis + 1], -1)
    with np.errstate(over="ignore", invalid="ignore"):
        error, changes = (
            np.abs(values.astype(jnp.result_type(float)) - values),
            np.abs(np.diff(values, axis=axis)),
        )
    # An entry that barely stirs while others move, such as a pixel of the background, is no loss.
    matters = error > _NEGLIGIBLE_ROUNDING * changes.max(where=np.isfinite(changes), initial=0)
    if not matters.any():
        return None
    usual = np.ma.median(np.ma.masked_where(~(changes > 0), changes), axis=axis, keepdims=True).filled(np.inf)
    # Changes in the last digits of a float64 are themselves rounding.
    real = usual > _FEWEST_ROUNDING_STEPS * np.finfo(float).eps * np.abs(values)
    return np.asarray(np.any(matters & real & (_FEWEST_ROUNDING_STEPS * error > usual), axis=-1))


def with_data_checked(health: Health, data: PyTree) -> Health:
    """Also `unresolved` where observations or inputs, as the user gave them, did not survive conversion."""
    for leaf in jax.tree.leaves(data, is_leaf=is_numbers):
        if (lost := _lost_in_rounding(leaf, health.unresolved.ndim - 1)) is not None and lost.any():
            health = dataclasses.replace(health, unresolved=health.unresolved | lost)
    return health


def warn_of_problems(health: Health, start: Any = 0) -> None:
    """From a function that a user called."""
    if is_readable(health):
        for problem in health.problems(int(start)):
            warnings.warn(problem, RuntimeWarning, stacklevel=4)
