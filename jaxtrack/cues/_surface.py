"""Points fixed to the side of each part that faces the camera."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import Outline

_GOLDEN = (5**0.5 - 1) / 2


def _lattice(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places along a part, from 0 to 1, and across it, from -1 to 1, that cover it evenly."""
    steps = np.arange(count, dtype=np.float32)[:, None] + 0.5
    return steps / count, 2 * (steps * _GOLDEN % 1) - 1


class Surface(eqx.Module):
    """`k` points on each part, each on its own ring round the part's axis.

    Attributes:
        angle: each point's place on its ring, in radians.
        normal: the surface's unit normal there, along the part's three axes.
    """

    angle: Float[Array, "k parts"]
    normal: Float[Array, "3 k parts"]

    @classmethod
    def facing(cls, outline: Outline, count: int) -> "Surface":
        """Points spread over what this outline's camera sees."""
        along, across = _lattice(count)
        angle = jnp.arctan2(outline.facing[1], outline.facing[0])[None] + np.arcsin(0.75 * across)
        rise = 0.6 * (2 * along - 1)  # towards its ends a part rounds off, and a sphere has nothing else
        ring = np.sqrt(1 - rise**2)
        return cls(angle, jnp.stack([ring * jnp.cos(angle), ring * jnp.sin(angle), rise + 0 * angle]))

    def pixels(self, outline: Outline) -> Float[Array, "2 k parts"]:
        """Where the points are in an outline."""
        along, _ = _lattice(len(self.angle))
        near, far = jnp.unstack(outline.scales[:, None])
        axes = jnp.unstack(outline.section[:, :, None], axis=1)
        offset = sum(axis * self.normal[None, index] for index, axis in enumerate(axes))
        middle = outline.start[:, None] + (outline.end - outline.start)[:, None] * along[None]
        return middle + (near + along * (far - near))[None] * offset

    def cosine(self, outline: Outline) -> Float[Array, "k parts"]:
        """The cosine of the angle between each normal and the line of sight; 0 on the far side."""
        return jnp.maximum(jnp.sum(self.normal * outline.facing[:, None], axis=0), 0)

    def visibility(self, outline: Outline) -> Float[Array, "k parts"]:
        """How surely no other part hides each point."""
        along, _ = _lattice(len(self.angle))
        return outline.visibility(self.pixels(outline), jnp.broadcast_to(along, self.angle.shape))
