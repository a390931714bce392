"""A run's angles as a clinician names them: where each was measured, and its range there."""

from typing import NamedTuple

import numpy as np

from jaxtrack.io.runs import Run
from jaxtrack.viz._figure import BAND

_FEWEST_PATHS = 32  # runs with fewer draws may not have drawn whole paths

# Each angle's name, and the joints that must be in view to measure it. `|` parts joints of which one will do,
# `*` is either side, and `~` the other side; a joint with no side is on the angle's own.
_TRUNK = "*_hip *_shoulder"
_HEAD = "nose|*_eye|*_ear *_shoulder"
_THIGH = "hip knee ~_hip|*_shoulder"
_ARM = "shoulder elbow ~_shoulder|*_hip"
KINDS = {
    "hip_flexion": ("Hip flexion", _THIGH),
    "knee_flexion": ("Knee flexion", "hip knee ankle"),
    "ankle_flexion": ("Ankle dorsiflexion", "knee ankle big_toe"),
    "hip_abduction": ("Hip abduction", _THIGH),
    "hip_rotation": ("Hip internal rotation", f"{_THIGH} ankle"),
    "shoulder_flexion": ("Shoulder flexion", _ARM),
    "elbow_flexion": ("Elbow flexion", "shoulder elbow wrist"),
    "shoulder_abduction": ("Shoulder abduction", _ARM),
    "shoulder_rotation": ("Shoulder internal rotation", f"{_ARM} wrist"),
    "shrug": ("Shoulder elevation", "shoulder ~_shoulder"),
    "pelvis_pitch": ("Pelvis, tilt forward", _TRUNK),
    "pelvis_roll": ("Pelvis, lean to the right", _TRUNK),
    "spine_flexion": ("Trunk flexion", _TRUNK),
    "spine_bend": ("Trunk, bend to the right", _TRUNK),
    "spine_twist": ("Trunk, turn to the left", _TRUNK),
    "neck_flexion": ("Neck flexion", _HEAD),
    "neck_bend": ("Neck, bend to the right", _HEAD),
    "neck_twist": ("Neck, turn to the left", _HEAD),
    "heading": ("Whole body, turn to the left", _TRUNK),
}
_OTHER = {"left": "right", "right": "left", "": "right"}


class Interval(NamedTuple):
    """A value, and the ends of its 90% interval."""

    value: float
    low: float
    high: float


class Angle(NamedTuple):
    """One angle through a run, in degrees. All is NaN in frames in which it was not measured.

    `paths` is (frames, draws) in radians. `held` means that the run kept the angle still, and `limited` that
    a limit of the body stopped it in some frame.
    """

    kind: str
    side: str
    degrees: np.ndarray
    sd: np.ndarray
    paths: np.ndarray
    held: bool
    limited: bool

    @property
    def measured(self) -> np.ndarray:
        """In which frames."""
        return np.isfinite(self.degrees)

    def extremes(self) -> tuple[Interval, ...]:
        """The least, the most, and the range between. An error that both share cancels from the range."""
        ends = [np.nanargmin(self.degrees), np.nanargmax(self.degrees)]
        (least, most), sds, drawn = self.degrees[ends], self.sd[ends], self.paths[ends]
        spread = np.hypot(*sds)
        if drawn.shape[1] >= _FEWEST_PATHS and np.isfinite(drawn).all():
            spread = np.degrees(np.unwrap(drawn[1] - drawn[0]).std())
        least, most, span = (
            Interval(value, value - BAND * sd, value + BAND * sd)
            for value, sd in zip((least, most, most - least), (*sds, spread), strict=True)
        )
        return least, most, span._replace(low=max(span.low, 0.0))


def followed(run: Run) -> np.ndarray:
    """(frames, joints) whether a joint was in view and on track."""
    return ~(run.lost[:, None] | run.unseen | run.lost_joints)


def _in_view(seen: dict[str, np.ndarray], needs: str, side: str) -> np.ndarray:
    def columns(joint: str) -> list[np.ndarray]:
        names = [joint.replace("*", s).replace("~", _OTHER[side]) for s in ("left", "right")]
        return [seen[name if name in seen else f"{side}_{name}"] for name in names]

    groups = [[column for joint in group.split("|") for column in columns(joint)] for group in needs.split()]
    return np.all([np.any(group, axis=0) for group in groups], axis=0)


def angles_of(run: Run) -> list[Angle]:
    """In the order of `KINDS`, left before right."""
    seen, found = dict(zip(run.joint_names, followed(run).T, strict=True)), []
    limited = run.at_limit
    for kind, (_, needs) in KINDS.items():
        for side in ("left", "right", ""):
            if (name := f"{side}_{kind}".lstrip("_")) not in run.body.dofs:
                continue
            dof = run.body.dofs.index(name)
            values, sd = run.poses[:, dof].astype(float), run.poses_sd[:, dof].astype(float)
            known = _in_view(seen, needs, side) & np.isfinite(values) & np.isfinite(sd)
            held = bool(known.any() and not sd[known].any())
            known &= not held
            if np.isinf(run.body.skeleton.limits[0, dof]):  # it may wind past a whole turn
                values[known] = np.unwrap(values[known])
            if kind == "heading" and known.any():  # the world's own zero means nothing to a reader
                values -= values[known][0]
            degrees, sd = np.where(known, np.degrees([values, sd]), np.nan)
            found.append(
                Angle(kind, side, degrees, sd, run.samples[:, :, dof], held, bool(limited[known, dof].any()))
            )
    return found
