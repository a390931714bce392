"""What the floor cue does on a level floor, and where its assumption fails.

A figure of known motion is tracked from noisy keypoints in one camera, with the cue and without it.
"""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

import jaxtrack as jt
from experiments._report import Options, command, publish, table
from jaxtrack.body import JOINTS, Body
from jaxtrack.vision import Camera

_FRAMES, _RATE, _STRIDE = 120, 30, 1.15
_SECONDS = np.arange(_FRAMES) / _RATE
_NOISE = 2.5  # pixels, lasting for a few frames as a detector's does
_FACING = {"side on": 0.0, "oblique": -0.8, "head on": -np.pi / 2}
BODY, CAMERA = Body.human(1.72), Camera.phone(1280, 720)
_joints = jax.jit(jax.vmap(BODY.joints))


def _poses(**angles: np.ndarray | float) -> np.ndarray:
    angles = {f"{side}_shoulder_abduction": 0.14 for side in ("left", "right")} | angles
    return np.stack([angles.get(name, 0) + 0 * _SECONDS for name in BODY.dofs], axis=1).astype(np.float32)


def _both(**angles: np.ndarray | float) -> dict[str, np.ndarray | float]:
    return {f"{side}_{name}": value for side in ("left", "right") for name, value in angles.items()}


def _on_feet(poses: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Carry the body over its left ankle where `left` is 1 and its right where it is 0, from a floor at 0."""
    ankles = np.asarray(_joints(poses))[:, [JOINTS.index("left_ankle"), JOINTS.index("right_ankle")]]
    grip = np.stack([left, 1 - left], 1)[..., None]
    moves = -np.sum((grip[1:] + grip[:-1]) / 2 * np.diff(ankles, axis=0), axis=1)
    poses[:, :3] = np.vstack([[0, 0, 0], np.cumsum(moves, axis=0)])
    poses[:, 2] += float(BODY.dimension("ankle_height")) - ankles[0, :, 2].min()
    return poses


def _walk(heading: float) -> np.ndarray:
    poses = jt.tracker.synthetic_walk(_FRAMES).poses
    turn = heading - poses[:, 3]
    steps = np.diff(poses[:, 0] + 1j * poses[:, 1], prepend=poses[0, 0] + 1j * poses[0, 1])
    path = np.cumsum(steps * np.exp(1j * turn))
    poses[:, 0], poses[:, 1], poses[:, 3] = path.real, path.imag, heading
    return poses


def _stairs(heading: float) -> np.ndarray:
    angles: dict[str, np.ndarray | float] = {}
    phase = 2 * np.pi * _SECONDS / _STRIDE
    for side, own in (("left", phase), ("right", phase + np.pi)):
        lift = np.exp(2.0 * (np.cos(own) - 1))
        hip = 0.07 + 0.16 * np.cos(own) + 0.7 * lift
        knee = 0.14 + 0.95 * np.exp(4.0 * (np.cos(own + 1.7) - 1)) + 1.1 * lift
        angles |= {f"{side}_hip_flexion": hip, f"{side}_knee_flexion": knee}
        angles |= {f"{side}_ankle_flexion": 0.5 * np.tanh((knee - hip) / 0.5)}
        angles |= {f"{side}_shoulder_flexion": -0.35 * np.cos(own), f"{side}_elbow_flexion": 0.45}
    return _on_feet(_poses(heading=heading, **angles), np.clip(0.5 + 3 * np.sin(phase), 0, 1))


def _ramp(start: float, stop: float) -> np.ndarray:
    return (1 - np.cos(np.pi * np.clip((_SECONDS - start) / (stop - start), 0, 1))) / 2


def _treadmill(heading: float) -> np.ndarray:
    poses = _walk(heading)
    poses[:, :2] -= np.outer(_SECONDS, np.polyfit(_SECONDS, poses[:, :2], 1)[0])
    return poses


def _seat(heading: float) -> np.ndarray:
    """Sit back on a high stool, and swing the feet just above the floor."""
    seated, swing = _ramp(0.5, 1.7), _ramp(1.7, 2.2) * 0.25 * np.sin(5 * _SECONDS)
    angles = _both(hip_flexion=1.3 * seated, knee_flexion=1.3 * seated + swing)
    poses = _poses(heading=heading, **angles)
    poses[:, :2] = -0.35 * np.outer(seated, [np.cos(heading), np.sin(heading)])
    poses[:, 2] = 0.927 - 0.22 * seated
    return poses


def _bar(heading: float) -> np.ndarray:
    """Hang, pull up once, and drop to the floor."""
    pull, dropped = _ramp(0.3, 1.3) - _ramp(1.5, 2.4), _ramp(2.7, 3.1)
    arms = _both(shoulder_flexion=(2.6 - 1.7 * pull) * (1 - _ramp(2.8, 3.8)), elbow_flexion=0.2 + 1.9 * pull)
    poses = _poses(heading=heading, **arms, **_both(knee_flexion=0.1))
    poses[:, 2] = 0.927 + 0.3 * (1 - dropped) + 0.4 * pull
    return poses


SCENARIOS = {
    "level floor": _walk,
    "treadmill": _treadmill,
    "up stairs": _stairs,
    "down stairs": lambda heading: _stairs(heading + np.pi)[::-1].copy(),
    "high seat": _seat,
    "bar": _bar,
}


def _cases(name: str, seed: int) -> Iterator[tuple[np.ndarray, jt.cues.Scene]]:
    rng = np.random.default_rng(seed)
    for heading in _FACING.values():
        poses = SCENARIOS[name](heading)
        poses[:, :2] += np.array([0, 5.5]) - poses[:, :2].mean(0)
        pixels = np.asarray(CAMERA.project(_joints(poses)))
        noise = gaussian_filter1d(rng.normal(size=pixels.shape), 2.0, axis=0)
        found = np.insert(pixels + _NOISE * noise / noise.std(), 2, 1, axis=2)
        yield poses, jt.cues.Scene(keypoints=found, seconds=np.full(_FRAMES, 1 / _RATE))


def errors(name: str, floor: jt.cues.Floor, seeds: int) -> np.ndarray:
    """The joints' mean error in millimetres, for each seed and each way of facing."""
    cues, found = [floor, "keypoints", "collisions", "limits", "posture"], []
    for seed in range(seeds):
        for poses, scenes in _cases(name, seed):
            follow = jt.tracker.pose_filter(BODY, CAMERA, poses[0], cues=cues)  # type: ignore[arg-type]
            means = jt.run(follow, jax.random.key(seed), scenes).mean
            found.append(1000 * np.linalg.norm(_joints(means) - _joints(poses), axis=-1).mean())
    return np.reshape(found, (seeds, -1))


def main(options: Options, seeds: int = 3) -> None:
    """Track each scenario with the floor cue and without.

    Args:
        options: where to write.
        seeds: how many draws of the noise each figure is the mean of.
    """
    floor = jt.cues.Floor()
    variants = {"with the cue": floor, "without": dataclasses.replace(floor, weight=0.0)}
    seeds = 1 if options.quick else seeds
    results = {
        name: {label: float(errors(name, cue, seeds).mean()) for label, cue in variants.items()}
        for name in SCENARIOS
    }
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    for label in variants:
        axes.plot([found[label] for found in results.values()], list(results), "o", label=label)
    axes.set(xlabel="mean error in millimetres", xlim=(0, None))
    axes.legend()
    rows = [[name, *found.values()] for name, found in results.items()]
    publish(options, "floor", figure, [table(["Scenario", *variants], rows)], results)


if __name__ == "__main__":
    command(main)
