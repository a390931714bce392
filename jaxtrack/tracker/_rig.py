"""The cameras, their backgrounds, and how a frame becomes the crops that the compiled step takes."""

from collections.abc import Sequence
from statistics import median
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.compile import unoptimised_jit
from jaxtrack.body import JOINTS, Body
from jaxtrack.cues import Hint
from jaxtrack.tracker._background import learn_background, reduced_by, reduction, revealed
from jaxtrack.tracker._crop import Crops, crop, warped_crop, warped_onto
from jaxtrack.tracker._data import Frame
from jaxtrack.tracker._pose_model import stack_cameras
from jaxtrack.tracker._window import Window, landmarks
from jaxtrack.tracker.clip._result import ClipFit
from jaxtrack.vision import Camera, moved_camera

_LEAST_IN_VIEW = 0.1  # share of the body's landmarks; a head and shoulders is twice that
_REMEMBERED_WINDOWS = 64


@unoptimised_jit
def _look(body: Body, pose: Array, cameras: Camera) -> tuple[Array, Array]:
    view = body.view(pose)
    polygons = jax.vmap(lambda camera: view.through(camera).outline.boundary())(cameras)
    return jax.vmap(landmarks, (None, 0))(view, cameras), polygons


class Rig:
    """The cameras that the first frame calls for: those given, or else a typical phone."""

    def __init__(
        self, first: Frame, cameras: Sequence[Camera] | None, placed: bool, fit: ClipFit | None
    ) -> None:
        self._fit = fit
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
        self.stacked, self._first = stack_cameras(self.cameras), first
        self.place = -np.asarray(self.stacked.translation)[0] @ np.asarray(self.stacked.rotation)[0]
        self._backgrounds: list[tuple[np.ndarray, int]] = []
        self._cropped: dict[tuple, np.ndarray] = {}  # the background in recent windows, the oldest first
        self.check(first)

    def check(self, frame: Frame, *, reduced: bool = False) -> None:
        """Refuse a frame that does not suit the cameras or is unlike the first, but for being `reduced`."""
        shapes, first = ([np.shape(image) for image in each.images] for each in (frame, self._first))
        if shapes != first and not (
            reduced and len(shapes) == len(first) and all(map(reduced_by, frame.images, first))
        ):
            raise InputError(f"frame {frame.index} has images of shapes {shapes}, unlike the first frame")
        if shapes and len(shapes) != len(self.cameras):
            raise InputError(f"there are {len(shapes)} images in a frame, but {len(self.cameras)} cameras")
        if any(image.dtype != np.uint8 or image.shape[2:] != (3,) for image in frame.images):
            raise InputError(f"frame {frame.index}: images must be uint8 with shape (height, width, 3)")
        if frame.keypoints is not None and np.shape(frame.keypoints) != self.keypoints_shape:
            raise InputError(
                f"keypoints must have shape {self.keypoints_shape}, not {np.shape(frame.keypoints)}"
            )
        for name, shape in (("rotation", (len(self.cameras), 3, 3)), ("zoom", (len(self.cameras),))):
            value = getattr(frame, name)
            if value is not None and (np.shape(value) != shape or not np.isfinite(value).all()):
                raise InputError(f"frame {frame.index}: {name} must be finite numbers of shape {shape}")

    @property
    def keypoints_shape(self) -> tuple[int, int, int]:
        return len(self.cameras), len(JOINTS), 3

    def at(self, frame: Frame) -> Camera:
        """The cameras in this frame, stacked."""
        return moved_camera(self.stacked, frame.rotation, frame.zoom)

    def sight(self, body: Body, pose: np.ndarray, frame: Frame) -> Float[np.ndarray, "cameras landmarks 3"]:
        """The `landmarks` of a pose in each camera."""
        return np.asarray(_look(body, pose, self.at(frame))[0])

    def survey(self, body: Body, pose: np.ndarray, frames: Sequence[Frame]) -> float:
        """Learn each camera's background from the first frame, where the person has this pose, and others.

        Returns the share of the body, in the first image, behind which a different background was seen.
        """
        sight, polygons = jax.device_get(_look(body, pose, self.at(self._first)))
        within = ((sight[..., :2] >= 0) & (sight[..., :2] < self.stacked.size[:, None])).all(-1)
        if within.mean(1).max() < _LEAST_IN_VIEW:
            raise InputError("the start lies outside the image of every camera")
        for frame in frames:
            self.check(frame, reduced=True)
        for i, image in enumerate(self._first.images):
            tall = float(np.median(sight[i, :, 2]))
            images = (self._aligned(frame, i) for frame in frames)
            self._backgrounds.append(
                (learn_background(images, polygons[i], tall), reduction(tall, image.shape))
            )
        return (
            revealed(self._first.images[0], polygons[0], *self._backgrounds[0]) if self._backgrounds else 0.0
        )

    def _homography(self, index: int, source: Frame, target: Frame) -> Float[np.ndarray, "3 3"] | None:
        """From one frame's image to another's, measured from their corners; None if the camera is unmoved."""
        if (
            source.rotation is None
            and source.zoom is None
            and target.rotation is None
            and target.zoom is None
        ):
            return None

        def projection(camera: Camera) -> np.ndarray:
            (fx, fy), (cx, cy) = camera.focal[index], camera.centre[index] + 0.5
            return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) @ camera.rotation[index]

        return projection(self.at(target)) @ np.linalg.inv(projection(self.at(source)))

    def _aligned(self, frame: Frame, index: int) -> np.ndarray:
        """A frame's image as the first frame's camera would have seen it; the first fills in the rest."""
        homography = self._homography(index, self._first, frame)
        image, first = frame.images[index], self._first.images[index]
        if homography is None:
            return image
        return warped_onto(first, image, np.diag([1, 1, reduced_by(image, first.shape)]) @ homography)

    def _background(self, index: int, frame: Frame, window: Window) -> np.ndarray:
        empty, factor = self._backgrounds[index]
        if (homography := self._homography(index, frame, self._first)) is None:
            # A window moves in steps, so it is often where it has been.
            if (place := (index, *window.corner, window.side)) not in self._cropped:
                if len(self._cropped) >= _REMEMBERED_WINDOWS:
                    del self._cropped[next(iter(self._cropped))]
                self._cropped[place] = crop(empty, window.scaled(1 / factor))
            return self._cropped[place]
        return warped_crop(empty, window, np.diag([1 / factor, 1 / factor, 1]) @ homography)

    def windows(self, sight: Float[np.ndarray, "cameras landmarks 3"]) -> Window:
        """Each camera's window around these landmarks, stacked."""
        each = (
            Window.around(seen[:, :2], median(seen[:, 2].tolist()), size)
            for seen, size in zip(sight.astype(float), self.stacked.size, strict=True)
        )
        return Window(*map(np.array, zip(*each, strict=True)))

    def crops(self, frame: Frame, sight: Float[np.ndarray, "cameras landmarks 3"], seconds: float) -> Crops:
        """The frame, cropped around where the body is expected."""
        return self.crops_in(frame, self.windows(sight), seconds)

    def crops_in(self, frame: Frame, windows: Window, seconds: float) -> Crops:
        """The frame, cropped to each camera's window."""
        images = backgrounds = keypoints = None
        if frame.images:
            each = list(map(Window, *windows))
            images = np.stack([crop(*pair) for pair in zip(frame.images, each, strict=True)])
            backgrounds = np.stack([self._background(i, frame, window) for i, window in enumerate(each)])
        if self._first.keypoints is not None:
            keypoints = np.zeros(self.keypoints_shape) if frame.keypoints is None else frame.keypoints
        floats = jax.tree.map(np.float32, (windows, keypoints, seconds))
        return Crops(self.at(frame), floats[0], images, backgrounds, *floats[1:], self._hint(frame))  # type: ignore[arg-type, call-arg]

    def _hint(self, frame: Frame) -> Hint | None:
        if self._fit is None:
            return None
        found: Any = self._fit.at(frame.time)
        shown = found or jax.tree.map(lambda rows: rows[0], self._fit.frames)
        return Hint(*jax.tree.map(np.float32, (shown.pose, shown.joints, shown.sight, found is not None)))
