"""The body drawn on a frame, fast enough for every frame of a video.

The reported standard deviations omit correlations, so a joint's part along the line of sight is inferred, and
left out of its ellipse.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import JOINTS, Body
from jaxtrack.vision import Camera, camera_place, carried_camera, moved_camera
from jaxtrack.viz._figure import BAND, BLANK, CHAINS, LOST, UNSEEN, side_colour

_MOST_SAMPLES = 12
_REMEMBERED_WORDS = 256
_REGION = 2.146  # standard deviations that hold 90% of a normal in two dimensions
_LIMB_JOINTS = slice(5, 17)
_SMALL = 1050  # pixels; Pillow's lines have hard edges, so a smaller picture's are drawn larger and reduced
_DOUBT, _KEYPOINT = "#ffee40", "#60ff80"
_INSET_METRES = 2.2
_FAR_ENDS = {"upper_arm": "elbow", "forearm": "wrist", "hand": "wrist", "thigh": "knee", "shank": "ankle"}
_FAR_ENDS |= {"foot": "ankle", "head": "nose", "neck": "nose", "chest": "shoulder", "pelvis": "hip"}
_TAGS = ("#e02080", "#209040", "#7050e0", "#d07000", "#008898")  # behind the people's names


class Marks(NamedTuple):
    """What is known of a frame besides its estimate; see `Run`."""

    unseen: np.ndarray = np.zeros(len(JOINTS), bool)
    lost_joints: np.ndarray = np.zeros(len(JOINTS), bool)
    rotation: np.ndarray | None = None
    zoom: np.ndarray | None = None
    diagnostics: Mapping[str, float] = {}


def _is_marked(part: str, joints: np.ndarray) -> bool:
    """Whether the joints at the far end of a part are all marked."""
    if not joints.any():
        return False
    side, _, rest = part.partition("_")
    end = f"{side}_{_FAR_ENDS.get(rest)}" if side in ("left", "right") else _FAR_ENDS.get(part, "")
    return all(marked for name, marked in zip(JOINTS, joints, strict=True) if name.endswith(end))


def _caption(lost: bool, joints_sd: np.ndarray, figures: Mapping[str, float]) -> str:
    if lost:
        return "PERSON NOT IN VIEW" if figures.get("absent") else "TRACK LOST"
    if "posture_sd" not in figures:
        return f"90%: joints within {100 * BAND * np.linalg.norm(joints_sd, axis=1).mean():.0f} cm"
    pose, distance = (100 * BAND * figures[name] for name in ("posture_sd", "distance_sd"))
    return f"90%: pose within {pose:.0f} cm, distance {distance:.0f} cm"


@tuned_jit
def _geometry(body: Body, camera: Camera, pose: jax.Array, samples: jax.Array) -> tuple[jax.Array, ...]:
    """The mean's outlines and their depths; then all joints, mean first, as pixels and as camera points."""
    outline = body.outlines(pose, camera)
    joints = camera.to_camera(jax.vmap(body.joints)(jnp.concatenate([pose[None], samples])))
    return outline.boundary(7), outline.depths.sum(0), camera.to_pixels(joints), joints


@cache
def _ink(colour: str, opacity: float) -> tuple[int, ...]:
    return (*ImageColor.getrgb(colour), round(255 * opacity))


def _flat(points: np.ndarray) -> list[float]:
    return points.clip(-1e4, 3e4).ravel().tolist()


def _copied(image: np.ndarray) -> np.ndarray:
    """A contiguous copy. A phone's frame is a turned view, which copies twice as fast by whole pixels."""
    if image.flags.c_contiguous or image.strides[-1] != image.itemsize:
        return image.copy()
    return image.view(f"V{image.shape[-1] * image.itemsize}").copy().view(image.dtype)


@contextmanager
def _region(
    picture: np.ndarray, low: np.ndarray, high: np.ndarray, finer: int = 1
) -> Iterator[tuple[ImageDraw.ImageDraw, np.ndarray]]:
    """Draw on part of a picture, whose corner is given too. Only that part is converted for Pillow."""
    size = picture.shape[1::-1]
    low = np.clip(low, 0, np.subtract(size, 1)).astype(int)
    (left, top), (right, bottom) = low, np.clip(np.ceil(high), low + 1, size).astype(int)
    part = Image.fromarray(picture[top:bottom, left:right])
    if finer > 1:
        part = part.resize((finer * part.width, finer * part.height), Image.Resampling.NEAREST)
    yield ImageDraw.Draw(part, "RGBA"), low
    picture[top:bottom, left:right] = np.asarray(part.reduce(finer) if finer > 1 else part)


def _draw_doubt(
    draw: ImageDraw.ImageDraw,
    joints: np.ndarray,
    radii: np.ndarray,
    lost: bool,
    unseen: np.ndarray,
    width: int,
) -> None:
    """An ellipse about each seen limb joint of the mean, `joints[0]`, and a stick figure for each sample."""
    shown = ~unseen[_LIMB_JOINTS]
    for centre, radius in zip(joints[0, _LIMB_JOINTS][shown], radii[_LIMB_JOINTS][shown], strict=True):
        draw.ellipse(
            _flat(np.array([centre - radius, centre + radius])), _ink(_DOUBT, 0.12), _ink(_DOUBT, 0.6), width
        )
    for name, chain in CHAINS:
        ink = _ink(LOST if lost else UNSEEN if unseen[chain[-1]] else side_colour(name), 0.35)
        for line in joints[1:, chain].clip(-1e4, 3e4).reshape(-1, 2 * len(chain)).tolist():
            draw.line(line, ink, width)


