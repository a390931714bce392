"""The foreground cue's inner loop, with its gradient written out.

Pixels come in tiles of neighbours, and each tile meets only the parts nearest to it in the predicted pose.
Arrays have axes (pixel in tile, rank of part, tile), so that loops run along the long last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxtrack._numerics.xla import stored
from jaxtrack.body import Outline

TILE = 8  # pixels
NEAREST = 6  # parts
LEAST_ODDS = 0.02  # of the background, against a part that surely covers the pixel
DEPTH_SOFTNESS = 0.04  # metres over which one part passes behind another
BEHIND = 0.1  # the factor on the odds of a part that another hides


class Tiles(NamedTuple):
    """What is known of each pixel.

    Attributes:
        near: which part has each rank in each tile, one-hot.
        owners: its transpose, which XLA would otherwise form for each gradient.
        background: the pixel's density under the background.
        parts: its density under each nearby part.
        in_front: how surely that part would be seen there.
    """

    pixels: Float[Array, "2 tile tiles"]
    areas: Float[Array, "tile tiles"]
    near: Float[Array, "parts nearest*tiles"]
    owners: Float[Array, "nearest*tiles parts"]
    background: Float[Array, "tile tiles"]
    parts: Float[Array, "tile nearest tiles"]
    in_front: Float[Array, "tile nearest tiles"]


class Prepared(NamedTuple):
    """The sampled pixels of one frame, with every part's density at each."""

    pixels: Float[Array, "2 n"]
    areas: Float[Array, "n"]
    bins: Int[Array, "n"]
    background: Float[Array, "n"]
    parts: Float[Array, "parts n"]
    tiles: Tiles
    marked: Float[Array, "parts n"]  # the chance that a pixel shows each part, by the first frame's colours


def tiled(
    outline: Outline, pixels: Array, areas: Array, background: Array, parts: Array, in_front: Array
) -> Tiles:
    """Group consecutive pixels. `parts` and `in_front` have shape (parts, pixels)."""

    def tiles(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, TILE).swapaxes(-1, -2)

    count = len(parts)
    distance = tiles((1 + outline.locate(pixels)[0]) * in_front**-0.25).min(1)
    ranked = jnp.argsort(distance, axis=0)[:NEAREST]
    near = jax.nn.one_hot(ranked, count, axis=0, dtype=areas.dtype).reshape(count, -1)
    parts, in_front = (
        jnp.take_along_axis(tiles(each).swapaxes(0, 1), ranked[None], axis=1, mode="clip")
        for each in (parts, in_front)
    )
    return Tiles(tiles(pixels), tiles(areas), near, stored(near.T), tiles(background), parts, in_front)


def _shapes(outline: Outline) -> Float[Array, "8 parts"]:
    near, far = outline.half_widths
    rows = (outline.start, outline.direction, outline.length[None], 1 / outline.bulge[None], near[None])
    return jnp.concatenate([*rows, ((far - near) / outline.length)[None]])


def total(values: Array, axis: int) -> Array:
    """A sum as additions of slices, which XLA vectorises along the last axis; a reduction it does not."""
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, start=first)


def _value_and_gradient(shapes: Float[Array, "8 parts"], tiles: Tiles) -> tuple[Array, Array]:
    ranked = jnp.matmul(shapes, tiles.near, precision="highest").reshape(8, 1, *tiles.parts.shape[1:])
    start_u, start_v, along_u, along_v, length, flatness, width, taper = ranked
    u, v = tiles.pixels[0, :, None] - start_u, tiles.pixels[1, :, None] - start_v
    along, across = u * along_u + v * along_v, v * along_u - u * along_v
    within = jnp.minimum(jnp.maximum(along, 0), length)
    beyond, narrowness = along - within, 1 / (width + taper * within)
    distance = (across**2 + (flatness * beyond) ** 2) / (width + taper * within) ** 2
    odds = tiles.in_front / (LEAST_ODDS + distance**4)
    explained = tiles.background + total(odds * tiles.parts, 1)
    covered = 1 + total(odds, 1)
    value = jnp.sum(total(tiles.areas * jnp.log(explained / (covered * tiles.background)), 0))

    gain = tiles.parts * (tiles.areas / explained)[:, None] - (tiles.areas / covered)[:, None]
    # XLA stores the result of a division, but would repeat a product, and all before it, in each sum below.
    # It would also write this over `odds`, if it read them, and then not vectorise the loop.
    pull = -8 * gain * tiles.in_front * narrowness * distance**3 / (LEAST_ODDS + distance**4) ** 2
    by_across, by_beyond, by_width = pull * narrowness * across, pull * narrowness * beyond, -pull * distance
    by_within = by_width * taper - by_beyond * flatness**2
    by_along = by_beyond * flatness**2 + by_width * taper * jnp.maximum(1 - 1e6 * jnp.abs(beyond), 0)
    terms = (
        by_across * along_v - by_along * along_u,
        -by_across * along_u - by_along * along_v,
        by_along * u + by_across * v,
        by_along * v - by_across * u,
        by_within * jnp.clip(1e6 * beyond, 0, 1),
        by_beyond * beyond * flatness,
        by_width,
        by_width * within,
    )
    return value, jnp.stack(
        [jnp.matmul(total(t, 0).ravel(), tiles.owners, precision="highest") for t in terms]
    )


@jax.custom_jvp
def _coverage(shapes: Array, tiles: Tiles) -> Array:
    return _value_and_gradient(shapes, tiles)[0]


def _coverage_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (shapes, tiles), (value, gradient) = primals, _value_and_gradient(*primals)
    change = 0 * value if isinstance(tangents[0], SymbolicZero) else jnp.sum(gradient * tangents[0])
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[1]):
        filled = Tiles(
            *(jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in tangents[1])
        )
        change += jax.jvp(lambda tiles: _value_and_gradient(shapes, tiles)[0], (tiles,), (filled,))[1]
    return value, change


_coverage.defjvp(_coverage_jvp, symbolic_zeros=True)


def log_coverage(outline: Outline, tiles: Tiles) -> Float[Array, ""]:
    """Σ area × log(density with the body there ÷ density without it)."""
    return _coverage(_shapes(outline), tiles)
