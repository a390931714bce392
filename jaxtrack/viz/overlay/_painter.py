"""The body drawn on a frame, fast enough for every frame of a video."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from jaxtrack.body import JOINTS, Body
from jaxtrack.vision import Camera, moved_camera
from jaxtrack.viz._figure import CHAINS, LOST, UNSEEN, side_colour

_MOST_SAMPLES = 12
_REGION = 2.146  # standard deviations that hold 90% of a normal in two dimensions
_LIMB_JOINTS = slice(5, 17)
_FINER = 2  # Pillow's lines have hard edges, so they are drawn this much larger and reduced
_BLANK, _DOUBT, _KEYPOINT = "#202226", "#ffee40", "#60ff80"
_MOSAIC_SIDE = 1920  # pixels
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
    side, _, rest = part.partition("_")
    end = f"{side}_{_FAR_ENDS.get(rest)}" if side in ("left", "right") else _FAR_ENDS.get(part, "")
    return all(marked for name, marked in zip(JOINTS, joints, strict=True) if name.endswith(end))


def _caption(lost: bool, joints_sd: np.ndarray, figures: Mapping[str, float]) -> str:
    if lost:
        return "PERSON NOT IN VIEW" if figures.get("absent") else "TRACK LOST"
    if "posture_sd" not in figures:
        return f"±{1000 * np.linalg.norm(joints_sd, axis=1).mean():.0f} mm"
    return f"pose ±{1000 * figures['posture_sd']:.0f} mm, distance ±{figures['distance_sd']:.2f} m"


@jax.jit
def _geometry(body: Body, camera: Camera, pose: jax.Array, samples: jax.Array) -> tuple[jax.Array, ...]:
    """The mean's outlines and their depths; then all joints, mean first, as pixels and as camera points."""
    outline = body.outlines(pose, camera)
    joints = camera.to_camera(jax.vmap(body.joints)(jnp.concatenate([pose[None], samples])))
    return outline.boundary(7), outline.depths.sum(0), camera.to_pixels(joints), joints


def _ink(colour: str, opacity: float) -> tuple[int, ...]:
    return (*ImageColor.getrgb(colour), round(255 * opacity))


def _flat(points: np.ndarray) -> list[float]:
    return np.clip(points, -1e4, 3e4).ravel().tolist()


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
        for sample in joints[1:]:
            draw.line(_flat(sample[chain]), ink, width)


