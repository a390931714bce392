"""Acclaim's pair of files: a skeleton (ASF) and its motion (AMC)."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._text import read_text
from jaxtrack.io.mocap._capture import (
    METRES_PER,
    MotionCapture,
    axis_rotation,
    check_size,
    finite_numbers,
    pose_skeleton,
)

_USUAL_FRAME_RATE = 120.0  # AMC stores none
_DOFS = {"tx", "ty", "tz", "rx", "ry", "rz"}


@dataclass
class _Bone:
    dofs: list[str]
    axes: np.ndarray  # the frame in which the dofs turn
    span: np.ndarray  # from pivot to tip, at rest
    children: list[str] = field(default_factory=list)


@dataclass
class _Skeleton:
    bones: dict[str, _Bone]
    origin: np.ndarray
    metres: float
    radians: float


def _lines(text: str) -> list[list[str]]:
    return [words for line in text.split("\n") if (words := line.partition("#")[0].split())]


def _bone(name: str, fields: dict[str, list[str]], radians: float) -> _Bone:
    axis = fields.get("axis", [])
    if name == "root":
        dofs, angles, order = fields.get("order", []), fields.get("orientation", ["0"] * 3), axis
        span = np.zeros(3)
    else:
        dofs, angles, order = fields.get("dof", []), axis[:3], axis[3:]
        direction = finite_numbers(fields.get("direction", []), 3, f"the direction of {name}")
        span = direction * finite_numbers(fields.get("length", []), 1, f"the length of {name}")
    dofs, letters = [dof.lower() for dof in dofs], "".join(order).lower() or "xyz"
    if sorted(letters) != list("xyz") or not _DOFS.issuperset(dofs):
        raise ValueError(f"{name} has an axis order or a degree of freedom that is not supported")
    about = dict(zip("xyz", radians * finite_numbers(angles, 3, f"the axis of {name}"), strict=True))
    axes = np.eye(3)
    for letter in letters:
        axes = axis_rotation(letter, about[letter]) @ axes
    return _Bone(dofs, axes, span)


def _skeleton(text: str) -> _Skeleton:
    sections: dict[str, list[list[str]]] = {}
    section: list[list[str]] = []
    for words in _lines(text):
        if words[0].startswith(":"):
            section = sections.setdefault(words[0].lower(), [])
        else:
            section.append(words)
    for name in (":root", ":bonedata", ":hierarchy"):
        if name not in sections:
            raise ValueError(f"it has no {name} section")
    units, root = ({w[0].lower(): w[1:] for w in sections.get(name, [])} for name in (":units", ":root"))
    (per_inch,) = finite_numbers(units.get("length", ["1"]), 1, "the unit of length")
    if not per_inch > 1e-9:
        raise ValueError("the unit of length is not positive")
    radians = 1.0 if "".join(units.get("angle", [])).lower().startswith("rad") else np.pi / 180

    bones = {"root": _bone("root", root, radians)}
    fields: dict[str, list[str]] = {}
    for keyword, *words in sections[":bonedata"]:
        fields[keyword.lower()] = words
        if keyword.lower() == "end":
            name = " ".join(fields.get("name", []))
            if not name or name in bones:
                raise ValueError(f"a bone has no name, or {name!r} is used twice")
            bones[name], fields = _bone(name, fields, radians), {}
            check_size(1, len(bones))
    placed = {"root"}
    for parent, *children in sections[":hierarchy"]:
        for child in children:
            if parent not in bones or child not in bones or child in placed:
                raise ValueError(f"the link from {parent} to {child} names an unknown or repeated bone")
            placed.add(child)
            bones[parent].children.append(child)
    origin = finite_numbers(root.get("position", ["0"] * 3), 3, "the root's position")
    return _Skeleton(bones, origin, METRES_PER["in"] / per_inch, radians)


def _motion(text: str, skeleton: _Skeleton) -> MotionCapture:
    radians, bones = skeleton.radians, skeleton.bones
    frames: list[dict[str, list[str]]] = []
    for name, *words in _lines(text):
        if name.startswith(":"):
            radians = {":degrees": np.pi / 180, ":radians": 1.0}.get(name.lower(), radians)
        elif name.isdigit() and not words:
            frames.append({})
        elif name in bones and frames:
            frames[-1][name] = words
        else:
            raise ValueError(f"{name[:40]!r} is neither a frame number nor a bone of the skeleton")
    check_size(len(frames), len(bones))

    names: list[str] = []
    parents, offsets, shifts, turns = [], [], [], []
    pending: list[tuple[str, _Bone | None, int, np.ndarray]] = [("root", bones["root"], -1, skeleton.origin)]
    while pending:
        name, bone, parent, offset = pending.pop()
        shift, turn = np.tile(offset, (len(frames), 1)), np.tile(np.eye(3), (len(frames), 1, 1))
        if bone is not None:
            values = [
                finite_numbers(frame.get(name, []), len(bone.dofs), f"{name} in frame {index}")
                for index, frame in enumerate(frames)
            ]
            for dof, column in zip(bone.dofs, np.array(values).T, strict=True):
                if dof[0] == "t":
                    shift[:, "xyz".index(dof[1])] += column
                else:
                    turn = axis_rotation(dof[1], radians * column) @ turn
            turn = bone.axes @ turn @ bone.axes.T
            pending += [(child, bones[child], len(names), bone.span) for child in reversed(bone.children)]
            if not bone.children:
                pending.append((f"{name}_end", None, len(names), bone.span))
        names.append(name)
        parents.append(parent)
        offsets.append(offset)
        shifts.append(shift)
        turns.append(turn)
    return pose_skeleton(
        names, parents, np.array(offsets), np.stack(shifts, 1), np.stack(turns, 1), _USUAL_FRAME_RATE
    )


def _skeleton_beside(path: Path) -> Path:
    found = {other.stem: other for other in path.parent.iterdir() if other.suffix.lower() == ".asf"}
    for stem in (path.stem, path.stem.rpartition("_")[0]):
        if stem in found:
            return found[stem]
    if len(found) == 1:
        return found.popitem()[1]
    raise InputError(f"{path}: no ASF skeleton beside it has a matching name; give one as `skeleton`")


def read_acclaim(path: Path, skeleton_path: Path | None) -> tuple[MotionCapture, float]:
    """The motion in the file's own units and axes, and the metres in one unit."""
    text = read_text(path)
    skeleton_path = skeleton_path or _skeleton_beside(path)
    skeleton_text = read_text(skeleton_path)
    try:
        skeleton = _skeleton(skeleton_text)
    except ValueError as error:
        raise InputError(f"{skeleton_path}: is not a usable ASF file: {error}") from error
    try:
        return _motion(text, skeleton), skeleton.metres
    except ValueError as error:
        raise InputError(f"{path}: is not a usable AMC file for {skeleton_path.name}: {error}") from error
