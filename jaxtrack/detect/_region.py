"""A turned square of an image, which is what both of BlazePose's models look at."""

import dataclasses
from typing import Literal

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

_MARGIN = 1.25  # the landmark model was trained on squares this much wider than the person's circle


@dataclasses.dataclass(frozen=True)
class Region:
    """A square: its centre and side in pixels, and how far it is turned clockwise, in radians."""

    centre: Float[np.ndarray, "2"]
    side: float
    angle: float = 0.0

    @classmethod
    def around(cls, hips: Float[np.ndarray, "2"], top: Float[np.ndarray, "2"]) -> "Region":
        """The square in which a person is upright, from the centre and the top of a circle around them."""
        across, down = top - hips
        return cls(hips, 2 * _MARGIN * float(np.hypot(across, down)), float(np.arctan2(across, -down)))

    @property
    def axes(self) -> Float[np.ndarray, "2 2"]:
        """The square's right and down directions in the image, as rows."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.array([[cos, sin], [-sin, cos]])

    def moved(self, shift: Float[np.ndarray, "2"]) -> "Region":
        """The same square elsewhere."""
        return dataclasses.replace(self, centre=self.centre + shift)

    def to_image(self, points: Float[np.ndarray, "*n 2"]) -> Float[np.ndarray, "*n 2"]:
        """The pixels of points whose coordinates run from 0 to 1 across the square."""
        return self.centre + self.side * (points - 0.5) @ self.axes

    def crop(
        self, image: UInt8[np.ndarray, "height width 3"], size: int, border: Literal["edge", "constant"]
    ) -> UInt8[np.ndarray, "size size 3"]:
        """The square's content, continued past the image by its edge or by black."""
        step = max(1, int(self.side / size / 1.5))  # Skipping pixels bounds the cost on large images.
        coarse = image[::step, ::step]
        centre, axes = self.centre / step, self.axes * self.side / step
        reach = np.abs(axes).sum(0) / 2 + 1
        limit = np.array(coarse.shape[1::-1])
        centre = np.clip(centre, -reach, limit + reach)  # Further out, it would show the same border.
        low, high = np.floor(centre - reach).astype(int), np.ceil(centre + reach).astype(int) + 1
        start = np.clip(low, 0, limit - 1)
        stop = np.clip(high, start + 1, limit)
        # NumPy copies a channel at a time several times faster than three bytes at a time.
        planes = np.ascontiguousarray(coarse[start[1] : stop[1], start[0] : stop[0]].transpose(2, 0, 1))
        if border == "edge":
            before, after = np.maximum(start - low, 0), np.maximum(high - stop, 0)
            planes = np.pad(planes, [(0, 0), (before[1], after[1]), (before[0], after[0])], "edge")
            start = start - before
        corner = centre - axes.sum(0) / 2 - start + 0.5  # Pillow's pixel centres are at halves.
        matrix = np.column_stack([axes.T / size, corner]).ravel().tolist()
        picture = Image.merge("RGB", [Image.fromarray(plane) for plane in planes])
        return np.asarray(
            picture.transform((size, size), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR)
        )
