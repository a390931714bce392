"""A person whose true joints are known, moving before cameras whose places are known."""

import functools

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from jaxtrack.body import JOINTS
from jaxtrack.pipeline._gather import gather
from jaxtrack.vision import Camera
from tests.io.scene import BODY

_joints = jax.jit(jax.vmap(BODY.joints))
_FINE = np.arange(1441) / 240 - 1  # seconds


def poses_at(times, **changes):
    """A walk along a curve, at a pace that varies so that no two moments look alike."""
    phase = 5 * times + 1.5 * np.sin(1.3 * times)
    values = {
        "root_x": 0.4 * times - 0.8,
        "root_y": 0.4 * np.sin(times),
        "root_z": 0.91,
        "heading": 0.5 * times - 0.6,
    }
    for side, swing in (("left", np.sin(phase)), ("right", -np.sin(phase))):
        values |= {
            f"{side}_hip_flexion": 0.1 + 0.4 * swing,
            f"{side}_knee_flexion": 0.3 + 0.25 * swing,
            f"{side}_shoulder_flexion": -0.7 * swing,
            f"{side}_shoulder_abduction": 0.5 + 0.4 * np.sin(2.1 * times),
            f"{side}_elbow_flexion": 0.8 - 0.5 * swing,
        }
    return np.stack(
        [np.broadcast_to((values | changes).get(n, 0), times.shape) for n in BODY.dofs], 1
    ).astype(np.float32)


@functools.cache
def _path(changes):
    return np.asarray(_joints(poses_at(_FINE, **dict(changes))))


def joints_at(times, **changes):
    return _path(tuple(changes.items()))[np.round((np.asarray(times) + 1) * 240).astype(int)]


def camera_at(bearing, height=1.3, name="cam", focal=1000, roll=0):
    """4 m from the origin, and looking at a point 1 m above it."""
    position = np.array([4 * np.sin(np.radians(bearing)), -4 * np.cos(np.radians(bearing)), height])
    ahead = ([0, 0, 1] - position) / np.linalg.norm([0, 0, 1] - position)
    right = np.cross(ahead, [0, 0, 1]) / np.linalg.norm(ahead[:2])
    rotation = Rotation.from_euler("z", roll, degrees=True).as_matrix() @ [
        right,
        np.cross(ahead, right),
        ahead,
    ]
    return Camera((1280, 720), (focal, focal), (639.5, 359.5), rotation, -rotation @ position, name=name)


TIMES = np.arange(90) / 30
RIG = [camera_at(0, name="front"), camera_at(70, 1.9, "side"), camera_at(-130, 1.0, "back")]


def seen_by(camera, joints, noise=0.0):
    local = joints @ np.asarray(camera.rotation).T + np.asarray(camera.translation)
    pixels = local[..., :2] / local[..., 2:] * np.asarray(camera.focal) + np.asarray(camera.centre)
    pixels = pixels + np.random.default_rng(int(pixels.sum())).normal(0, noise, pixels.shape)
    return np.concatenate([pixels, np.full_like(pixels[..., :1], 0.9)], -1)


POINTS = seen_by(RIG[0], joints_at(TIMES[:3]))


def column(points, name):
    """A joint of ours, a point between two, or a gap."""
    between = {"neck": "shoulder", "pelvis": "hip", "head": "ear"}
    if name in between:
        return (column(points, f"left_{between[name]}") + column(points, f"right_{between[name]}")) / 2
    return points[..., JOINTS.index(name), :] if name in JOINTS else np.zeros_like(points[..., 0, :])


def calibration(cameras):
    tables = []
    for index, camera in enumerate(cameras):
        (fx, fy), (cx, cy) = np.asarray(camera.focal).tolist(), np.asarray(camera.centre).tolist()
        tables.append(
            f"[cam_{index}]\nname = '{camera.name}'\nsize = {np.asarray(camera.size).tolist()}\n"
            f"matrix = {[[fx, 0, cx], [0, fy, cy], [0, 0, 1]]}\n"
            f"rotation = {Rotation.from_matrix(np.array(camera.rotation, float)).as_rotvec().tolist()}\n"
            f"translation = {np.asarray(camera.translation).tolist()}\n"
        )
    return "".join(tables)


def gathered(videos=None, keypoints=None, cameras=None, start=None, frames=None, image_size=None, **options):
    rate = None if videos is not None else options.pop("frame_rate", 30)
    return gather(
        videos, keypoints, cameras, start, frames, options.pop("person", None), rate, image_size, **options
    )


def noted(inputs, words):
    return any(words in note for note in inputs.notes)
