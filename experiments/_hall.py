"""A hall with a textured floor, walls and posts, as a moving camera sees it, with a stick figure in it."""

import functools

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jaxtrack.body import JOINTS
from jaxtrack.vision import Camera

_TEXELS = 25  # in a metre
# Each surface is where this axis has this value. The last is a row of posts.
_SURFACES = ((2, 0.0), (2, 4.0), (1, 5.0), (1, -7.0), (0, 22.0), (0, -12.0), (1, 2.5))
_CHAIN = ("wrist", "elbow", "shoulder", "hip", "knee", "ankle", "heel", "big_toe")


@functools.cache
def _texture() -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(512, 512))
    return 120 + 55 * np.sum([sd * ndimage.gaussian_filter(noise, sd, mode="wrap") for sd in (1.5, 4, 12)], 0)


def held(lens: Camera, places: np.ndarray, bearings: np.ndarray, shake: float = 1.0) -> list[Camera]:
    """The camera in each frame at 30 Hz, looking 8° down, and shaken by about a degree and 2 cm."""
    noise = ndimage.gaussian_filter1d(np.random.default_rng(1).normal(size=(len(places), 6)), 6, axis=0)
    noise *= shake / noise.std(0)
    aims = Rotation.from_euler("z", bearings[:, None] - np.pi / 2).as_matrix()
    turns = Rotation.from_rotvec(noise[:, :3] * 0.7 + [8, 0, 0], degrees=True).as_matrix()
    poses = zip(turns @ np.asarray(lens.rotation) @ aims.mT, places + 0.02 * noise[:, 3:], strict=True)
    return [Camera(lens.size, lens.focal, lens.centre, turn, -turn @ place) for turn, place in poses]


def pixels(camera: Camera, joints: np.ndarray) -> np.ndarray:
    local = joints @ np.asarray(camera.rotation).T + np.asarray(camera.translation)
    return local[:, :2] / local[:, 2:] * np.asarray(camera.focal) + np.asarray(camera.centre)


def picture(camera: Camera, joints: np.ndarray) -> np.ndarray:
    (width, height), rotation = np.asarray(camera.size, int), np.asarray(camera.rotation)
    plane = (np.mgrid[:width, :height].T.astype("f") - np.asarray(camera.centre)) / np.asarray(camera.focal)
    rays, place = np.insert(plane, 2, 1, -1) @ rotation + 1e-7, -np.asarray(camera.translation) @ rotation
    depths = np.stack([(value - place[axis]) / rays[..., axis] for axis, value in _SURFACES])
    depths[-1][(place[0] + depths[-1] * rays[..., 0]) % 3 > 0.4] = 0
    depths[depths <= 0] = np.inf
    x, y, z = np.moveaxis(place + depths.min(0)[..., None] * rays, -1, 0)
    axis = np.array(_SURFACES)[depths.argmin(0), 0]
    spots = np.array([np.where(axis == 0, y, x), np.where(axis == 2, y, z) + 3 * depths.argmin(0)])
    grey = ndimage.map_coordinates(_texture(), _TEXELS * spots % 511, order=1)
    image, points = Image.fromarray(grey.clip(0, 255).astype(np.uint8)).convert("RGB"), pixels(camera, joints)
    for side in ("left", "right"):
        line = points[[JOINTS.index(f"{side}_{name}") for name in _CHAIN]]
        ImageDraw.Draw(image).line(line.ravel().tolist(), (200, 60, 50), int(width) // 50)
    return np.asarray(image)
