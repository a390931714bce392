"""A camera that has turned and zoomed."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxtrack.vision._camera import Camera

CAMERA_PLACE = ("camera_x", "camera_y", "camera_z")  # among a frame's diagnostics, if the camera is carried


def moved_camera(cameras: Camera, rotation: np.ndarray | None, zoom: np.ndarray | None) -> Camera:
    """A camera, or a stack of them, after it has turned about its centre and zoomed. NumPy only."""
    if rotation is None and zoom is None:
        return cameras
    turn = np.eye(3, dtype=np.float32) if rotation is None else np.asarray(rotation, np.float32)
    factor = np.asarray(1 if zoom is None else zoom, np.float32)[..., None]
    if turn.shape == cameras.rotation.shape and (turn == np.eye(3)).all() and (factor == 1).all():
        return cameras  # as a stored run says of a still camera in every frame
    matrix, shift, focal = map(np.asarray, (cameras.rotation, cameras.translation, cameras.focal))
    changed = turn @ matrix, (turn @ shift[..., None])[..., 0], focal * factor
    return eqx.tree_at(lambda c: (c.rotation, c.translation, c.focal), cameras, changed)


def camera_place(diagnostics: Mapping[str, Any]) -> np.ndarray | None:
    """A carried camera's place in one frame or in each, from a run's diagnostics; None for any other."""
    if not all(name in diagnostics for name in CAMERA_PLACE):
        return None
    return np.stack([diagnostics[name] for name in CAMERA_PLACE], -1).astype(np.float32)


def carried_camera(camera: Camera, place: np.ndarray | None) -> Camera:
    """The camera with its centre at this place, if there is one. NumPy only."""
    if place is None:
        return camera
    return eqx.tree_at(lambda c: c.translation, camera, -np.asarray(camera.rotation) @ place)
