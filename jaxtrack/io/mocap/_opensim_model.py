"""A body as an OpenSim 4 model, and its poses as that model's coordinates.

Names and signs are those of Rajagopal et al. (2016): x points forward, y up and z to the right, and knee
flexion is positive. The model has no muscles.
"""

import warnings
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.body import Part
from jaxtrack.io.mocap._capture import TO_Z_UP
from jaxtrack.io.mocap._posed import Posed, further_points, pose2sim_name

TO_OPENSIM = TO_Z_UP["y"].T
TRANSLATIONS = ("pelvis_tx", "pelvis_ty", "pelvis_tz")
_BODY_MASS_INDEX = 22.5  # kg/m²; the mass is not measured


@dataclass(frozen=True)
class Link:
    """One of our segments as an OpenSim body, with the joint to its parent.

    Attributes:
        mass: a share of the whole, after Winter (2009).
        axes: the joint's rotations in order, such as "-z"; each turns with those before it.
    """

    segment: str
    body: str
    mass: float
    joint: str
    axes: tuple[str, ...]
    coordinates: tuple[str, ...]


def _limb_links(side: str) -> list[Link]:
    end, ball = side[0], ("z", "x", "y") if side == "right" else ("z", "-x", "-y")
    raising = ("-x",) if side == "right" else ("x",)
    rows = (
        ("thigh", "femur", 0.1, "hip", ball, "hip_flexion hip_adduction hip_rotation"),
        ("shank", "tibia", 0.0465, "knee", ("-z",), "knee_angle"),
        ("foot", "calcn", 0.0145, "ankle", ("z",), "ankle_angle"),
        ("clavicle", "clavicle", 0.005, "sternoclavicular", raising, "clavicle_elevation"),
        ("upper_arm", "humerus", 0.028, "acromial", ball, "arm_flex arm_add arm_rot"),
        ("forearm", "ulna", 0.022, "elbow", ("z",), "elbow_flex"),
    )
    return [
        Link(
            f"{side}_{segment}",
            f"{body}_{end}",
            mass,
            f"{joint}_{end}",
            axes,
            tuple(f"{n}_{end}" for n in names.split()),
        )
        for segment, body, mass, joint, axes, names in rows
    ]


# The pelvis turns first, then lists, then tilts (Baker, 2001), so that tilt is the same whichever way one
# faces.
LINKS = (
    Link(
        "pelvis",
        "pelvis",
        0.142,
        "ground_pelvis",
        ("y", "x", "z"),
        ("pelvis_rotation", "pelvis_list", "pelvis_tilt"),
    ),
    Link(
        "thorax",
        "torso",
        0.345,
        "back",
        ("z", "x", "y"),
        ("lumbar_extension", "lumbar_bending", "lumbar_rotation"),
    ),
    Link("head", "head", 0.081, "neck", ("z", "x", "y"), ("neck_extension", "neck_bending", "neck_rotation")),
    *_limb_links("right"),
    *_limb_links("left"),
)
BODIES = {link.segment: link.body for link in LINKS}


def add(parent: Element, tag: str, name: str | None = None, /, **properties: Any) -> Element:
    """A child element, with an element inside it for each property."""
    element = SubElement(parent, tag, {} if name is None else {"name": name})
    for key, value in properties.items():
        numbers = () if isinstance(value, str) else np.atleast_1d(value)
        SubElement(element, key).text = " ".join(f"{number + 0.0:.9g}" for number in numbers) or value
    return element


def document() -> Element:
    """The root of any OpenSim 4 file."""
    return Element("OpenSimDocument", Version="40000")


def _direction(axis: str) -> np.ndarray:
    return np.eye(3)["xyz".index(axis[-1])] * (-1 if axis[0] == "-" else 1)


def _parent(posed: Posed, link: Link) -> str | None:
    parent = posed.body.skeleton.segments[posed.index(link.segment)].parent
    return parent if parent in BODIES else None


def _continuous(angles: np.ndarray) -> np.ndarray:
    """Of the two sets of Euler angles for each rotation, the one that follows on from the frame before."""
    chosen, previous = np.empty_like(angles), np.zeros(3)
    for index, pair in enumerate(np.stack([angles, angles * [1, -1, 1] + np.pi], 1)):
        steps = (pair - previous + np.pi) % (2 * np.pi) - np.pi
        previous = chosen[index] = previous + steps[np.abs(steps).sum(1).argmin() if index else 0]
    return chosen


def coordinates(posed: Posed) -> dict[str, np.ndarray]:
    """Each coordinate in every frame, in radians or metres."""
    values = dict(zip(TRANSLATIONS, TO_OPENSIM @ posed.origins[:, posed.index("pelvis")].T, strict=True))
    for link in LINKS:
        turns = scipy.spatial.transform.Rotation.from_matrix(
            TO_OPENSIM @ posed.turn(link.segment, _parent(posed, link)) @ TO_OPENSIM.T
        )
        if len(link.axes) == 1:
            angles = turns.as_rotvec() @ _direction(link.axes[0])[:, None]
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Gimbal lock")  # the angles still give the right rotation
                angles = _continuous(turns.as_euler("".join(axis[-1] for axis in link.axes).upper()))
            angles *= [_direction(axis).sum() for axis in link.axes]
        values |= dict(zip(link.coordinates, angles.T, strict=True))
    return values


