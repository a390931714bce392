"""A rendered figure that walks through clutter, with its true joints: for the demo and for tests."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float
from PIL import Image, ImageDraw, ImageFilter

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS, Body
from jaxtrack.tracker._data import Frame, Start3D
from jaxtrack.vision import Camera

_WIDTH, _HEIGHT, _FRAME_RATE = 640, 360, 30.0
_OVERSAMPLING = 2
_STRIDE = 1.15  # seconds
_RADIUS = 3.0  # metres, of the circle that the figure walks round
_SKIN, _SHIRT, _TROUSERS = (222, 170, 135), (200, 60, 50), (45, 70, 135)
_COLOURS = {"pelvis": _TROUSERS, "thigh": _TROUSERS, "shank": _TROUSERS, "chest": _SHIRT, "upper": _SHIRT}
_COLOURS |= {"foot": (235, 235, 225)}


def _poses(body: Body, frames: int) -> Float[np.ndarray, "frames dofs"]:
    """Swing the limbs, then carry the body over whichever foot is lower, so that none slides."""
    seconds = np.arange(frames) / _FRAME_RATE
    angles = {
        "heading": -0.45 + seconds * 1.1 / _RADIUS,
        "spine_twist": 0.1 * np.cos(2 * np.pi * seconds / _STRIDE),
    }
    for side, lag in (("left", 0.0), ("right", np.pi)):
        phase = 2 * np.pi * seconds / _STRIDE + lag
        angles[f"{side}_hip_flexion"] = 0.14 + 0.36 * np.cos(phase + 0.35)
        angles[f"{side}_knee_flexion"] = 0.12 + 0.95 * np.exp(3.0 * (np.cos(phase + 1.85) - 1))
        level = angles[f"{side}_knee_flexion"] - angles[f"{side}_hip_flexion"]
        angles[f"{side}_ankle_flexion"] = 0.35 * np.tanh(level / 0.35)
        angles[f"{side}_shoulder_flexion"] = -0.05 - 0.35 * np.cos(phase)
        angles[f"{side}_shoulder_abduction"] = 0.14 + 0 * phase
        angles[f"{side}_elbow_flexion"] = 0.45 - 0.2 * np.cos(phase)
    poses = np.stack([angles.get(name, 0 * seconds) for name in body.dofs], axis=1).astype(np.float32)
    soles = np.asarray(jax.jit(jax.vmap(body.joints))(poses))[:, JOINTS.index("left_heel") :]
    grip = np.exp(-(soles[..., 2] - soles[..., 2].min(1, keepdims=True)) / 0.01)
    grip = (grip[1:] + grip[:-1])[..., None]
    moves = -np.sum(grip * np.diff(soles[..., :2], axis=0), axis=1) / grip.sum(1)
    poses[:, :2] = np.array([-1.3, 4.2]) + np.vstack([[0, 0], np.cumsum(moves, axis=0)])
    poses[:, 2] = 0.3 * float(body.dimension("ankle_height")) - soles[..., 2].min(1)
    return poses


def _clutter(rng: np.random.Generator) -> Image.Image:
    width, height = _WIDTH * _OVERSAMPLING, _HEIGHT * _OVERSAMPLING
    canvas = Image.new("RGB", (width, height), (150, 150, 140))
    draw = ImageDraw.Draw(canvas)
    for shape in range(260):
        corner = rng.uniform(-0.05, 1, 2) * (width, height)
        box = [*corner, *(corner + rng.uniform(10, 150, 2))]
        colour = tuple(int(level) for level in rng.uniform(70, 190) + rng.uniform(-45, 45, 3))
        (draw.rectangle, draw.ellipse, draw.line)[shape % 3](box, fill=colour, width=3)
    return canvas.filter(ImageFilter.GaussianBlur(1.0))


@dataclass(frozen=True, repr=False)
class SyntheticWalk:
    """What `synthetic_walk` returns: the truth, and `frames` rendered from it as they are asked for."""

    body: Body
    camera: Camera
    poses: Float[np.ndarray, "frames dofs"]
    joints: Float[np.ndarray, "frames joints 3"]
    seed: int
    frame_rate: float = _FRAME_RATE

    def __repr__(self) -> str:
        return f"SyntheticWalk({len(self.poses)} frames of {_WIDTH}×{_HEIGHT})"

    @property
    def start(self) -> Start3D:
        """The true joints in the first frame."""
        return Start3D(self.joints[0])

    @property
    def frames(self) -> Iterator[Frame]:
        """The video, from its first frame."""
        rng = np.random.default_rng(self.seed)
        scene = _clutter(rng)
        outlines = jax.jit(jax.vmap(self.body.outlines, in_axes=(0, None)))(self.poses, self.camera)
        polygons = (
            np.asarray(jax.jit(jax.vmap(lambda o: o.boundary()))(outlines)) + 0.5
        ) * _OVERSAMPLING - 0.5
        names = [part.name for part in self.body.skeleton.parts]
        colours = np.array(
            [next((c for word, c in _COLOURS.items() if word in name), _SKIN) for name in names]
        )
        for index, (parts, depths) in enumerate(
            zip(polygons, np.asarray(outlines.depths).mean(1), strict=True)
        ):
            canvas = scene.copy()
            for part in np.argsort(-depths):
                centre = parts[part].mean(0)
                for size, light in ((1.0, 0.72), (0.85, 0.86), (0.6, 1.0)):  # darker towards the outline
                    corners = (centre + size * (parts[part] - centre)).ravel().tolist()
                    ImageDraw.Draw(canvas).polygon(corners, fill=tuple(int(c) for c in light * colours[part]))
            image = np.asarray(canvas.reduce(_OVERSAMPLING)) + rng.integers(
                -4, 5, (_HEIGHT, _WIDTH, 3), np.int16
            )
            yield Frame(index, index / self.frame_rate, (image.clip(0, 255).astype(np.uint8),))


def synthetic_walk(frames: int = 75, seed: int = 0) -> SyntheticWalk:
    """A figure 1.72 m tall, walking on a curve past a phone at 30 frames a second; `seed` draws the scene."""
    if frames < 1:
        raise InputError(f"a walk needs at least one frame, not {frames}")
    body = Body.human(1.72)
    poses = _poses(body, frames)
    joints = np.asarray(jax.jit(jax.vmap(body.joints))(poses))
    return SyntheticWalk(body, Camera.phone(_WIDTH, _HEIGHT), poses, joints, seed)
