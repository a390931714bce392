"""A kinematic tree as data: segments, their degrees of freedom, named points and solid parts."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxtrack._errors import InputError

Offset = tuple[tuple[str, float, float, float], ...]
"""A position in a segment's frame: the sum of dimension × (x, y, z) over the terms."""

ROOT_POSITION = ("root_x", "root_y", "root_z")


@dataclass(frozen=True)
class Dof:
    """One angle of a joint.

    Angles about x and y together form the joint's swing (a rotation vector); the angle about z
    is a twist that follows it. Unlike Euler angles, this is singular only at a swing of 180°.

    Attributes:
        axis: "x", "y" or "z", with a leading "-" to reverse the sense.
        limits: radians; infinite for an angle that wraps round.
    """

    name: str
    axis: str
    limits: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True)
class Segment:
    """A rigid frame that turns about `offset` in its parent's frame. The root has no parent."""

    name: str
    parent: str | None
    offset: Offset = ()
    dofs: tuple[Dof, ...] = ()


@dataclass(frozen=True)
class Point:
    """A named point fixed to a segment."""

    name: str
    segment: str
    offset: Offset = ()


@dataclass(frozen=True)
class Part:
    """A tapered solid with rounded ends, fixed to a segment; a sphere if its ends coincide.

    Attributes:
        radii: names of the dimensions that give its half-width at the start and at the end.
        depth: the dimension that gives its half-depth at the start, if the section is elliptical.
        cap: how far each end bulges, as a share of the half-width there.
        axis: the segment's axis ("x" or "z") that the part runs along, or nearly so.
    """

    name: str
    segment: str
    start: Offset
    end: Offset
    radii: tuple[str, str]
    depth: str | None = None
    cap: float = 1.0
    axis: str = "z"


@dataclass(frozen=True)
class Skeleton:
    """Everything about a body but its size and pose. Parents come before their children.

    A pose is the root's position in metres followed by the segments' angles in radians.
    """

    dimensions: tuple[str, ...]
    segments: tuple[Segment, ...]
    points: tuple[Point, ...]
    parts: tuple[Part, ...]

    def __post_init__(self) -> None:
        seen: set[str] = set()
        for segment in self.segments:
            if (segment.parent not in seen) if seen else (segment.parent is not None):
                raise InputError(f"segment {segment.name!r} must come after its parent {segment.parent!r}")
            seen.add(segment.name)
            axes = [dof.axis.removeprefix("-") for dof in segment.dofs]
            if not set(axes) <= set("xyz") or len(set(axes)) < len(axes):
                raise InputError(f"segment {segment.name!r} may turn once about each of x, y and z")
        for item in self.points + self.parts:
            if item.segment not in seen:
                raise InputError(f"{item.name!r} is fixed to the unknown segment {item.segment!r}")
        used = {term[0] for _, offset in self.vectors for term in offset}
        used |= {name for part in self.parts for name in (*part.radii, part.depth) if name}
        if unknown := sorted(used - set(self.dimensions)):
            raise InputError(f"the skeleton uses dimensions it does not list: {', '.join(unknown)}")

    @cached_property
    def dofs(self) -> tuple[str, ...]:
        """Names of a pose's entries."""
        return ROOT_POSITION + tuple(dof.name for segment in self.segments for dof in segment.dofs)

    @cached_property
    def limits(self) -> np.ndarray:
        """Lower and upper limit of each entry of a pose, with shape (2, dofs)."""
        angles = [dof.limits for segment in self.segments for dof in segment.dofs]
        return np.array([(-math.inf, math.inf)] * 3 + angles, np.float32).T

    @cached_property
    def vectors(self) -> tuple[tuple[str, Offset], ...]:
        """Every offset with the segment it lies in: segments, points, parts' starts, parts' ends."""
        return (
            *((segment.parent or segment.name, segment.offset) for segment in self.segments),
            *((point.segment, point.offset) for point in self.points),
            *((part.segment, part.start) for part in self.parts),
            *((part.segment, part.end) for part in self.parts),
        )