def _ellipsoid(posed: Posed, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """The centre and radii of one that stands for the part."""
    start, end = posed.offset(part.start), posed.offset(part.end)
    width = np.mean([posed.size(name) for name in part.radii])
    depth = width * posed.size(part.depth) / posed.size(part.radii[0]) if part.depth else width
    length = np.linalg.norm(end - start) / 2 + width * (0.5 if (end != start).any() else 1)
    radii = [depth, width, length] if part.axis == "z" else [length, width, depth]
    return TO_OPENSIM @ (start + end) / 2, np.abs(TO_OPENSIM @ radii)


def _add_body(bodies: Element, posed: Posed, link: Link, total_mass: float) -> None:
    shapes = {p.name: _ellipsoid(posed, p) for p in posed.body.skeleton.parts if p.segment == link.segment}
    centres, radii = np.array(list(shapes.values()) or [(np.zeros(3), np.full(3, 0.02))]).swapaxes(0, 1)
    masses = link.mass * total_mass * radii.prod(1) / radii.prod(1).sum()
    centre = masses @ centres / masses.sum()
    spread = masses @ (radii**2 / 5 + (centres - centre) ** 2)
    body = add(
        bodies,
        "Body",
        link.body,
        mass=masses.sum(),
        mass_center=centre,
        inertia=[*(spread.sum() - spread), 0, 0, 0],
    )
    components = add(body, "components")
    for name, (middle, sizes) in shapes.items():
        frame = add(
            components, "PhysicalOffsetFrame", f"{name}_frame", socket_parent="..", translation=middle
        )
        shape = add(
            add(frame, "attached_geometry"), "Ellipsoid", f"{name}_shape", socket_frame="..", radii=sizes
        )
        colour = {"left": (1, 0.63, 0.19), "right": (0.25, 0.72, 1)}.get(name.split("_")[0], (0.9, 0.9, 0.9))
        add(shape, "Appearance", color=colour)


def _add_joint(joints: Element, posed: Posed, link: Link, values: dict[str, np.ndarray]) -> None:
    parent, segment = _parent(posed, link), posed.body.skeleton.segments[posed.index(link.segment)]
    above = BODIES.get(parent or "", "ground")
    joint = add(
        joints,
        "CustomJoint",
        link.joint,
        socket_parent_frame=f"{above}_offset",
        socket_child_frame=f"{link.body}_offset",
    )
    moving = TRANSLATIONS if parent is None else ()
    listed = add(joint, "coordinates")
    for name in (*link.coordinates, *moving):
        reach = max(np.pi, np.ceil(np.abs(values[name]).max()))
        # Inverse kinematics descends from the defaults. From a pose that faces away, it flips the limbs.
        first = values[name][0]
        add(listed, "Coordinate", name, default_value=first, range=(-reach, reach), clamped="false")
    frames, place = add(joint, "frames"), TO_OPENSIM @ posed.offset(segment.offset)
    add(
        frames,
        "PhysicalOffsetFrame",
        f"{above}_offset",
        socket_parent=f"/bodyset/{above}" if parent else "/ground",
        translation=place,
    )
    add(frames, "PhysicalOffsetFrame", f"{link.body}_offset", socket_parent=f"/bodyset/{link.body}")
    transform = add(joint, "SpatialTransform")
    unused = [axis for axis in "xyz" if axis not in "".join(link.axes)]
    for kind, axes, names in (
        ("rotation", (*link.axes, *unused), link.coordinates),
        ("translation", "xyz", moving),
    ):
        for index, axis in enumerate(axes):
            name = names[index] if index < len(names) else ""
            own = add(
                transform, "TransformAxis", f"{kind}{index + 1}", coordinates=name, axis=_direction(axis)
            )
            if name:
                add(own, "LinearFunction", "function", coefficients=(1, 0))
            else:
                add(own, "Constant", "function", value=0)


def add_markers(parent: Element, posed: Posed) -> None:
    """The marker set."""
    markers = add(add(parent, "MarkerSet", "markerset"), "objects")
    for point in (*posed.body.skeleton.points, *further_points(posed.body)):
        frame, place = f"/bodyset/{BODIES[point.segment]}", TO_OPENSIM @ posed.offset(point.offset)
        add(
            markers,
            "Marker",
            pose2sim_name(point.name),
            socket_parent_frame=frame,
            location=place,
            fixed="true",
        )


def assumed_mass(posed: Posed) -> float:
    """Kilograms, for someone of this height and a usual build."""
    return round(_BODY_MASS_INDEX * float(posed.body.stature) ** 2, 1)


def model(posed: Posed, values: dict[str, np.ndarray]) -> Element:
    """The model's document; each coordinate starts at the first of its `values`, and can reach them all."""
    root = document()
    credit = "Written by jaxtrack. Lengths were fitted to the person; masses are assumed from their height."
    top = add(
        root,
        "Model",
        "jaxtrack",
        credits=credit,
        length_units="meters",
        force_units="N",
        gravity=(0, -9.80665, 0),
    )
    add(top, "Ground", "ground")
    bodies, joints = (add(add(top, kind, kind.lower()), "objects") for kind in ("BodySet", "JointSet"))
    for link in LINKS:
        _add_body(bodies, posed, link, assumed_mass(posed))
        _add_joint(joints, posed, link, values)
    add_markers(top, posed)
    return root
