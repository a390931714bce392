"""Judging a fit or a sampler by repeated estimates of the evidence."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._draw_health import Check
from jaxtrack.inference._health import is_readable
from jaxtrack.inference._tree import take

REPEATS = 8  # of a noisy estimate, which give its sd to about a quarter
STANDARD_ERRORS = 3.0  # within which a difference counts as zero
# In nats. One standard error of a parameter costs half a nat.
_LEAST_FALL = 0.1
# In nats of sd. The log of such an estimate is over ten nats too low, by an amount that moves the maximum.
_MOST_NOISE = 5.0
_ROUNDING_STEPS = 8


def evaluate(
    log_evidence: Callable, key: PRNGKeyArray, points: list[PyTree], repeats: int
) -> Float[Array, "points repeats"]:
    """`log_evidence(point, key)` at each point, by one program."""
    stacked = jax.lax.stop_gradient(jax.tree.map(lambda *leaves: jnp.stack(leaves), *points))
    items = jnp.arange(len(points)).repeat(repeats), jax.random.split(key, len(points) * repeats)
    return jax.lax.map(lambda item: log_evidence(take(stacked, item[0]), item[1]), items).reshape(-1, repeats)


def exceeds(
    first: Float[Array, " repeats"], second: Float[Array, " repeats"], nats: float
) -> Bool[Array, ""]:
    """Whether the first estimates are above the second by more than this, their noise and their rounding."""
    error = jnp.sqrt((first.var() + second.var()) / max(len(first) - 1, 1))
    rounding = _ROUNDING_STEPS * jnp.finfo(first.dtype).eps * jnp.abs(first.mean())
    return first.mean() - second.mean() > nats + STANDARD_ERRORS * error + rounding


def fit_checks(
    start: Float[Array, " repeats"], end: Float[Array, " repeats"], remedy: str
) -> dict[str, Check]:
    """From estimates of the log evidence where a fit began and where it ended."""
    possible = jnp.isfinite(end).all()
    # A wild fit may end where the estimates are too noisy for a test of their means.
    fell = exceeds(start, end, _LEAST_FALL) | ((len(end) > 1) & (end.max() + _LEAST_FALL < start.min()))
    return {
        "fell": Check(
            fell & possible,
            f"the fit ended {{:.1f}} nats below where it began; {remedy}",
            start.mean() - end.mean(),
        ),
        "impossible": Check(
            ~possible,
            "at the fitted parameters the filter finds an observation impossible; choose parameters that "
            "have no bounds, widen the observation's noise, or use more particles",
        ),
        "noisy_evidence": Check(
            end.std() > _MOST_NOISE,
            "the log evidence has an sd of {:.1f} at the fitted parameters, so its maximum may be "
            "misplaced; use more particles",
            end.std(),
        ),
    }


def check_started(name: str, fit: Any) -> None:
    """A start from which no step could be taken is an error."""
    if is_readable(fit.log_evidence) and not jnp.isfinite(fit.log_evidence).any():
        raise InputError(
            f"{name} found no finite evidence and gradient at its start; check the starting values"
        )
