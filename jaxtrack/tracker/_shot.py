"""One frame as the compiled step takes it, and as the cues see it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from jaxtrack.cues import Scene
from jaxtrack.tracker._crop import SIZE
from jaxtrack.vision import Camera


class Shot(NamedTuple):
    """One frame's crops and keypoints, with a first axis over the cameras."""

    corners: Float[Array, "cameras 2"]
    sides: Float[Array, "cameras"]
    images: UInt8[Array, "cameras size size 3"] | None
    backgrounds: UInt8[Array, "cameras size size 4"] | None
    keypoints: Float[Array, "cameras joints 3"] | None
    seconds: Float[Array, ""]


def _scene_of(camera: Camera, shot: Shot) -> tuple[Camera, Scene]:
    """One camera's row of a shot, as the crop's camera and what it saw."""
    scale = SIZE / shot.sides

    def planes(image: Array | None) -> Array | None:
        return None if image is None else image.transpose(2, 0, 1).astype(jnp.float32) / 255

    source = shot.corners[:, None] + (jnp.arange(SIZE, dtype=jnp.float32)[None] + 0.5) / scale
    across, down = (source > 1 / scale) & (source < camera.size[:, None] - 1 / scale)
    keypoints = shot.keypoints
    if keypoints is not None:
        keypoints = keypoints.at[:, :2].set((keypoints[:, :2] + 0.5 - shot.corners[None]) * scale - 0.5)
    valid = (down[:, None] & across[None]).astype(jnp.float32)
    scene = Scene(planes(shot.images), valid, planes(shot.backgrounds), keypoints, shot.seconds)
    return camera.cropped(shot.corners, scale, (SIZE, SIZE)), scene


def scenes_of(cameras: Camera, shot: Shot) -> tuple[Camera, Scene]:
    """Each crop's camera and what it saw, stacked."""
    rows: Any = (0, 0, 0, 0, 0, None)
    return jax.vmap(_scene_of, in_axes=(0, Shot(*rows)))(cameras, shot)


def sight_lines(cameras: Camera, joints: Float[Array, "joints 3"]) -> Float[Array, "cameras joints 3"]:
    """Each joint's pixel in each camera, and the pixels that a metre spans there."""

    def seen_by(camera: Camera) -> Array:
        local = camera.to_camera(joints)
        return jnp.hstack([camera.to_pixels(local), camera.focal.mean() / jnp.maximum(local[:, 2:], 0.05)])

    return jax.vmap(seen_by)(cameras)
