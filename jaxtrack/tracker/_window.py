"""The square around the body that the image cues see, at one scale whatever the video's."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import Body, View
from jaxtrack.vision import Camera

SIZE = 160  # pixels along each side of a crop
PERSON = 125  # pixels of a crop that a standing person fills
_MARGIN = 1.25  # the least side of a window, over the span of the body's landmarks
_CLOSEST = 0.5  # the least share of its usual side to which a window closes in on a body that is cut off
# A window's side and corner move in steps, so that a small change in a parameter leaves the crop as it was.
_SIDES_PER_OCTAVE, _PLACES_PER_SIDE = 32, 40
# Shares of a side: how far an edge of another window may be off, more so where the body leaves room; the room
# that must then remain; and how far its size may differ.
_SLACK, _LEAST_MARGIN, _MOST_GROWTH = (0.04, 0.12), 0.06, 0.07


def length_of(body: Body) -> Float[Array, ""]:
    """The metres that `PERSON` pixels stand for: a human's stature, or else the body's span at rest."""
    if body.is_human:
        return body.stature
    solids = body.view(jnp.zeros(len(body.dofs))).solids
    return jnp.linalg.norm(jnp.ptp(solids.ends.reshape(3, -1), axis=1)) + 2 * solids.radii.max()


def landmarks(view: View, camera: Camera) -> Float[Array, "landmarks 3"]:
    """The joints and then the parts' ends: each one's pixel, and the pixels that the body's length spans."""
    local = camera.to_camera(jnp.vstack([view.joints, view.solids.ends.reshape(3, -1).T]))
    spans = length_of(view.body) * camera.focal.mean() / jnp.maximum(local[:, 2:], 0.05)
    return jnp.hstack([camera.to_pixels(local), spans])


class Window(NamedTuple):
    """A square in a source image: its top left corner and its side, in pixels."""

    corner: Any
    side: Any

    @classmethod
    def around(cls, pixels: Any, length: Any, size: Any) -> "Window":
        """A window on these pixels of a body `length` pixels long, in an image of `size`. NumPy or JAX."""
        xp: Any = np if isinstance(pixels, np.ndarray) else jnp
        low, high = xp.clip(pixels.min(0), 0, size), xp.clip(pixels.max(0), 0, size)
        span = (high - low).max()
        in_view = xp.maximum(span / (xp.ptp(pixels, axis=0).max() + 1e-3), _CLOSEST)
        side = xp.clip(xp.maximum(in_view * length * SIZE / PERSON, _MARGIN * span), 16, 3 * size.max())
        side = 2 ** (xp.round(xp.log2(side) * _SIDES_PER_OCTAVE) / _SIDES_PER_OCTAVE)
        step = side / _PLACES_PER_SIDE
        return cls(xp.round((low + high - side) / (2 * step)) * step, side)

    def may_replace(self, wanted: "Window", pixels: Float[np.ndarray, "cameras landmarks 2"]) -> bool:
        """Whether these stacked windows show a body at these pixels about as well as those around it."""
        shift, growth = (self.corner - wanted.corner).T / wanted.side, self.side / wanted.side - 1
        margins = (1 - np.ptp(pixels, axis=1).T / wanted.side) / 2
        near = np.abs([shift, shift + growth]) <= np.clip(margins - _LEAST_MARGIN, *_SLACK)
        return bool(near.all() and (np.abs(growth) <= _MOST_GROWTH).all())

    def scaled(self, factor: float) -> "Window":
        return Window(self.corner * factor, self.side * factor)

    def camera(self, source: Camera) -> Camera:
        """The camera of the crop."""
        return source.cropped(self.corner, SIZE / self.side, (SIZE, SIZE))

    def keypoints(self, source: Float[Array, "joints 3"]) -> Float[Array, "joints 3"]:
        """(u, v, confidence) in the crop's pixels."""
        return source.at[:, :2].set((source[:, :2] + 0.5 - self.corner[None]) * (SIZE / self.side) - 0.5)

    def _centres(self) -> Float[Array, "2 size"]:
        """Where the crop's columns and rows lie, measured from the source's top left corner."""
        return self.corner[:, None] + (jnp.arange(SIZE, dtype=jnp.float32)[None] + 0.5) * (self.side / SIZE)

    def valid(self, size: Float[Array, "2"]) -> Float[Array, "size size"]:
        """1 where the crop lies within an image of this size."""
        step, centres = self.side / SIZE, self._centres()
        across, down = (centres > step) & (centres < size[:, None] - step)
        return (down[:, None] & across[None]).astype(jnp.float32)

    def resampled(
        self, planes: Float[Array, "n h w"], size: Float[Array, "2"]
    ) -> Float[Array, "n size size"]:
        """The crop, as two matrix products and without aliasing. The image's border extends outwards."""

        def weights(centres: Array, count: int, used: Array) -> Float[Array, "size count"]:
            source = jnp.arange(count, dtype=jnp.float32)[None] + 0.5
            apart = jnp.abs(jnp.clip(centres, 0.5, jnp.minimum(used, count) - 0.5)[:, None] - source)
            tent = jnp.maximum(1 - apart / jnp.maximum(self.side / SIZE, 1), 0) * (source < used)
            return tent / tent.sum(1, keepdims=True)

        across, down = map(weights, self._centres(), planes.shape[:0:-1], size)
        rows = jnp.einsum("ih,nhw->niw", down, planes, precision="highest")
        return jnp.matmul(rows, across.T, precision="highest")
