"""A camera's rotation and zoom through a video, from the background.

A keyframe's corners are found again in each frame. The background is the most widely spread set of them that
one rotation and zoom explains. Under a camera that travels, that only holds one layer in place, and
`CameraMotion.carried` gives the true turn.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Bool, Float, UInt8
from numpy.typing import ArrayLike

from jaxtrack._errors import InputError
from jaxtrack.vision._camera import Camera
from jaxtrack.vision._cuts import CutDetector
from jaxtrack.vision._frames import rgb_frame
from jaxtrack.vision._keyframe import FEWEST, Keyframe, Measurement
from jaxtrack.vision._parallax import turn_and_travel
from jaxtrack.vision._patches import Pyramid
from jaxtrack.vision._turn import Lens, Turn

_LONGEST = 480  # pixels along a reduced image, at most
# A shot is still until a corner of the image moves by `_JOLT`, or by `_NOISE` for more than `_TREMOR` frames.
_NOISE, _JOLT, _TREMOR = 0.5, 1.0, 4  # reduced pixels, reduced pixels, frames
_PATIENCE = 12  # frames for which a keyframe is kept while it cannot be found, as when someone passes close
_EVIDENCE, _MEMORY = 3, 20  # frames of parallax that show travel, and frames without that end it
_STEADYING = 3.0  # frames over which a carried camera's own rotation is smoothed against the background's
_FLAGS = ("cut", "travels", "known", "rushing")
_COUNTS = ("_moved", "_frames", "_lost", "_astray", "_evidence", "_travelling")


@dataclasses.dataclass(frozen=True, eq=False)
class CameraMotion:
    """How a camera has moved since the first frame, with a row for each frame; or one such row.

    Attributes:
        rotation: the frame's camera has `rotation @ camera.rotation` and `rotation @ camera.translation`.
        zoom: a factor on the focal length.
        cut: true on the first frame after a cut, where rotation and zoom hold their last values.
        travels: true where parallax shows that the camera also moves from its place. The rotation is then
            the one that best holds the broadest layer of the background.
        known: false where too little background was found to tell. Rotation and zoom then hold.
        own_rotation: the rotation if the camera travels and does not zoom, as parallax tells it from travel.
        advance: its travel in the first frame's axes, over the distance of the nearer background.
        rushing: true where the ground goes by too fast to be followed, so that `advance` misses it.
    """

    rotation: Float[np.ndarray, "*frames 3 3"]
    zoom: Float[np.ndarray, "*frames"]
    cut: Bool[np.ndarray, "*frames"]
    travels: Bool[np.ndarray, "*frames"]
    known: Bool[np.ndarray, "*frames"]
    own_rotation: Any = None
    advance: Any = None
    rushing: Any = None

    @property
    def still(self) -> bool:
        """Whether the camera never moved by more than noise; rotation is then exactly identity, zoom 1."""
        return bool((self.rotation == np.eye(3)).all() and (self.zoom == 1).all())

    def carried(self) -> "CameraMotion":
        """These frames for a camera that is known to travel: with its true rotation, and no zoom."""
        # Parallax gives the slow part of the turn. The background's own is steadier from frame to frame.
        apart = scipy.ndimage.gaussian_filter1d(
            self.own_rotation @ self.rotation.mT, _STEADYING, 0, mode="nearest"
        )
        left, _, right = np.linalg.svd(apart)
        return dataclasses.replace(self, rotation=left @ right @ self.rotation, zoom=np.ones_like(self.zoom))


class CameraMotionEstimator:
    """`camera_motion`, a frame at a time. `camera` is that of the first frame."""

    def __init__(self, camera: Camera) -> None:
        self._size = np.asarray(camera.size, float)
        self._factor = max(1, min(int(np.ceil(self._size.max() / _LONGEST)), int(self._size.min()) // 16))
        self._lens = Lens(camera, self._factor)
        self._corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self._size / self._factor
        self._cuts = CutDetector()
        self._moved = False
        self._frames = self._lost = self._astray = self._evidence = self._travelling = 0
        self._turn = self._shot_start = Turn()
        # The camera's own rotation over its advance, as four rows: now, and in the keyframe.
        self._pose = self._key_pose = np.eye(4, 3)
        self._speed: np.ndarray | None = None  # the last step; None at rest
        self._shape: tuple[int, ...] | None = None
        self._held: tuple[Keyframe, Pyramid] | None = None  # with the last frame that was measured

    def add(self, image: UInt8[np.ndarray, "height width 3"], boxes: ArrayLike | None = None) -> CameraMotion:
        """The next frame's row. `boxes` are (u0, v0, u1, v1) around whatever is not background."""
        image, boxes = self._checked_image(image), self._checked_boxes(boxes)
        pyramid, cut = Pyramid(image, self._factor), self._cuts.add(image)
        found = None
        if self._held:
            found = self._held[0].measure(pyramid, self._held[1], self._turn, self._speed, boxes)
            # What looks like a cut is none if much of the background is still found.
            cut = cut and not (found and found.support > max(2 * FEWEST, len(self._held[0]) / 3))
        if cut or not self._held:
            self._turn = self._shot_start = self._reported()
            self._speed, self._moved, self._evidence, self._travelling = None, False, 0, 0
            known = len(self._renew(pyramid, boxes)) >= FEWEST
        else:
            self._update(self._held[0], found, pyramid, boxes)
            known = found is not None
        self._notice_motion()
        self._frames += 1
        turn = self._reported()
        row = turn.rotation, turn.zoom, cut, self._travelling > 0 and bool(self._moved), known
        own = self._pose[:3], self._pose[3], bool(found and found.rushing and not cut)
        return CameraMotion(*map(np.array, (*row, *own)))

    def state(self) -> dict[str, np.ndarray]:
        """All that it remembers after one frame or more, as arrays that can be saved."""
        if not self._held:
            raise InputError("a camera's motion has no state before its first frame")
        return self._held[0].state() | {
            "image": self._held[1].image,
            "counts": np.array([getattr(self, name) for name in _COUNTS]),
            "turns": np.stack([self._turn.numbers, self._shot_start.numbers]),
            "poses": np.stack([self._pose, self._key_pose]),
            "speed": np.zeros(0) if self._speed is None else self._speed,
            "shape": np.array(self._shape),
            "thumbnail": np.asarray(self._cuts._last),
            "change": np.array(self._cuts._change),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on exactly as the estimator of the same camera that gave this `state` would."""
        vars(self).update(zip(_COUNTS, state["counts"].tolist(), strict=True))
        self._held = Keyframe.restored(self._lens, state), Pyramid(state["image"], 1)
        self._turn, self._shot_start = map(Turn.of, state["turns"])
        self._pose, self._key_pose = state["poses"]
        self._speed = state["speed"] if state["speed"].size else None
        self._shape = tuple(state["shape"].tolist())
        self._cuts._last, self._cuts._change = state["thumbnail"], float(state["change"])

    def _update(
        self, keyframe: Keyframe, found: Measurement | None, pyramid: Pyramid, boxes: np.ndarray
    ) -> None:
        self._evidence = self._evidence + 1 if found and found.parallax else 0
        shown = self._evidence >= (1 if self._travelling else _EVIDENCE)
        self._travelling = _MEMORY if shown else max(self._travelling - 1, 0)
        if found is None:
            self._lost += 1
            # A moving camera soon leaves its keyframe behind, so there is no point in waiting.
            if len(keyframe) < FEWEST or self._lost > (_PATIENCE if self._speed is None else 1):
                self._renew(pyramid, boxes)
            return
        self._speed = None if found.resting else found.turn.since(self._turn) / (1 + self._lost)
        self._turn, self._lost, self._held = found.turn, 0, (keyframe, pyramid)
        self._pose = self._key_pose if found.pairs is None else self._travelled(*found.pairs)
        if keyframe.worn(found):
            self._renew(pyramid, boxes)

    def _travelled(self, *pairs: np.ndarray) -> np.ndarray:
        before, after = (self._lens.directions(points, Turn()) for points in pairs)
        last, key = self._pose, self._key_pose
        guess = last[:3] @ key[:3].T, last[:3] @ (last[3] - key[3])
        turn, travel = turn_and_travel(before, after, *guess, self._lens.focal[0])
        return np.vstack([turn @ key[:3], key[3] + travel @ turn @ key[:3]])

    def _renew(self, pyramid: Pyramid, boxes: np.ndarray) -> Keyframe:
        keyframe = Keyframe(self._lens, pyramid, self._turn, boxes)
        self._held, self._lost, self._key_pose = (keyframe, pyramid), 0, self._pose
        return keyframe

    def _notice_motion(self) -> None:
        if not self._moved and self._turn is not self._shot_start:
            moves = self._lens.flows(self._corners, self._turn) @ self._turn.since(self._shot_start)
            distance = np.hypot(*moves.T).max()
            self._astray = self._astray + 1 if distance > _NOISE else 0
            self._moved = distance > _JOLT or self._astray > _TREMOR
        else:
            self._astray = 0

    def _reported(self) -> Turn:
        return self._turn if self._moved else self._shot_start

    def _checked_image(self, image: object) -> np.ndarray:
        frame = rgb_frame(image, f"image {self._frames}")
        height, width = frame.shape[:2]
        self._shape = self._shape or frame.shape
        # Calibrations may count the few rows or columns with which an encoder pads a frame.
        if frame.shape != self._shape or np.abs((width, height) / self._size - 1).max() > 0.02:
            raise InputError(
                f"image {self._frames} is {width}x{height}; all must have the camera's size, "
                f"{self._size[0]:g}x{self._size[1]:g}"
            )
        return frame

    def _checked_boxes(self, boxes: ArrayLike | None) -> np.ndarray:
        """The boxes in reduced pixels. One with a NaN is left out."""
        array = np.asarray(() if boxes is None else boxes, float)
        if array.size and (array.ndim not in (1, 2) or array.shape[-1] != 4):
            raise InputError(
                f"the boxes of image {self._frames} must be rows of (u0, v0, u1, v1), not {array.shape}"
            )
        array = array.reshape(-1, 4)
        return (array[~np.isnan(array).any(1)] + 0.5) / self._factor - 0.5


def camera_motion(
    images: Iterable[UInt8[np.ndarray, "height width 3"]],
    camera: Camera,
    people: Callable[[int], ArrayLike | None] | None = None,
) -> CameraMotion:
    """How the camera turns and zooms through a video, from patches of the background.

    Args:
        images: 8-bit RGB frames. They are read once, and not held.
        camera: that of the first frame.
        people: from an image's position to boxes (u0, v0, u1, v1) around the people in it, or to None.
    """
    estimator = CameraMotionEstimator(camera)
    rows = [estimator.add(image, people(index) if people else None) for index, image in enumerate(images)]
    return CameraMotion(
        np.array([row.rotation for row in rows]).reshape(-1, 3, 3),
        np.array([row.zoom for row in rows]),
        own_rotation=np.array([row.own_rotation for row in rows]).reshape(-1, 3, 3),
        advance=np.array([row.advance for row in rows]).reshape(-1, 3),
        **{name: np.array([getattr(row, name) for row in rows], bool) for name in _FLAGS},
    )
