"""Draws of whole paths, as every smoother that samples gives them."""

from typing import Any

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


class PathsWithParameters(Paths):
    """`parameters` go with each draw, or are None. A subclass's fields are given by name."""

    parameters: PyTree

    def __init__(self, values: PyTree, *, health: DrawHealth, **fields: Any) -> None:
        super().__init__(values, health=health)
        for name, value in fields.items():
            setattr(self, name, value)
