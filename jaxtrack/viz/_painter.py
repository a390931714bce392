"""The body drawn on a frame, fast enough for every frame of a video."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from jaxtrack.body import Body
from jaxtrack.vision import Camera
from jaxtrack.viz._figure import CHAINS, LOST, side_colour

_MOST_SAMPLES = 12
_FINER = 2  # Pillow's lines have hard edges, so they are drawn this much larger and reduced
_BLANK = (32, 34, 38)
_MOSAIC_SIDE = 1920  # pixels
_INSET_METRES = 2.4


@jax.jit
def _geometry(body: Body, camera: Camera, pose: jax.Array, samples: jax.Array) -> tuple[jax.Array, ...]:
    """The mean's outlines and their depths, the samples' pixels, and all joints in the camera's frame."""
    outline = body.outlines(pose, camera)
    joints = camera.to_camera(jax.vmap(body.joints)(jnp.concatenate([pose[None], samples])))
    return outline.boundary(7), outline.depths.sum(0), camera.to_pixels(joints[1:]), joints


def _ink(colour: str, opacity: float) -> tuple[int, ...]:
    return (*ImageColor.getrgb(colour), round(255 * opacity))


class Painter:
    """Draws the mean's outline, posterior samples as stick figures, and those again from the side.

    Most of a single camera's uncertainty is in depth, which only the side view shows.
    """

    def __init__(self, body: Body, camera: Camera) -> None:
        self._body, self._camera = body, camera
        self._size = tuple(int(side) for side in np.asarray(camera.size))
        self._unit = max(1.0, max(self._size) / 700)  # a thin line's width, in pixels
        self._font = ImageFont.load_default(round(14 * self._unit))

    def __call__(
        self,
        image: np.ndarray | None,
        pose: np.ndarray,
        samples: np.ndarray,
        lost: bool = False,
        caption: str = "",
        keypoints: np.ndarray | None = None,
    ) -> np.ndarray:
        """A new RGB image; without `image`, on a plain ground."""
        picture = Image.new("RGB", self._size, _BLANK) if image is None else Image.fromarray(image)  # type: ignore[arg-type]
        geometry = jax.device_get(_geometry(self._body, self._camera, pose, samples[:_MOST_SAMPLES]))
        outlines, depths, pixels, local = geometry
        if all(np.isfinite(array).all() for array in geometry):
            self._draw_body(picture, outlines, depths, pixels, lost)
            self._draw_side_view(picture, local, lost)
        draw, unit = ImageDraw.Draw(picture, "RGBA"), self._unit
        for u, v, confidence in [] if keypoints is None else keypoints.tolist():
            if confidence > 0:
                draw.circle((u, v), 2 * unit, _ink("#60ff80", 0.3 + 0.7 * min(confidence, 1)))
        if lost:
            draw.rectangle((0, 0, picture.width - 1, picture.height - 1), outline=LOST, width=round(4 * unit))
        if text := caption + "   TRACK LOST" * bool(lost):
            corner = (10 * unit, 8 * unit)
            left, top, right, bottom = draw.textbbox(corner, text, self._font)
            box = (left - 4 * unit, top - 4 * unit, right + 4 * unit, bottom + 4 * unit)
            draw.rectangle(box, _ink(LOST, 0.9) if lost else _ink("black", 0.6))
            draw.text(corner, text, "white", self._font)
        return np.asarray(picture)

    def _draw_body(
        self, picture: Image.Image, outlines: np.ndarray, depths: np.ndarray, samples: np.ndarray, lost: bool
    ) -> None:
        points = np.concatenate([outlines.reshape(-1, 2), samples.reshape(-1, 2)])
        low = np.clip(points.min(0) - 4 * self._unit, 0, picture.size).astype(int)
        high = np.clip(points.max(0) + 4 * self._unit, 0, picture.size).astype(int)
        if (high <= low).any():
            return
        box = (int(low[0]), int(low[1]), int(high[0]), int(high[1]))
        crop = picture.crop(box).resize(tuple(_FINER * (high - low)), Image.Resampling.NEAREST)
        draw, width = ImageDraw.Draw(crop, "RGBA"), round(_FINER * self._unit)

        def place(pixels: np.ndarray) -> list[float]:
            return np.clip(_FINER * (pixels + 0.5 - low) - 0.5, -1e4, 3e4).ravel().tolist()

        for part in np.argsort(-depths):
            colour = LOST if lost else side_colour(self._body.skeleton.parts[part].name)
            corners = place(outlines[part])
            draw.polygon(corners, _ink(colour, 0.12))
            draw.line(corners + corners[:2], _ink(colour, 0.9), width)
        for name, chain in CHAINS:
            ink = _ink(LOST if lost else side_colour(name), 0.35)
            for sample in samples:
                draw.line(place(sample[chain]), ink, max(1, width // 2))
        picture.paste(crop.reduce(_FINER), box)

    def _draw_side_view(self, picture: Image.Image, joints: np.ndarray, lost: bool) -> None:
        side, margin = min(picture.size) // 4, round(6 * self._unit)
        corner = (picture.width - side - margin, picture.height - side - margin)
        inset = Image.new("RGB", (_FINER * side, _FINER * side), _BLANK)
        draw = ImageDraw.Draw(inset, "RGBA")
        # Level axes: along the floor away from the camera, and down.
        down = -np.asarray(self._camera.rotation)[:, 2]
        away = np.cross(down, np.cross(joints[0].mean(0), down))
        flat = joints @ np.stack([away / max(float(np.linalg.norm(away)), 1e-6), down], 1)
        centre = (flat[0].min(0) + flat[0].max(0)) / 2
        pixels = np.clip(0.5 + (flat - centre) / _INSET_METRES, -1, 2) * inset.width
        for name, chain in CHAINS:
            colour = LOST if lost else side_colour(name)
            for sample in pixels[1:]:
                draw.line(sample[chain].ravel().tolist(), _ink(colour, 0.3), 2)
            draw.line(pixels[0, chain].ravel().tolist(), _ink(colour, 1), round(_FINER * self._unit))
        picture.paste(inset.reduce(_FINER), corner)
        ImageDraw.Draw(picture).text((corner[0] + margin / 2, corner[1]), "side", "#909090", self._font)


def mosaic(views: Sequence[np.ndarray]) -> np.ndarray:
    """Several cameras' pictures in one grid."""
    if len(views) == 1:
        return views[0]
    height, width = (max(view.shape[axis] for view in views) for axis in (0, 1))

    def longest_side(columns: int) -> float:
        return max(columns * width, 16 / 9 * math.ceil(len(views) / columns) * height)

    columns = min(range(1, len(views) + 1), key=longest_side)
    factor = math.ceil(longest_side(columns) / _MOSAIC_SIDE)
    height, width = math.ceil(height / factor), math.ceil(width / factor)
    grid = Image.new("RGB", (columns * width, math.ceil(len(views) / columns) * height), _BLANK)
    for index, view in enumerate(views):
        grid.paste(Image.fromarray(view).reduce(factor), (index % columns * width, index // columns * height))
    return np.asarray(grid)