class Painter:
    """Draws the mean's outline, posterior samples and each joint's 90% region, and those again from the side.

    Most of a single camera's uncertainty is in depth, which only the side view shows.
    """

    def __init__(self, body: Body, camera: Camera) -> None:
        self._body, self._first = body, camera
        self._size = int(np.asarray(camera.size)[0]), int(np.asarray(camera.size)[1])
        self._unit = max(1.0, max(self._size) / 700)  # a thin line's width, in pixels
        self._font = ImageFont.load_default(round(14 * self._unit))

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
    ) -> np.ndarray:
        """A new RGB image; without `image`, on a plain ground.

        One `person` among several gets their number as a tag, in place of the caption and the side view.
        """
        picture = Image.new("RGB", self._size, _BLANK) if image is None else Image.fromarray(image)
        camera = moved_camera(self._first, marks.rotation, marks.zoom)
        self._rotation, focal = np.asarray(camera.rotation), np.asarray(camera.focal)
        geometry = jax.device_get(_geometry(self._body, camera, pose, samples[:_MOST_SAMPLES]))
        outlines, depths, pixels, local = geometry
        if all(np.isfinite(array).all() for array in (*geometry, joints_sd)) and not marks.diagnostics.get(
            "absent"
        ):
            across, along = self._variances(joints_sd, local[0])
            radii = self._radii(across, np.eye(3)[:, :2]) * focal / np.maximum(local[0, :, 2:], 0.1)
            self._draw_body(picture, outlines, depths, pixels, radii, lost, marks)
            if person is None:
                self._draw_side_view(picture, local, across, along, pixels[0], lost, marks.unseen)
            else:
                top = outlines.reshape(-1, 2)[outlines[..., 1].argmin()] - 22 * self._unit
                place = np.clip(top, 0, np.array(self._size) - 60 * self._unit)
                self._write(picture, place, f"person {person}", _ink(_TAGS[person % len(_TAGS)], 0.9))
        if person is not None:
            return np.asarray(picture)
        draw, unit = ImageDraw.Draw(picture, "RGBA"), self._unit
        for u, v, confidence in [] if keypoints is None else keypoints.tolist():
            if confidence > 0:
                draw.circle((u, v), 2 * unit, _ink(_KEYPOINT, 0.3 + 0.7 * min(confidence, 1)))
        if lost:
            draw.rectangle((0, 0, picture.width - 1, picture.height - 1), outline=LOST, width=round(4 * unit))
        text = f"frame {frame}   {_caption(lost, joints_sd, marks.diagnostics)}"
        self._write(picture, unit * np.array([10, 8]), text, _ink(LOST, 0.9) if lost else _ink("black", 0.6))
        return np.asarray(picture)

    def _write(self, picture: Image.Image, corner: np.ndarray, text: str, ground: tuple[int, ...]) -> None:
        draw, place = ImageDraw.Draw(picture, "RGBA"), (float(corner[0]), float(corner[1]))
        box = np.array(draw.textbbox(place, text, self._font)) + 4 * self._unit * np.array([-1, -1, 1, 1])
        draw.rectangle(box.tolist(), ground)
        draw.text(place, text, "white", self._font)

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
        picture: Image.Image,
        outlines: np.ndarray,
        depths: np.ndarray,
        joints: np.ndarray,
        radii: np.ndarray,
        lost: bool,
        marks: Marks,
    ) -> None:
        points = np.vstack([*outlines, *joints, joints[0] - radii, joints[0] + radii])
        low = np.clip(points.min(0) - 4 * self._unit, 0, picture.size).astype(int)
        high = np.clip(points.max(0) + 4 * self._unit, 0, picture.size).astype(int)
        if (high <= low).any():
            return
        box = (int(low[0]), int(low[1]), int(high[0]), int(high[1]))
        crop = picture.crop(box).resize(tuple(_FINER * (high - low)), Image.Resampling.NEAREST)
        draw, width = ImageDraw.Draw(crop, "RGBA"), round(_FINER * self._unit)
        outlines, joints = (_FINER * (pixels + 0.5 - low) - 0.5 for pixels in (outlines, joints))
        for part in np.argsort(-depths):
            name, corners = self._body.skeleton.parts[part].name, _flat(outlines[part])
            astray = lost or _is_marked(name, marks.lost_joints)
            guessed = not astray and _is_marked(name, marks.unseen)
            colour = LOST if astray else UNSEEN if guessed else side_colour(name)
            draw.polygon(corners, _ink(colour, 0.04 if guessed else 0.12))
            draw.line(corners + corners[:2], _ink(colour, 0.9), max(1, width // 2) if guessed else width)
        guesses = marks.unseen if lost else marks.unseen | marks.lost_joints
        _draw_doubt(draw, joints, _FINER * radii, lost, guesses, max(1, width // 2))
        picture.paste(crop.reduce(_FINER), box)

    def _draw_side_view(
        self,
        picture: Image.Image,
        joints: np.ndarray,
        across: np.ndarray,
        along: np.ndarray,
        seen: np.ndarray,
        lost: bool,
        unseen: np.ndarray,
    ) -> None:
        side, margin = min(picture.size) * 3 // 10, round(6 * self._unit)
        inset = Image.new("RGB", (_FINER * side, _FINER * side), _BLANK)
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
            draw.line(_flat(pixels[0, chain]), colour, round(_FINER * self._unit))
        corner = (picture.width - side - margin, picture.height - side - margin)
        low = seen[seen[:, 1] > corner[1], 0]
        if low.size and low.max() > corner[0] and low.min() > side + margin:  # it would hide the person
            corner = (margin, corner[1])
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
