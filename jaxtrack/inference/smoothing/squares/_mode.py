"""The mode of a `SquaresModel`, by damped Gauss-Newton steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.inference._tree import take
from jaxtrack.inference.smoothing._mode import zeros_like_result
from jaxtrack.inference.smoothing.squares._factor import (
    Factor,
    White,
    changes,
    downhill,
    factorise,
    gradients,
    moved,
)
from jaxtrack.inference.smoothing.squares._model import SquaresModel, Unknowns

# Shares of a step. Under heavy tails a step falls short, as EM's do, so a longer one is tried too.
_LENGTHS = np.array([0, 1.7, 1, 0.4, 0.1], np.float32)
_RELAXING, _LEAST_DAMPING = 0.25, 1e-3  # factors on the damping: from one step to the next, and in the end


class Peak(NamedTuple):
    """The best unknowns found, the factor from one step before, and the nats that the last step gained."""

    at: Unknowns
    factor: Factor
    gain: Float[Array, ""]


def newton_step(
    model: SquaresModel, at: Unknowns, damping: Any, held: Any = False
) -> tuple[Factor, Unknowns]:
    """The factor, and the step as one row."""
    residuals = model.residuals(at)
    factor = factorise(model, at, model.weights(residuals), damping)
    states, shared, offsets = gradients(model, factor, residuals[..., None])
    prior = model.white(at.shared) / jnp.where(model.sd > 0, model.sd, 1)
    offsets += (model.offset_weights(at.offsets) * at.offsets)[None]
    white = downhill(model, factor, Unknowns(states, shared + prior[None], offsets))
    # The parameters come last, so that with no step in them the rest take their conditional one.
    return factor, changes(
        model, factor, White(white.steps, white.last.at[-len(prior) :].multiply(1.0 - held))
    )


def gauss_newton(
    model: SquaresModel,
    start: Unknowns,
    damping: Any,
    iterations: Any,
    held: Any = False,
    gain: Any = 0.01,
    first: Any = 1.0,
) -> Peak:
    """Climb from `start`. The first step's precision in each state is `first` × `damping`, which soon fades.

    The search ends when a step gains less than `gain` nats for each step of the path. If `held`, the shared
    parameters stay as they start. All but the model's shape may be traced.
    """

    step_from = jax.jit(lambda at, share: newton_step(model, at, share * damping, held))

    def share_at(index: Array) -> Array:
        return jnp.where(
            index < iterations - 1, jnp.maximum(first * _RELAXING**index, _LEAST_DAMPING), _LEAST_DAMPING
        )

    def iterate(carry: tuple[Array, Peak]) -> tuple[Array, Peak]:
        index, (at, _, _) = carry
        factor, step = step_from(at, share_at(index))
        step = jax.tree.map(jnp.nan_to_num, step)
        costs = jax.lax.map(lambda length: model.costs(take(moved(at, step, length), 0)), _LENGTHS)
        gains = jnp.nan_to_num(jnp.sum(costs[:1] - costs, axis=1), nan=-jnp.inf)
        best = jnp.argmax(gains)
        return index + 1, Peak(take(moved(at, step, jnp.asarray(_LENGTHS)[best]), 0), factor, gains[best])

    def unfinished(carry: tuple[Array, Peak]) -> Array:
        index, peak = carry
        damped = share_at(index - 1) > _LEAST_DAMPING
        return (index < iterations) & (damped | (peak.gain > gain * model.steps))

    start = start._replace(shared=jnp.where(model.sd > 0, start.shared, model.mean))
    blank = zeros_like_result(step_from, start, share_at(jnp.int32(0)))[0]
    return jax.lax.while_loop(unfinished, iterate, (jnp.int32(0), Peak(start, blank, jnp.float32(np.inf))))[1]
