"""Other tools' names for the tracker's joints."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS

_LIMB_PARTS = ("shoulder", "elbow", "wrist", "hip", "knee", "ankle")
_FEWEST_LIMB_JOINTS = 3
LIMB_JOINTS = [index for index, name in enumerate(JOINTS) if name.endswith(_LIMB_PARTS)]
SHOULDERS = [JOINTS.index("left_shoulder"), JOINTS.index("right_shoulder")]
_WORDS = {
    "big_toe": ("bigtoe", "toe", "toes", "footindex"),
    "shoulder": ("shoulder", "sho", "shldr"),
    "elbow": ("elbow", "elb"),
    "wrist": ("wrist", "wri"),
    "knee": ("knee", "kne"),
    "ankle": ("ankle", "ank"),
}
# DeepLabCut's own human model numbers the sides, in the order of the MPII data set.
_NUMBERED_SIDES = {"1": "right", "2": "left"}
_FRONT_AND_BACK = ("big_toe heel", "big_toe ankle", "nose ear", "nose shoulder", "knee hip ankle")


def _spellings() -> dict[str, int]:
    spellings = {"nose": JOINTS.index("nose")}
    for index, name in enumerate(JOINTS):
        side, _, part = name.partition("_")
        for word in _WORDS.get(part, (part,)) if part else ():
            for mark in (side, side[0]):
                spellings[mark + word] = spellings[word + mark] = index
    return spellings


_SPELLINGS = _spellings()


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower()).removeprefix("poselandmark").removeprefix("pose")


def joint_index(name: str) -> int | None:
    """The place in `JOINTS` of `left_knee`, `LKnee`, `Knee L` and the like."""
    return _SPELLINGS.get(_plain(name))


def is_person(joints: Sequence[int | None]) -> bool:
    """Whether these joints are enough to place a body by."""
    return len({*joints} & {*LIMB_JOINTS}) >= _FEWEST_LIMB_JOINTS or {*SHOULDERS} <= {*joints}


def not_a_person(path: Path, names: Sequence[str]) -> InputError:
    """The error for points that do not belong to a human body."""
    shown = ", ".join(name[:30] for name in list(dict.fromkeys(names))[:6])
    return InputError(
        f"{path}: its points ({shown}) do not describe a person; both shoulders or {_FEWEST_LIMB_JOINTS} of "
        "the shoulders, elbows, wrists, hips, knees and ankles must be named like left_knee or LKnee, or be "
        "given such names with --names THEIRS=OURS"
    )


def renamed(names: Sequence[str], renaming: Mapping[str, str] | None) -> list[str]:
    """The names after the user's map, in which "none" leaves a point out."""
    for theirs, ours in (renaming or {}).items():
        if joint_index(ours) is None and ours.lower() != "none":
            raise InputError(f"--names {theirs}={ours}: the joints are {', '.join(JOINTS)}, or none")
    plain = {_plain(theirs): ours for theirs, ours in (renaming or {}).items()}
    claimed = {joint_index(plain[_plain(name)]) for name in names if _plain(name) in plain} - {None}
    return [plain.get(_plain(name), "none" if joint_index(name) in claimed else name) for name in names]


def _near_side(names: Sequence[str], points: np.ndarray) -> str | None:
    """The side that someone seen side on turns to the camera: their right, if they face the image's right."""
    across = {
        JOINTS[index].removeprefix("left_"): np.where(points[:, column, 2] > 0, points[:, column, 0], np.nan)
        for column, name in enumerate(names)
        if (index := joint_index(name) if _plain(name) == "nose" else joint_index(f"left{name}")) is not None
    }
    for front, *back in map(str.split, _FRONT_AND_BACK):
        if {front, *back} <= across.keys():
            ahead = across[front] - np.mean([across[name] for name in back], axis=0)
            if len(ahead := ahead[np.isfinite(ahead)]) and np.median(ahead):
                return "right" if np.median(ahead) > 0 else "left"
    return None


def with_sides(path: Path, names: Sequence[str], points: np.ndarray, notes: list[str]) -> list[str]:
    """Sides for names that number them or have none. `points` is (people, names, 3)."""
    if is_person([joint_index(name) for name in names]):
        return list(names)
    numbered = [_NUMBERED_SIDES[n[-1]] + n[:-1] if n[-1:] in _NUMBERED_SIDES else n for n in names]
    if is_person([joint_index(name) for name in numbered]):
        notes.append(f"In {path}, 1 is taken for the right side and 2 for the left, as in MPII (--names).")
        return numbered
    seen = _near_side(names, points)
    side = seen or "left"
    sided = [f"{side}_{name}" if joint_index(f"{side}_{name}") is not None else name for name in names]
    if is_person([joint_index(name) for name in sided]):
        reason = ", which faces the camera" if seen else ""
        notes.append(f"{path} names no side, so its joints are taken for the {side}{reason} (--names).")
    return sided
