"""The checks that the smoothers of a filter's result share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtrack.inference._draw_health import Check, DrawHealth
from jaxtrack.inference._health import PROBLEMS, Health, is_a_handful
from jaxtrack.inference._tree import is_float
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.smoothing._paths import Paths


def at_first_step(flags: Bool[Array, "... time"], message: str) -> Check:
    """Whether any step has its flag set, with the first such step as the figure."""
    flags = jnp.atleast_1d(flags)
    return Check(jnp.any(flags, axis=-1), message, jnp.argmax(flags, axis=-1))


def effective_count(
    indices: Int[Array, " paths"], size: int, log_weights: Float[Array, " paths"] | None = None
) -> Float[Array, ""]:
    """The effective number of distinct values among these indices, which are below `size`."""
    weights = jnp.ones(len(indices)) if log_weights is None else jnp.exp(jax.lax.stop_gradient(log_weights))
    shares = jax.ops.segment_sum(weights, indices, size)
    return jnp.sum(shares) ** 2 / jnp.sum(shares**2)


def check_ancestors(
    indices: Int[Array, "steps paths"], size: int, log_weights: Float[Array, " paths"] | None, remedy: str
) -> Check:
    """Whether at some step the paths pass through only a handful of the `size` particles."""
    fewest = jnp.min(jax.vmap(lambda row: effective_count(row, size, log_weights))(indices))
    return Check(
        is_a_handful(fewest, min(size, indices.shape[1])),
        f"the paths merge into as few as {{:.1f}} effective distinct ancestors, so their mean and sd cannot "
        f"be trusted there; {remedy}",
        fewest,
    )


def smoother_health(
    values: PyTree, filter_health: Health | None, batch_axes: int, **own: Check
) -> DrawHealth:
    """A smoother's own checks, whether its values are finite, and the filter's flags as `filter_NAME`."""
    leaves = jax.tree.leaves(values)
    finite = jnp.ones(leaves[0].shape[:batch_axes], bool)
    for leaf in filter(is_float, leaves):
        finite &= jnp.all(jnp.isfinite(leaf), axis=range(batch_axes, leaf.ndim))
    checks = {"not_finite": Check(~finite, "some values are not finite; check that the inputs are the run's")}
    for name, (what, remedy) in PROBLEMS.items():
        flags = getattr(filter_health, name, jnp.zeros((*finite.shape, 1), bool))
        message = f"in the filter's run, {what.format(step='{}')}; {remedy}"
        checks[f"filter_{name}"] = at_first_step(flags, message)
    return DrawHealth(**checks | own)


def as_paths(
    values: PyTree, filter_health: Health | None, log_weights: Array | None = None, **own: Check
) -> Paths:
    """From values that lead with (T, paths)."""
    values = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), values)
    health = smoother_health(Particles(values, log_weights).mean, filter_health, 0, **own)
    return Paths(values, log_weights, health=health)
