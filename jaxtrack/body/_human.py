"""The default skeleton: x forward, y left, z up, and all angles zero when standing at attention."""

import math
from typing import Any

import numpy as np

from jaxtrack.body._joints import JOINTS
from jaxtrack.body._skeleton import Dof, Offset, Part, Point, Segment, Skeleton

# Shares of stature. Limb lengths are close to Winter's (2009); the radii are round figures.
PROPORTIONS = {
    "hip_width": 0.110,
    "torso": 0.305,
    "shoulder_width": 0.210,
    "neck": 0.115,
    "upper_arm": 0.175,
    "forearm": 0.146,
    "hand": 0.075,
    "thigh": 0.245,
    "shank": 0.246,
    "ankle_height": 0.048,
    "foot": 0.145,
    "head_radius": 0.057,
    "neck_radius": 0.031,
    "chest_radius": 0.090,
    "chest_depth": 0.064,
    "waist_radius": 0.082,
    "pelvis_radius": 0.096,
    "pelvis_depth": 0.068,
    "upper_arm_radius": 0.030,
    "elbow_radius": 0.024,
    "wrist_radius": 0.018,
    "thigh_radius": 0.052,
    "knee_radius": 0.034,
    "ankle_radius": 0.023,
    "foot_radius": 0.023,
}

# How a child of 0.88 m differs, as shares of those. The legs follow the ratio of sitting height to stature in
# Fredriks et al. (2005); the head's and the arms' are round figures, and the trunk makes up the stature.
_TODDLER = {"thigh": -0.153, "shank": -0.153, "torso": 0.07, "neck": 0.2, "head_radius": 0.68}
_TODDLER |= {"upper_arm": -0.08, "forearm": -0.08}
GROWN = 1.5  # metres, from which the proportions are an adult's


def dimensions_at(height: Any) -> Any:
    """The usual dimensions at a stature in metres, in NumPy or JAX as that is."""
    youth = ((GROWN - height) / (GROWN - 0.88)).clip(0, 1.3) ** 1.5
    adult, change = np.array([[share, _TODDLER.get(name, 0)] for name, share in PROPORTIONS.items()], "f").T
    return height * adult * (1 + youth * change)


_WAIST = 0.3  # the spine bends this far from the hips to the shoulders


def _dof(name: str, axis: str, low: float, high: float) -> Dof:
    return Dof(name, axis, (math.radians(low), math.radians(high)))


def _up(dimension: str, share: float = 1.0) -> Offset:
    return ((dimension, 0.0, 0.0, share),)


def _limb_segments(side: str, y: float) -> tuple[Segment, ...]:
    outward, inward = ("x", "-z") if y > 0 else ("-x", "z")

    def ball(joint: str, *limits: tuple[float, float]) -> tuple[Dof, ...]:
        angles = zip(("flexion", "abduction", "rotation"), ("-y", outward, inward), limits, strict=True)
        return tuple(_dof(f"{side}_{joint}_{angle}", axis, *span) for angle, axis, span in angles)

    def segment(name: str, parent: str, offset: Offset, *dofs: Dof) -> Segment:
        parent = parent if parent in ("thorax", "pelvis") else f"{side}_{parent}"
        return Segment(f"{side}_{name}", parent, offset, dofs)

    shoulder = ball("shoulder", (-80, 180), (-60, 180), (-130, 110))
    hip = ball("hip", (-45, 135), (-35, 80), (-70, 55))
    return (
        segment("clavicle", "thorax", _up("torso", 1 - _WAIST), _dof(f"{side}_shrug", outward, -25, 45)),
        segment("upper_arm", "clavicle", (("shoulder_width", 0.0, y / 2, 0.0),), *shoulder),
        segment("forearm", "upper_arm", _up("upper_arm", -1), _dof(f"{side}_elbow_flexion", "-y", -10, 155)),
        segment("thigh", "pelvis", (("hip_width", 0.0, y / 2, 0.0),), *hip),
        segment("shank", "thigh", _up("thigh", -1), _dof(f"{side}_knee_flexion", "y", -10, 160)),
        segment("foot", "shank", _up("shank", -1), _dof(f"{side}_ankle_flexion", "-y", -65, 45)),
    )


def _limb_points(side: str, y: float) -> tuple[Point, ...]:
    def face(name: str, *position: float) -> Point:
        x, across, z = position
        return Point(f"{side}_{name}", "head", (*_up("neck"), ("head_radius", x, y * across, z)))

    def point(name: str, segment: str, offset: Offset = ()) -> Point:
        return Point(f"{side}_{name}", f"{side}_{segment}", offset)

    sole = _up("ankle_height", -0.7)
    return (
        face("eye", 0.8, 0.33, 0.15),
        face("ear", -0.05, 0.78, 0.0),
        point("shoulder", "upper_arm"),
        point("elbow", "forearm"),
        point("wrist", "forearm", _up("forearm", -1)),
        point("hip", "thigh"),
        point("knee", "shank"),
        point("ankle", "foot"),
        point("heel", "foot", (*sole, ("foot", -0.2, 0.0, 0.0))),
        point("big_toe", "foot", (*sole, ("foot", 0.68, 0.0, 0.0))),
    )


