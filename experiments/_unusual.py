"""Walks of the corpus, changed as an impairment would change them, and filmed from several sides."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy

from experiments._cmu import Trial
from jaxtrack.body import JOINTS, Body
from jaxtrack.lifting import simulate_detector
from jaxtrack.vision import Camera

FRAMES, RATE = 75, 30.0
VIEWS = {"side": 0.0, "oblique": -45.0, "front": -90.0}  # the walk's heading, in degrees
DETECTORS = ("precise", "usual")
CAMERA, _DISTANCE, _JITTER = Camera.phone(1920, 1080), 5.0, 1.5  # metres; pixels of a precise detector
_SOLES = [JOINTS.index(f"{side}_{end}") for end in ("heel", "big_toe") for side in ("left", "right")]
_posed = jax.jit(jax.vmap(Body.joints, (None, 0)))


class Kind(NamedTuple):
    """Each changed angle's offset in degrees, and a factor on its range. The first is the one scored.

    Attributes:
        summary: of that angle through the walk.
        view: the one in whose plane it lies, if any does.
    """

    changes: dict[str, tuple[float, float]]
    summary: Callable = np.mean
    view: str = "side"


KINDS = {
    "toe walking": Kind({"ankle_flexion": (-24, 0.6)}),
    "heel walking": Kind({"ankle_flexion": (15, 0.5)}),
    "crouch": Kind({"knee_flexion": (30, 0.8), "hip_flexion": (18, 1), "ankle_flexion": (12, 1)}),
    "stiff knee": Kind({"knee_flexion": (-10, 0.3), "hip_abduction": (4, 1.5)}, np.max),
    "back knee": Kind({"knee_flexion": (-22, 1), "hip_flexion": (-8, 1), "ankle_flexion": (-12, 1)}, np.min),
    "high steps": Kind({"hip_flexion": (10, 1.3), "knee_flexion": (14, 1.4)}, np.max),
    "bent arm": Kind({"elbow_flexion": (70, 0.2), "shoulder_flexion": (5, 0.2)}),
    "stoop": Kind({"spine_flexion": (30, 1), "neck_flexion": (-15, 1)}),
    "lean": Kind({"spine_bend": (18, 1)}, view="front"),
    "wide base": Kind({"hip_abduction": (10, 1)}, view="front"),
    "toes in": Kind({"hip_rotation": (25, 1)}, view=""),
    "toes out": Kind({"hip_rotation": (-25, 1)}, view=""),
}


@dataclasses.dataclass(frozen=True)
class Walk:
    """The truth, the column of the angle that is scored, and what a tracker is given."""

    kind: str
    view: str
    detector: str
    dof: int
    height: float
    poses: np.ndarray
    joints: np.ndarray
    keypoints: np.ndarray


def _straight(trial: Trial) -> bool:
    poses = trial.poses[:FRAMES]
    far = np.linalg.norm(poses[-1, :2] - poses[0, :2]) > 2
    level = np.ptp(poses[:, 2]) < 0.12 and np.ptp(np.unwrap(poses[:, 3])) < 0.6
    return trial.category == "walk" and len(poses) == FRAMES and bool(far and level)


def _planted(body: Body, poses: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The root moved so that the soles which rested `before` still rest, and the lowest is on the floor."""
    soles = np.asarray(_posed(body, poses))[:, _SOLES]
    speeds = np.linalg.norm(np.diff(before[:, _SOLES], axis=0), axis=-1) * RATE
    shares = scipy.special.softmax(-speeds / 0.1, axis=1)[..., None]
    slips = scipy.ndimage.gaussian_filter1d((shares * np.diff(soles, axis=0)).sum(1), 1.5, axis=0)
    poses[1:, :2] -= np.cumsum(slips[:, :2], axis=0)
    poses[:, 2] += scipy.ndimage.gaussian_filter1d(0.024 - soles[..., 2].min(1), 1.5)
    return poses


def changed(trial: Trial, kind: Kind, sides: tuple[str, ...], size: float, heading: float) -> tuple:
    """The poses, before the camera, and the column of the scored angle."""
    body, poses, columns = trial.body, trial.poses[:FRAMES].astype(np.float32), []
    way = poses[-1, :2] - poses[0, :2]
    turn = np.radians(heading) - np.arctan2(way[1], way[0])
    poses[:, :2] = poses[:, :2] @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    poses[:, 3] += turn
    before = np.asarray(_posed(body, poses))
    for name, (offset, stretch) in kind.changes.items():
        for own in [name] if name in body.dofs else [f"{side}_{name}" for side in sides]:
            angle = poses[:, body.dofs.index(own)]
            angle += size * (np.radians(offset) + (stretch - 1) * (angle - angle.mean()))
            columns.append(body.dofs.index(own))
    poses = _planted(body, poses - body.beyond_limits(poses, supple=True), before)
    poses[:, :2] += [0, _DISTANCE] - poses[:, :2].mean(0)
    return poses, columns[0]


def detections(
    joints: np.ndarray, detector: str, generator: np.random.Generator, rate: float = RATE
) -> np.ndarray:
    """(u, v, confidence). The usual detector is the one that the network trains on, if it sees the feet."""
    if detector == "precise":
        pixels = np.asarray(CAMERA.project(joints)) + generator.normal(0, _JITTER, (*joints.shape[:2], 2))
        return np.insert(pixels, 2, 1, axis=2)
    local = joints @ np.asarray(CAMERA.rotation).T + np.asarray(CAMERA.translation)
    while True:
        found = simulate_detector(local, np.arange(len(joints)) / rate, int(generator.integers(2**31)))
        if found.confidence.any(0).all():
            pixels = found.rays * np.asarray(CAMERA.focal) + np.asarray(CAMERA.centre)
            return np.dstack([pixels, found.confidence])


def walks(trials: list[Trial], seed: int = 0) -> Iterator[Walk]:
    """Each kind from each view with each detector. The walk, the sides and the size are drawn."""
    generator, usable = np.random.default_rng(seed), [trial for trial in trials if _straight(trial)]
    for name, kind in KINDS.items():
        for view, heading in VIEWS.items():
            for detector in DETECTORS:
                trial = usable[generator.integers(len(usable))]
                sides = [("left",), ("right",), ("left", "right"), ("right", "left")][generator.integers(4)]
                poses, dof = changed(trial, kind, sides, generator.uniform(0.6, 1.2), heading)
                joints = np.asarray(_posed(trial.body, poses))
                keypoints = detections(joints, detector, generator)
                yield Walk(name, view, detector, dof, float(trial.body.stature), poses, joints, keypoints)
