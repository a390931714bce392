"""The cameras, their backgrounds, and how a frame becomes the crops that the compiled step takes."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.compile import seldom_jit
from jaxtrack.body import JOINTS, Body
from jaxtrack.tracker._background import learn_background, reduction
from jaxtrack.tracker._crop import Window, crop
from jaxtrack.tracker._data import Frame
from jaxtrack.tracker._shot import Shot, sight_lines
from jaxtrack.vision import Camera


@seldom_jit
def _look(body: Body, pose: Array, cameras: Camera) -> tuple[Array, Array, Array]:
    view = body.view(pose)
    polygons = jax.vmap(lambda camera: view.through(camera).outline.boundary())(cameras)
    return sight_lines(cameras, view.joints), polygons, body.stature


class Rig:
    """The cameras that the first frame calls for: those given, or else a typical phone."""

    def __init__(self, first: Frame, cameras: Sequence[Camera] | None, placed: bool) -> None:
        self.calibrated, self.notes = placed and cameras is not None, []
        if cameras is None:
            if len(first.images) != 1:
                raise InputError("cameras must be given, unless there is exactly one video")
            cameras = [Camera.phone(*first.images[0].shape[1::-1])]
            self.notes.append(
                "No cameras were given, so a typical phone is assumed: 65° across the longer side, level, "
                "1.3 m above the origin and facing +y. Positions in metres are only as good as that guess."
            )
        self.cameras = (cameras,) if isinstance(cameras, Camera) else tuple(cameras)
        if not self.cameras or not (first.images or first.keypoints is not None):
            raise InputError("tracking needs a camera, and its images or keypoints")
        unnamed = (dataclasses.replace(camera, name="") for camera in self.cameras)
        self.stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *unnamed)
        self._first, self._stature = first, 1.7
        self._backgrounds: list[tuple[np.ndarray, int]] = []
        self.check(first)

    def check(self, frame: Frame) -> None:
        """Refuse a frame that does not suit the cameras or is unlike the first."""
        shapes = [np.shape(image) for image in frame.images]
        if shapes != [np.shape(image) for image in self._first.images]:
            raise InputError(f"frame {frame.index} has images of shapes {shapes}, unlike the first frame")
        if shapes and len(shapes) != len(self.cameras):
            raise InputError(f"there are {len(shapes)} images in a frame, but {len(self.cameras)} cameras")
        if any(image.dtype != np.uint8 or image.shape[2:] != (3,) for image in frame.images):
            raise InputError(f"frame {frame.index}: images must be uint8 with shape (height, width, 3)")
        if frame.keypoints is not None and np.shape(frame.keypoints) != self.keypoints_shape:
            raise InputError(
                f"keypoints must have shape {self.keypoints_shape}, not {np.shape(frame.keypoints)}"
            )

    @property
    def keypoints_shape(self) -> tuple[int, int, int]:
        return len(self.cameras), len(JOINTS), 3

    def sight(self, body: Body, pose: np.ndarray) -> Float[np.ndarray, "cameras joints 3"]:
        """Each joint's pixel in each camera, and the pixels that a metre spans there."""
        return np.asarray(_look(body, pose, self.stacked)[0])

    def survey(self, body: Body, pose: np.ndarray, frames: Sequence[Frame]) -> None:
        """Learn each camera's background from the first frame, where the person has this pose, and others."""
        sight, polygons, stature = jax.device_get(_look(body, pose, self.stacked))
        self._stature = float(stature)
        within = ((sight[..., :2] >= 0) & (sight[..., :2] < self.stacked.size[:, None])).all(-1)
        if within.mean(1).max() < 0.25:
            raise InputError("the start lies outside the image of every camera")
        for frame in frames:
            self.check(frame)
        for i, image in enumerate(self._first.images):
            tall = self._stature * np.median(sight[i, :, 2])
            learned = learn_background([frame.images[i] for frame in frames], polygons[i], tall)
            self._backgrounds.append((learned, reduction(tall, image.shape)))

    def shot(self, frame: Frame, sight: Float[np.ndarray, "cameras joints 3"], seconds: float) -> Shot:
        """The frame, cropped around where the joints are expected."""
        windows = [
            Window.around(seen[:, :2], self._stature * np.median(seen[:, 2]), size)
            for seen, size in zip(sight.astype(float), self.stacked.size, strict=True)
        ]
        images = backgrounds = keypoints = None
        if frame.images:
            images = np.stack([crop(*pair) for pair in zip(frame.images, windows, strict=True)])
            pairs = zip(self._backgrounds, windows, strict=True)
            backgrounds = np.stack(
                [crop(empty, window.scaled(1 / factor)) for (empty, factor), window in pairs]
            )
        if self._first.keypoints is not None:
            keypoints = np.zeros(self.keypoints_shape) if frame.keypoints is None else frame.keypoints
        corners, sides = zip(*windows, strict=True)
        floats = jax.tree.map(np.float32, (np.array(corners), np.array(sides), keypoints, seconds))
        return Shot(*floats[:2], images, backgrounds, *floats[2:])  # type: ignore[arg-type, call-arg]