def _limb_parts(side: str) -> tuple[Part, ...]:
    def part(name: str, segment: str, start: Offset, end: Offset, *radii: str, axis: str = "z") -> Part:
        near, far = (f"{radius}_radius" for radius in radii)
        return Part(f"{side}_{name}", f"{side}_{segment}", start, end, (near, far), axis=axis)

    wrist = _up("forearm", -1)
    heel = (*_up("ankle_height", -0.45), ("foot", -0.08, 0.0, 0.0))
    toe = (*_up("ankle_height", -0.62), ("foot", 0.62, 0.0, 0.0))
    return (
        part("upper_arm", "upper_arm", _up("upper_arm", -0.1), _up("upper_arm", -1), "upper_arm", "elbow"),
        part("forearm", "forearm", (), wrist, "elbow", "wrist"),
        part("hand", "forearm", wrist, wrist + _up("hand", -1), "wrist", "wrist"),
        part("thigh", "thigh", _up("thigh", -0.08), _up("thigh", -1), "thigh", "knee"),
        part("shank", "shank", (), _up("shank", -1), "knee", "ankle"),
        part("foot", "foot", heel, toe, "foot", "wrist", axis="x"),
    )


def _skeleton() -> Skeleton:
    def bend(joint: str, low: float, high: float, sideways: float, twist: float) -> tuple[Dof, ...]:
        return (
            _dof(f"{joint}_flexion", "y", low, high),
            _dof(f"{joint}_bend", "x", -sideways, sideways),
            _dof(f"{joint}_twist", "z", -twist, twist),
        )

    segments = (
        Segment("root", None, (), (Dof("heading", "z"),)),
        Segment("pelvis", "root", (), (Dof("pelvis_pitch", "y"), Dof("pelvis_roll", "x"))),
        Segment("thorax", "pelvis", _up("torso", _WAIST), bend("spine", -40, 80, 50, 60)),
        Segment("head", "thorax", _up("torso", 1 - _WAIST), bend("neck", -55, 65, 45, 80)),
        *_limb_segments("left", 1),
        *_limb_segments("right", -1),
    )
    nose = Point("nose", "head", (*_up("neck"), ("head_radius", 1.02, 0.0, -0.2)))
    points = {point.name: point for point in (nose, *_limb_points("left", 1), *_limb_points("right", -1))}
    chest = _up("torso", 0.88 - _WAIST)
    parts = (
        Part(
            "pelvis",
            "pelvis",
            (),
            _up("torso", _WAIST),
            ("pelvis_radius", "waist_radius"),
            "pelvis_depth",
            0.5,
        ),
        Part("chest", "thorax", chest, (), ("chest_radius", "waist_radius"), "chest_depth", 0.55),
        Part("neck", "head", (), _up("neck", 0.6), ("neck_radius", "neck_radius")),
        Part("head", "head", _up("neck"), _up("neck"), ("head_radius", "head_radius")),
        *_limb_parts("left"),
        *_limb_parts("right"),
    )
    return Skeleton(tuple(PROPORTIONS), segments, tuple(points[name] for name in JOINTS), parts)


HUMAN = _skeleton()


def _named(*words: str) -> tuple[str, ...]:
    return tuple(name for name in HUMAN.dofs if any(word in name for word in words))


HYPEREXTENSION = np.radians(
    20 * np.isin(HUMAN.dofs, _named("knee")) + 10 * np.isin(HUMAN.dofs, _named("elbow")), dtype=np.float32
)
"""How far below its limit each angle goes in a few people. A filter that allowed it would flip limbs."""

DOF_SUBSETS = {
    "all": HUMAN.dofs,
    "full-body": tuple(name for name in HUMAN.dofs if name not in _named("shrug", "ankle")),
    "lower-body": _named("root", "heading", "pelvis", "hip", "knee"),
    "upper-body": _named("root", "heading", "pelvis", "spine", "neck", "shrug", "shoulder", "elbow"),
    "left-arm": _named("left_shoulder", "left_elbow"),
    "right-arm": _named("right_shoulder", "right_elbow"),
}
"""Named sets of degrees of freedom: all 32, the papers' 28, 14 and 4, and the upper body's 22."""

TWINS = np.array([0, *(index + 1 if index % 2 else index - 1 for index in range(1, len(JOINTS)))])
"""For each of `JOINTS`, the row of its twin on the other side."""
