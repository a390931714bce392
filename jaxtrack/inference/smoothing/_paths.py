"""Draws of whole paths, as every smoother that samples gives them."""

from jaxtyping import Array, Float, PyTree

from jaxtrack.inference._draw_health import DrawHealth
from jaxtrack.inference.filters._particles import Particles


class Paths(Particles):
    """`Particles` that are whole paths: `values` lead with (draws, T), and `mean` and `sd` with T.

    Attributes:
        health: whether they can be believed; `health.ok` sums it up.
    """

    health: DrawHealth

    def __init__(
        self, values: PyTree, log_weights: Float[Array, " draws"] | None = None, *, health: DrawHealth
    ) -> None:
        super().__init__(values, log_weights)
        self.health = health
