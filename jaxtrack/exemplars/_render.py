"""Small pictures of the body, framed the way that `crop_person` frames a real one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.body import Body, Outline
from jaxtrack.vision import Camera

SIZE = 64  # pixels on a side
MARGIN = 1.1  # a picture's side over the longer side of the figure's bounding box
DISTANCE = 4.0  # metres from the camera to the pelvis
DARKEST = 0.5  # the grey of a black part of the figure, against a background of 0

_GARMENTS = {"pelvis": 0, "thigh": 0, "shank": 1, "foot": 2, "chest": 3, "upper_arm": 4, "head": 5}
_SKIN = 6


def viewpoint(elevation: ArrayLike) -> Camera:
    """A camera that looks along +y and down at the origin, with image units of a metre at that distance."""
    cos, sin = jnp.cos(elevation), jnp.sin(elevation)
    rotation = jnp.array([[1, 0, 0], [0, -sin, -cos], [0, cos, -sin]])
    return Camera((1, 1), (DISTANCE, DISTANCE), (0, 0), rotation, (0, 0, DISTANCE))


def window(outline: Outline) -> tuple[Float[Array, "2"], Float[Array, ""]]:
    """The centre and the side of the square that frames a figure."""
    ends = jnp.stack([outline.start, outline.end])
    reach = outline.half_widths[:, None]
    low, high = jnp.min(ends - reach, axis=(0, 2)), jnp.max(ends + reach, axis=(0, 2))
    return (low + high) / 2, MARGIN * jnp.max(high - low)


def paint(outline: Outline, greys: Float[Array, " parts"]) -> Float[Array, "size size"]:
    """The picture of shaded parts in their `window`."""
    centre, side = window(outline)
    scale = SIZE / side
    steps = np.arange(SIZE, dtype=np.float32) - (SIZE - 1) / 2

    # One number a pixel holds nearness in its whole part and grey in its fraction, so that a maximum is the
    # whole depth test. That is three times faster than separate buffers.
    def add(canvas: Array, item: tuple) -> tuple[Array, None]:
        part, grey = item
        start, length, radii = (part.start - centre) * scale, part.length * scale, part.half_widths * scale
        u, v = (steps - start[0])[None], (steps - start[1])[:, None]
        along = u * part.direction[0] + v * part.direction[1]
        across = v * part.direction[0] - u * part.direction[1]
        share = jnp.clip(along * (1 / length), 0, 1)
        distance = jnp.sqrt(across**2 + ((along - share * length) * (1 / part.bulge)) ** 2)
        inside = radii[0] + share * (radii[1] - radii[0]) - distance + 0.5
        depth = part.depths[0] + share * (part.depths[1] - part.depths[0])
        shade = DARKEST + (0.99 - DARKEST) * grey * jnp.minimum(0.3 + 0.3 * inside, 1)
        solid = jnp.floor(64 * jnp.maximum(2 * DISTANCE - depth, 1)) + shade
        return jnp.maximum(canvas, jnp.where(inside > 1, solid, DARKEST * inside)), None

    parts = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (outline, greys))
    canvas = jax.lax.scan(add, jnp.zeros((SIZE, SIZE)), parts)[0]
    return canvas - jnp.floor(canvas)


def random_greys(count: int, random: np.random.Generator) -> Float[np.ndarray, "count parts"]:
    """Greys for the human's parts, as if dressed: alike on both sides, and on bare skin."""
    names = [part.name.removeprefix("left_").removeprefix("right_") for part in Body.human().skeleton.parts]
    garments = [_GARMENTS.get(name, _SKIN) for name in names]
    return random.uniform(0.1, 1, (count, _SKIN + 1)).astype(np.float32)[:, garments]


def render(
    body: Body, pose: ArrayLike, elevation: ArrayLike = 0.0, greys: ArrayLike = 0.6
) -> Float[Array, "64 64"]:
    """A picture of a pose: 0 for the background, and from 0.5 to 1 on the shaded figure.

    Args:
        body: any body.
        pose: its position is ignored. The camera looks along +y, so a heading of -π/2 faces it.
        elevation: the angle at which the camera looks down on the pelvis, in radians.
        greys: from 0 to 1; one for the whole figure, or one for each part.
    """
    outline = body.outlines(jnp.asarray(pose, jnp.float32).at[:3].set(0), viewpoint(elevation))
    if jnp.shape(greys) not in ((), outline.length.shape):
        raise InputError(f"greys must be one number or {len(outline.length)}, not {jnp.shape(greys)}")
    return paint(outline, jnp.broadcast_to(jnp.clip(greys, 0.0, 1.0), outline.length.shape))
