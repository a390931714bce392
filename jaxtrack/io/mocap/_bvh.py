"""Biovision hierarchy files."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._text import read_text
from jaxtrack.io.mocap._capture import MotionCapture, axis_rotation, check_size, finite_numbers, pose_skeleton

_CHANNELS = {axis + kind for axis in "xyz" for kind in ("position", "rotation")}
_MOTION = re.compile(r"^[ \t]*MOTION\s+Frames\s*:\s*(\d{1,12})\s+Frame\s+Time\s*:\s*(\S+)", re.I | re.M)


@dataclass
class _Joint:
    name: str
    parent: int
    offset: np.ndarray = field(default_factory=lambda: np.zeros(3))
    channels: list[str] = field(default_factory=list)


def _hierarchy(text: str) -> list[_Joint]:
    joints: list[_Joint] = []
    open_joints: list[int] = []
    for line in re.sub(r"([{}])", r"\n\1\n", text).split("\n"):
        keyword, *words = line.split() or [""]
        keyword = keyword.lower()
        if keyword == "root" or (open_joints and keyword in ("joint", "end")):
            parent = open_joints[-1] if open_joints else -1
            name = f"{joints[parent].name}_end" if keyword == "end" else " ".join(words)
            open_joints.append(len(joints))
            joints.append(_Joint(name, parent))
            check_size(1, len(joints))
        elif keyword in ("", "{") or not joints:
            continue
        elif not open_joints:
            raise ValueError(f"{line.strip()[:40]!r} is outside every joint")
        elif keyword == "}":
            open_joints.pop()
        elif keyword == "offset":
            joint = joints[open_joints[-1]]
            joint.offset = finite_numbers(words, 3, f"the OFFSET of {joint.name}")
        elif keyword == "channels":
            joint = joints[open_joints[-1]]
            joint.channels = [word.lower() for word in words[1:]]
            if words[:1] != [str(len(joint.channels))] or not _CHANNELS.issuperset(joint.channels):
                raise ValueError(f"the CHANNELS of {joint.name} are malformed")
        else:
            raise ValueError(f"unexpected {line.strip()[:40]!r} in the hierarchy")
    if not joints or open_joints:
        raise ValueError("a brace in the hierarchy is never closed" if joints else "it has no ROOT")
    return joints


def _parse(text: str) -> MotionCapture:
    motion = _MOTION.search(text)
    if not motion:
        raise ValueError("it has no MOTION section with 'Frames:' and 'Frame Time:'")
    joints = _hierarchy(text[: motion.start()])
    (interval,) = finite_numbers([motion[2]], 1, "Frame Time")
    if not interval > 1e-6:
        raise ValueError(f"Frame Time is {motion[2]}")
    lines = [line for line in text[motion.end() :].split("\n") if line.strip()]
    if len(lines) < int(motion[1]):
        raise ValueError(f"it promises {motion[1]} frames but ends after {len(lines)}")
    check_size(len(lines), len(joints))
    width = sum(len(joint.channels) for joint in joints)
    columns = iter(np.array([finite_numbers(s.split(), width, f"frame {i}") for i, s in enumerate(lines)]).T)

    offsets = np.array([joint.offset for joint in joints])
    shifts = np.tile(offsets, (len(lines), 1, 1))
    turns = np.tile(np.eye(3), (len(lines), len(joints), 1, 1))
    for index, joint in enumerate(joints):
        for channel, values in zip(joint.channels, columns, strict=False):
            if channel.endswith("position"):
                shifts[:, index, "xyz".index(channel[0])] = values
            else:
                turns[:, index] = turns[:, index] @ axis_rotation(channel[0], np.radians(values))
    rate = 1 / interval
    if abs(rate - round(rate)) < 1e-4 * rate:  # 120 Hz is stored as .0083333
        rate = round(rate)
    names, parents = [joint.name for joint in joints], [joint.parent for joint in joints]
    return pose_skeleton(names, parents, offsets, shifts, turns, float(rate))


def read_bvh(path: Path) -> MotionCapture:
    """The motion in the file's own units and axes."""
    text = read_text(path)
    try:
        return _parse(text)
    except ValueError as error:
        raise InputError(f"{path}: is not a usable BVH file: {error}") from error
