"""Short sequences of motion capture, as a simulated detector sees them through a random phone."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from experiments._cmu import Trial
from jaxtrack.body import JOINTS, Body
from jaxtrack.lifting import simulate_detector
from jaxtrack.vision import Camera

FRAMES, RATE = 64, 30.0
_SIZE = (1280, 720)
_ANKLES = [JOINTS.index("left_ankle"), JOINTS.index("right_ankle")]
_posed = jax.jit(jax.vmap(Body.joints, (None, 0)))


@dataclasses.dataclass(frozen=True)
class Sequence:
    """The truth, and what a tracker is given: `keypoints` as (u, v, confidence), and perhaps `depths`."""

    category: str
    height: float
    poses: np.ndarray
    joints: np.ndarray
    camera: Camera
    keypoints: np.ndarray
    depths: np.ndarray | None

    @property
    def times(self) -> np.ndarray:
        return np.arange(FRAMES) / RATE


def _camera(generator: np.random.Generator, joints: np.ndarray) -> Camera:
    """A phone at any bearing, 0.8 to 1.7 m high, far enough to keep the person in view, and roughly aimed."""
    middle, focal = joints.mean((0, 1)), _SIZE[0] * 0.785 * np.exp(0.15 * generator.normal())
    distance = np.linalg.norm((joints - middle)[..., :2], axis=-1).max() + generator.uniform(2.8, 5)
    bearing = generator.uniform(0, 2 * np.pi)
    place = np.append(
        middle[:2] - distance * np.array([np.sin(bearing), np.cos(bearing)]), generator.uniform(0.8, 1.7)
    )
    pitch = np.pi / 2 + np.arctan2(place[2] - middle[2], distance)
    angles = np.array([bearing, pitch, 0]) + generator.normal(size=3) * [0.1, 0.04, 0.02]
    rotation = Rotation.from_euler("zxz", angles).as_matrix()
    return Camera(_SIZE, (focal, focal), (np.array(_SIZE) - 1) / 2, rotation, -rotation @ place)


def sequences(trials: list[Trial], count: int, seed: int = 0) -> Iterator[Sequence]:
    """Each kind of motion in turn, so that walking does not outweigh the rest. Half come with depths."""
    generator, usable = np.random.default_rng(seed), [t for t in trials if len(t.poses) >= FRAMES]
    kinds = sorted({trial.category for trial in usable})
    for index in range(count):
        own = [trial for trial in usable if trial.category == kinds[index % len(kinds)]]
        trial = own[generator.integers(len(own))]
        first = generator.integers(len(trial.poses) - FRAMES + 1)
        poses = trial.poses[first : first + FRAMES].copy()
        ankles = trial.joints[:, _ANKLES, 2].min(1)
        poses[:, 2] -= np.quantile(ankles, 0.2) - float(trial.body.dimension("ankle_height"))
        joints = np.asarray(_posed(trial.body, poses))
        camera = _camera(generator, joints)
        local = joints @ np.asarray(camera.rotation).T + np.asarray(camera.translation)
        found = simulate_detector(local, np.arange(FRAMES) / RATE, int(generator.integers(2**31)))
        pixels = found.rays * np.asarray(camera.focal) + np.asarray(camera.centre)
        keypoints = np.concatenate([pixels, found.confidence[..., None]], -1)
        depths = found.depths if generator.random() < 0.5 else None
        yield Sequence(trial.category, float(trial.body.stature), poses, joints, camera, keypoints, depths)
