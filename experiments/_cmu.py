"""Motion capture as poses of our skeleton: the user's own files, or the CMU trials in the data folder."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from jaxtrack import InputError
from jaxtrack.body import JOINTS, Body, match_joints, retarget
from jaxtrack.io import read_motion

_CMU_METRES_PER_UNIT = 0.056444
_GLITCHES = {"07_12.bvh": 2, "16_15.bvh": 3, "16_15.amc": 2}  # frames with jumps at the start


@dataclass(frozen=True)
class Trial:
    """One recording: `poses` has shape (frames, dofs), and `joints` holds the capture's own positions."""

    name: str
    category: str
    body: Body
    poses: np.ndarray
    joints: np.ndarray
    frame_rate: float


_joints = jax.jit(Body.joints)


def _level_feet(body: Body, poses: np.ndarray) -> None:
    """Shift the ankle angles so that a foot at its lowest is level: skeletons' toes sit differently."""
    joints = np.array([_joints(body, pose) for pose in poses])
    for side in ("left", "right"):
        heel, toe = (joints[:, JOINTS.index(f"{side}_{name}")] for name in ("heel", "big_toe"))
        pitch = np.arcsin((toe - heel)[:, 2] / np.linalg.norm(toe - heel, axis=1))
        height = joints[:, JOINTS.index(f"{side}_ankle"), 2]
        poses[:, body.dofs.index(f"{side}_ankle_flexion")] -= np.median(
            pitch[height <= np.quantile(height, 0.3)]
        )


def retargeted(name: str, category: str, joints: np.ndarray, rate: float, wanted: float) -> Trial:
    stride = max(1, round(rate / wanted))
    body, poses = retarget(joints[::stride])
    _level_feet(body, poses)
    return Trial(name, category, body, poses, joints[::stride], rate / stride)


def load_files(paths: Iterable[Path], scale: float | None = None, frame_rate: float = 30) -> list[Trial]:
    """Retarget BVH or AMC files, keeping about `frame_rate` frames a second."""
    trials = []
    for path in paths:
        capture = read_motion(path, scale=scale)
        try:
            joints = match_joints(capture.names, capture.positions)
            trials.append(retargeted(path.name, "", joints, capture.frame_rate, frame_rate))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    return trials


def load_cmu(
    data: Path, categories: Iterable[str] = (), names: Iterable[str] = (), frame_rate: float = 30
) -> list[Trial]:
    """Retarget the trials listed in `data/cmu/TRIALS.tsv`; a trial there in both formats is read once.

    Args:
        data: the data folder. The trials come from mocap.cs.cmu.edu.
        categories: of "walk", "turn", "run", "dance" and "varied"; all if empty.
        names: such as "02_01"; all if empty.
        frame_rate: about how many frames a second to keep.
    """
    index = data / "cmu" / "TRIALS.tsv"
    if not index.is_file():
        raise InputError(f"{index}: not found; the CMU trials come from mocap.cs.cmu.edu")
    rows = sorted(csv.DictReader(index.read_text().splitlines(), delimiter="\t"), key=lambda r: r["file"])
    chosen: dict[str, dict[str, str]] = {}
    categories, names = set(categories), set(names)
    for row in rows:
        name = Path(row["file"]).stem
        if (not categories or row["category"] in categories) and (not names or name in names):
            chosen.setdefault(name, row)
    trials = []
    for _, row in sorted(chosen.items()):
        path = data / row["file"]
        capture = read_motion(path, scale=_CMU_METRES_PER_UNIT)
        joints = match_joints(capture.names, capture.positions)
        if path.suffix == ".bvh":
            # This conversion lost the thorax bone, which is about as long as the one below it.
            low, high = (capture.positions[:, capture.names.index(name)] for name in ("Spine", "Spine1"))
            joints[:, JOINTS.index("left_shoulder") : JOINTS.index("left_hip")] += (high - low)[:, None]
        skipped = (row["tpose_first_frame"] == "yes") + _GLITCHES.get(path.name, 0)
        trials.append(
            retargeted(path.name, row["category"], joints[skipped:], capture.frame_rate, frame_rate)
        )
    return trials
