"""Draws of whole paths about the mode, under errors in the data that the data may not speak to.

Errors that last are seldom modelled well enough to be estimated: a fit that tries explains them by bending
the path. Each draw therefore takes its errors from their prior, and its path from the posterior given them.
That is a cut of the model (Plummer, 2015), or multiple imputation.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrack.inference.smoothing.squares._factor import Factor, White, changes, downhill, gradients
from jaxtrack.inference.smoothing.squares._model import SquaresModel, Unknowns, delayed


def response(model: SquaresModel, factor: Factor, errors: dict[str, Float[Array, "time ... draws"]]) -> White:
    """The numbers that move the mode as it would move if these were added to some terms' values.

    Those under "mean" have no axis of time, and are added to the mean of the parameters' prior.
    """

    def slopes(name: str) -> Unknowns:
        if name == "mean":
            pull, draws = (
                errors[name].T / jnp.where(model.sd > 0, model.sd, 1)[None] ** 2,
                errors[name].shape[1],
            )
            return Unknowns(
                jnp.zeros((draws, *factor.roots.shape[:2])), -pull, jnp.zeros((draws, len(model.with_offset)))
            )
        some, own = model.columns[name], errors[name].reshape(len(errors[name]), -1, errors[name].shape[-1])
        filtered: Any = sum(tap[:, some, None] * delayed(own, k) for k, tap in enumerate(model.stencil.taps))
        return gradients(model, factor, filtered, some)

    return downhill(model, factor, jax.tree.map(lambda *each: sum(each), *map(slopes, errors)))


def laplace_draws(
    model: SquaresModel, factor: Factor, white: White, errors: dict[str, Array], shared: Any = None
) -> Unknowns:
    """Changes from the mode, a row for each draw.

    `errors` are those of `response`. Any under "shared" are added to the parameters, whatever the data say.
    Finite rows of `shared` are taken as the parameters' own changes. The rest is drawn given them.
    """
    count, errors = len(model.sd), dict(errors)

    def numbers(moves: Array) -> Array:
        return factor.last[-count:, -count:].T @ (moves / jnp.where(model.sd > 0, model.sd, 1)[:, None])

    if "shared" in errors:
        white = white._replace(last=white.last.at[-count:].add(numbers(errors.pop("shared"))))
    if errors:
        white = jax.tree.map(jnp.add, white, response(model, factor, errors))
    if shared is not None:
        given = numbers(shared.T)
        white = white._replace(
            last=white.last.at[-count:].set(jnp.where(jnp.isnan(given), white.last[-count:], given))
        )
    return changes(model, factor, white)
