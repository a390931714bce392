"""A body's segments and points through a clip, for the writers of skeletons."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxtrack.body import JOINTS, Body, Point
from jaxtrack.io.mocap._capture import MotionCapture


@dataclass(frozen=True)
class Posed:
    """Each segment's rotation into the world and its origin there, at each of `times` in seconds."""

    body: Body
    times: np.ndarray
    rotations: Float[np.ndarray, "frames segments 3 3"]
    origins: Float[np.ndarray, "frames segments 3"]

    @classmethod
    def of(cls, body: Body, poses: np.ndarray, times: np.ndarray) -> "Posed":
        """By forward kinematics."""
        rotations, origins = jax.device_get(jax.jit(jax.vmap(body.frames))(poses.astype(np.float32)))
        return cls(body, times, rotations.astype(float), origins.astype(float))

    def index(self, segment: str) -> int:
        """A segment's place along the second axis."""
        return [own.name for own in self.body.skeleton.segments].index(segment)

    def size(self, dimension: str) -> float:
        """One of the body's dimensions, in metres."""
        return float(np.asarray(self.body.dimensions)[self.body.dimension_names.index(dimension)])

    def offset(self, terms: tuple) -> np.ndarray:
        """An offset of the skeleton, in metres."""
        return sum((self.size(name) * np.array(xyz) for name, *xyz in terms), np.zeros(3))

    def turn(self, segment: str, parent: str | None) -> Float[np.ndarray, "frames 3 3"]:
        """A segment's rotation within another, or within the world."""
        own = self.rotations[:, self.index(segment)]
        return own if parent is None else self.rotations[:, self.index(parent)].swapaxes(1, 2) @ own

    def positions(self, point: Point) -> Float[np.ndarray, "frames 3"]:
        """Where a point is in the world."""
        index = self.index(point.segment)
        return self.origins[:, index] + self.rotations[:, index] @ self.offset(point.offset)


def pose2sim_name(joint: str) -> str:
    """`LBigToe` for `left_big_toe`."""
    side, _, part = joint.partition("_")
    return side[0].upper() + part.title().replace("_", "") if part else side.title()


def further_points(body: Body) -> list[Point]:
    """The markers of Pose2Sim's models that are not our joints, and one that fixes the pelvis's tilt."""
    waist = next(segment.offset for segment in body.skeleton.segments if segment.name == "thorax")
    points = {point.name: point for point in body.skeleton.points}
    toes = [(side, points[f"{side}_big_toe"], y) for side, y in (("left", 1), ("right", -1))]
    return [
        Point("hip", "pelvis"),
        Point("waist", "pelvis", waist),
        Point("neck", "head", (("neck", 0.0, 0.0, 0.3),)),
        Point("head", "head", (("neck", 0.0, 0.0, 1.0), ("head_radius", 0.0, 0.0, 1.0))),
        *(
            Point(f"{side}_small_toe", toe.segment, (*toe.offset, ("foot", -0.1, 0.2 * y, 0.0)))
            for side, toe, y in toes
        ),
    ]


def pose2sim_markers(posed: Posed, joints: np.ndarray, frame_rate: float) -> MotionCapture:
    """`joints` and `further_points`, under the names that Pose2Sim's marker sets know."""
    further = further_points(posed.body)
    names = tuple(map(pose2sim_name, (*JOINTS, *(point.name for point in further))))
    positions = np.concatenate([joints, np.stack([posed.positions(point) for point in further], 1)], 1)
    return MotionCapture(names, positions, frame_rate)
