"""A camera that has turned and zoomed."""

import equinox as eqx
import numpy as np

from jaxtrack.vision._camera import Camera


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
