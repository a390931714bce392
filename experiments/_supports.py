"""Made-up people whose weight is not on their feet."""

import jax
import numpy as np

from jaxtrack.body import JOINTS, Body

_TIMES = np.arange(75) / 30


def _both(**degrees: float) -> dict[str, float]:
    return {f"{side}_{name}": value for name, value in degrees.items() for side in ("left", "right")}


# The angles in degrees; those that swing, and by how much; the joint that is held, and its height and speed.
SUPPORTED: dict[str, tuple] = {
    "handstand": (
        _both(shoulder_flexion=170, shoulder_abduction=8, ankle_flexion=-40) | {"pelvis_pitch": 172},
        {"left_hip_flexion": 20, "right_hip_flexion": -20},
        ("left_wrist", 0.04, 0.0),
    ),
    "kneeling": (
        _both(knee_flexion=125, ankle_flexion=-50, elbow_flexion=40),
        _both(shoulder_flexion=30),
        ("left_knee", 0.06, 0.0),
    ),
    "all fours": (
        _both(knee_flexion=92, ankle_flexion=-50, hip_flexion=80, shoulder_flexion=80) | {"pelvis_pitch": 80},
        {"neck_flexion": 20},
        ("left_knee", 0.06, 0.0),
    ),
    "wheelchair": (
        _both(hip_flexion=88, knee_flexion=85, shoulder_abduction=25, elbow_flexion=50),
        _both(shoulder_flexion=25),
        ("left_hip", 0.62, 0.8),
    ),
    "high seat": (
        _both(hip_flexion=88, knee_flexion=70, ankle_flexion=-15, elbow_flexion=50),
        {"left_knee_flexion": 20, "right_knee_flexion": -20},
        ("left_hip", 0.85, 0.0),
    ),
    "hanging": (
        _both(
            shoulder_flexion=160, shoulder_abduction=10, ankle_flexion=-30, hip_flexion=30, knee_flexion=35
        ),
        _both(hip_flexion=25, knee_flexion=25),
        ("left_wrist", 2.3, 0.0),
    ),
}


def supported(name: str, heading: float = 0.3, height: float = 1.72) -> np.ndarray:
    """The joints through 2.5 s at 30 Hz, 4.5 m before `Camera.phone`."""
    (angles, swings, (held, level, speed)), body = SUPPORTED[name], Body.human(height)
    steady, swing = (np.radians(np.asarray(body.pose(**own))) for own in (angles, swings))
    poses = steady + np.sin(5 * _TIMES)[:, None] * swing + np.asarray(body.pose(heading=heading))
    joints = np.asarray(jax.vmap(body.joints)(poses.astype("f")))
    way = speed * (_TIMES - _TIMES.mean())[:, None] * [np.cos(heading), np.sin(heading), 0]
    return joints + (way + np.array([0, 4.5, level]) - joints[:, JOINTS.index(held)])[:, None]
