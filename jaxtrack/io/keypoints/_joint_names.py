"""Other tools' names and orders for the tracker's joints."""

import re
from collections.abc import Sequence
from pathlib import Path

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS

_LIMB_PARTS = ("shoulder", "elbow", "wrist", "hip", "knee", "ankle")
_FEWEST_LIMB_JOINTS = 3
LIMB_JOINTS = [index for index, name in enumerate(JOINTS) if name.endswith(_LIMB_PARTS)]


def _spellings() -> dict[str, int]:
    spellings = {"nose": JOINTS.index("nose")}
    for index, name in enumerate(JOINTS):
        side, _, part = name.partition("_")
        for word in {"": (), "big_toe": ("bigtoe", "toe", "footindex")}.get(part, (part,)):
            for mark in (side, side[0]):
                spellings[mark + word] = spellings[word + mark] = index
    return spellings


_SPELLINGS = _spellings()


def joint_index(name: str) -> int | None:
    """The place in `JOINTS` of `left_knee`, `LKnee`, `Knee L` and the like."""
    return _SPELLINGS.get(re.sub(r"[\W_]", "", name.lower()))


def require_person(path: Path, names: Sequence[str]) -> None:
    """Refuse points that do not belong to a human body."""
    if len({joint_index(name) for name in names} & set(LIMB_JOINTS)) < _FEWEST_LIMB_JOINTS:
        shown = ", ".join(name[:30] for name in list(dict.fromkeys(names))[:6])
        raise InputError(
            f"{path}: its points ({shown}) do not describe a person; at least {_FEWEST_LIMB_JOINTS} must be "
            "shoulders, elbows, wrists, hips, knees or ankles, named like left_knee or LKnee"
        )


_OPENPOSE_ARMS = "nose neck rshoulder relbow rwrist lshoulder lelbow lwrist "
_OPENPOSE_REST = "rhip rknee rankle lhip lknee lankle reye leye rear lear "
_FEET = "lbigtoe lsmalltoe lheel rbigtoe rsmalltoe rheel"
_COCO = " ".join(JOINTS[:17]) + " "
_HALPE = _COCO + "head neck hip lbigtoe rbigtoe lsmalltoe rsmalltoe lheel rheel"

# JSON formats give no names, and the number of points tells the model. Faces and hands come last.
LAYOUTS = {
    17: _COCO.split(),
    18: (_OPENPOSE_ARMS + _OPENPOSE_REST).split(),
    25: (_OPENPOSE_ARMS + "midhip " + _OPENPOSE_REST + _FEET).split(),
    26: _HALPE.split(),
    133: (_COCO + _FEET).split(),
    136: _HALPE.split(),
}
