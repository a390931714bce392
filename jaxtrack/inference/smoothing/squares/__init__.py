"""Paths whose density is a function of squared residuals, which Gauss-Newton solves."""

from jaxtrack.inference.smoothing.squares._draws import laplace_draws
from jaxtrack.inference.smoothing.squares._factor import Factor, White, changes, moved
from jaxtrack.inference.smoothing.squares._hmc import hmc_draws
from jaxtrack.inference.smoothing.squares._mode import gauss_newton, newton_step
from jaxtrack.inference.smoothing.squares._model import SquaresModel, Stencil, Term, Unknowns, delayed

__all__ = [
    "Factor",
    "SquaresModel",
    "Stencil",
    "Term",
    "Unknowns",
    "White",
    "changes",
    "delayed",
    "gauss_newton",
    "hmc_draws",
    "laplace_draws",
    "moved",
    "newton_step",
]
