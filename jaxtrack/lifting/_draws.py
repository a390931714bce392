"""Random numbers that are drawn beforehand, since XLA would draw them again in each loop that reads them."""

import math

import numpy as np
from jaxtyping import Array, Float

_NORMALS, _UNIFORMS = 1560, 96  # enough for one example


def fresh_draws(generator: np.random.Generator, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of as many `Draws` as the shape says."""
    normals = generator.standard_normal((*shape, _NORMALS), np.float32)
    return normals, generator.random((*shape, _UNIFORMS), np.float32)


class Draws:
    """Hands out each of its standard normal and uniform numbers once."""

    def __init__(self, normals: Float[Array, "n"], uniforms: Float[Array, "m"]) -> None:
        self._stocks, self._used = (normals, uniforms), [0, 0]

    def _take(self, kind: int, shape: tuple[int, ...]) -> Array:
        first = self._used[kind]
        self._used[kind] += math.prod(shape)
        return self._stocks[kind][first : self._used[kind]].reshape(shape)

    def normal(self, *shape: int) -> Array:
        return self._take(0, shape)

    def uniform(self, *shape: int) -> Array:
        return self._take(1, shape)