class Painter:
    """Draws the mean's outline, posterior samples and each joint's 90% region, and those again from the side.

    Most of a single camera's uncertainty is in depth, which only the side view shows.
    """

    def __init__(self, body: Body, camera: Camera) -> None:
        self._body, self._first = body, camera
        self._size = int(np.asarray(camera.size)[0]), int(np.asarray(camera.size)[1])
        self._unit = max(1.0, max(self._size) / 700)  # a thin line's width, in pixels
        self._finer = 2 if max(self._size) < _SMALL else 1
        self._font = ImageFont.load_default(round(14 * self._unit))
        self._word = lru_cache(_REMEMBERED_WORDS)(self._lettered)

    def begin(self, pose: np.ndarray, samples: np.ndarray, marks: Marks) -> tuple[Camera, tuple]:
        """The camera of a frame, and the geometry to draw, which the device may not have finished."""
        place, samples = camera_place(marks.diagnostics), samples[:_MOST_SAMPLES]
        camera = moved_camera(carried_camera(self._first, place), marks.rotation, marks.zoom)
        # Paths may have cameras of their own, and the caption gives the doubt about the distance.
        if "distance_sd" in marks.diagnostics:
            samples = np.where(np.arange(len(pose)) < 3 + (place is not None), pose, samples)
        return camera, _geometry(self._body, camera, pose, samples)

    def __call__(
        self,
        image: np.ndarray | None,
        frame: int,
        pose: np.ndarray,
        samples: np.ndarray,
        joints_sd: np.ndarray,
        lost: bool,
        keypoints: np.ndarray | None = None,
        marks: Marks = Marks(),  # noqa: B008 (it is immutable)
        person: int | None = None,
        begun: tuple[Camera, tuple] | None = None,
    ) -> np.ndarray:
        """A new RGB image; without `image`, on a plain ground.

        One `person` among several gets their number as a tag, in place of the caption and the side view.
        """
        picture = _copied(np.asarray(Image.new("RGB", self._size, BLANK) if image is None else image))
        camera, geometry = begun or self.begin(pose, samples, marks)
        self._rotation, focal = np.asarray(camera.rotation), np.asarray(camera.focal)
        outlines, depths, pixels, local = geometry = tuple(map(np.asarray, geometry))
        if all(np.isfinite(array).all() for array in (*geometry, joints_sd)) and not marks.diagnostics.get(
            "absent"
        ):
            across, along = self._variances(joints_sd, local[0])
            posture = marks.diagnostics.get("posture_sd", np.inf) ** 2
            across, along = np.minimum(across, posture), np.minimum(along, posture)
            if camera_place(marks.diagnostics) is not None:  # The path's drift is not in the picture.
                across, along = np.full_like(across, posture / 3), np.full_like(along, posture)
            radii = self._radii(across, np.eye(3)[:, :2]) * focal / np.maximum(local[0, :, 2:], 0.1)
            self._draw_body(picture, outlines, depths, pixels, radii, lost, marks)
            if person is None:
                self._draw_side_view(picture, local, across, along, pixels[0], lost, marks.unseen)
            else:
                top = outlines.reshape(-1, 2)[outlines[..., 1].argmin()] - 22 * self._unit
                place = np.clip(top, 0, np.array(self._size) - 60 * self._unit)
                self._write(picture, place, f"person {person}", _ink(_TAGS[person % len(_TAGS)], 0.9))
        if person is not None:
            return picture
        if keypoints is not None:
            self._draw_keypoints(picture, keypoints[np.isfinite(keypoints).all(1) & (keypoints[:, 2] > 0)])
        if lost:
            width = round(4 * self._unit)
            for edge in (picture[:width], picture[-width:], picture[:, :width], picture[:, -width:]):
                edge[:] = ImageColor.getrgb(LOST)
        text = f"frame {frame}   {_caption(lost, joints_sd, marks.diagnostics)}"
        ground = _ink(LOST, 0.9) if lost else _ink("black", 0.6)
        self._write(picture, self._unit * np.array([10, 8]), text, ground)
        return picture

    def _draw_keypoints(self, picture: np.ndarray, keypoints: np.ndarray) -> None:
        if len(keypoints):
            pixels, radius = keypoints[:, :2].clip(-1e4, 3e4), 2 * self._unit
            with _region(picture, pixels.min(0) - radius - 1, pixels.max(0) + radius + 1) as (draw, corner):
                for place, confidence in zip(
                    (pixels - corner).tolist(), keypoints[:, 2].tolist(), strict=True
                ):
                    draw.circle(place, radius, _ink(_KEYPOINT, round(0.3 + 0.7 * min(confidence, 1), 2)))

    def _lettered(self, word: str) -> np.ndarray:
        """The mask of a word and the space after it. Lettering is slow, and most words recur."""
        mask = Image.new("L", (math.ceil(self._font.getlength(f"{word} ")), round(18 * self._unit)))
        ImageDraw.Draw(mask).text((0, 0), word, 255, self._font)
        return np.asarray(mask)

    def _write(self, picture: np.ndarray, place: np.ndarray, text: str, ground: tuple[int, ...]) -> None:
        letters = Image.fromarray(np.hstack([self._word(word) for word in text.split(" ")]))
        box = np.array([[-4, 0], [0, 1]]) * self._unit + place + [(0, 0), letters.size]
        with _region(picture, box[0], box[1] + 1) as (draw, corner):
            draw.rectangle(_flat(box - corner), ground)
            draw.bitmap(tuple((place - corner).round().tolist()), letters, "white")

    def _variances(self, joints_sd: np.ndarray, joints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Variances along the world's axes, split into what the camera sees and what is along its ray.

        A run keeps no correlations. The second part is the one that leaves the first most nearly round.
        """
        ray = joints.mean(0) @ self._rotation
        shares, variances = ray**2 / max(float(ray @ ray), 1e-12), joints_sd**2
        uneven = shares - shares.mean()
        along = np.maximum(variances @ uneven / (uneven @ uneven + 1e-6), 0)
        along = np.minimum(along, np.min(variances / (shares + 1e-9), axis=1))
        return np.maximum(variances - along[:, None] * shares, 0), along

    def _radii(self, variances: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The 90% region's half-widths in metres along the columns of `axes`, in the camera's frame."""
        return _REGION * np.sqrt(variances @ (self._rotation.T @ axes) ** 2)

    def _draw_body(
        self,
        picture: np.ndarray,
        outlines: np.ndarray,
        depths: np.ndarray,
        joints: np.ndarray,
        radii: np.ndarray,
        lost: bool,
        marks: Marks,
    ) -> None:
        points = np.vstack([*outlines, *joints, joints[0] - radii, joints[0] + radii])
        width, margin = round(self._finer * self._unit), 4 * self._unit
        with _region(picture, points.min(0) - margin, points.max(0) + margin, self._finer) as (draw, corner):
            outlines, joints = (self._finer * (pixels + 0.5 - corner) - 0.5 for pixels in (outlines, joints))
            for part in np.argsort(-depths):
                name, corners = self._body.skeleton.parts[part].name, _flat(outlines[part])
                astray = lost or _is_marked(name, marks.lost_joints)
                guessed = not astray and _is_marked(name, marks.unseen)
                colour = LOST if astray else UNSEEN if guessed else side_colour(name)
                draw.polygon(corners, _ink(colour, 0.04 if guessed else 0.12))
                draw.line(corners + corners[:2], _ink(colour, 0.9), max(1, width // 2) if guessed else width)
            guesses = marks.unseen if lost else marks.unseen | marks.lost_joints
            _draw_doubt(draw, joints, self._finer * radii, lost, guesses, max(1, width // 2))

    def _draw_side_view(
        self,
        picture: np.ndarray,
        joints: np.ndarray,
        across: np.ndarray,
        along: np.ndarray,
        seen: np.ndarray,
        lost: bool,
        unseen: np.ndarray,
    ) -> None:
        (height, width, _), margin = picture.shape, round(6 * self._unit)
        side = min(width, height) * 3 // 10
        inset = Image.new("RGB", (self._finer * side, self._finer * side), BLANK)
        draw, scale = ImageDraw.Draw(inset, "RGBA"), inset.width / _INSET_METRES
        # Level axes: along the floor away from the camera, and down.
        down = -self._rotation[:, 2]
        away = np.cross(down, np.cross(joints[0].mean(0), down))
        axes = np.stack([away / max(float(np.linalg.norm(away)), 1e-6), down], 1)
        flat = joints @ axes
        pixels = inset.width / 2 + scale * (flat - (flat[0].min(0) + flat[0].max(0)) / 2)
        ray = joints[0].mean(0) / max(float(np.linalg.norm(joints[0].mean(0))), 1e-6)
        radii = np.hypot(self._radii(across, axes), _REGION * np.outer(np.sqrt(along), ray @ axes))
        _draw_doubt(draw, pixels, scale * radii, lost, unseen, 1)
        for name, chain in CHAINS:
            colour = LOST if lost else UNSEEN if unseen[chain[-1]] else side_colour(name)
            draw.line(_flat(pixels[0, chain]), colour, round(self._finer * self._unit))
        corner = (width - side - margin, height - side - margin)
        low = seen[seen[:, 1] > corner[1], 0]
        if low.size and low.max() > corner[0] and low.min() > side + margin:  # it would hide the person
            corner = (margin, corner[1])
        inset = inset.reduce(self._finer)
        ImageDraw.Draw(inset).bitmap((margin // 2, 0), Image.fromarray(self._word("side")), "#909090")
        picture[corner[1] : corner[1] + side, corner[0] : corner[0] + side] = np.asarray(inset)
