"""Motion capture in memory, whatever file it came from."""

from dataclasses import dataclass, replace

import numpy as np

MOST_JOINTS = 2_000
METRES_PER = {
    word: metres
    for words, metres in {
        "m metre meter": 1.0,
        "dm decimetre decimeter": 0.1,
        "cm centimetre centimeter": 0.01,
        "mm millimetre millimeter": 0.001,
        "in inch inche": 0.0254,
        "ft foot feet": 0.3048,
    }.items()
    for word in words.split()
}

# Proper rotations that take the named axis to +z.
TO_Z_UP = {
    "x": np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]]),
    "y": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]),
    "z": np.eye(3),
    "-x": np.array([[0.0, 0, 1], [0, 1, 0], [-1, 0, 0]]),
    "-y": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "-z": np.diag([1.0, -1, -1]),
}


@dataclass(frozen=True, repr=False)
class MotionCapture:
    """Named points over time, in metres, with z up.

    A skeleton's point is the pivot of the segment of the same name, so `lfemur` is the left hip. The
    tip of a last segment is a further point, `NAME_end`. Marker files have no skeleton, and their
    last three attributes are None.

    Attributes:
        names: one for each point.
        positions: (frames, points, 3) in the world; NaN where a marker was not seen.
        frame_rate: frames per second.
        rotations: (frames, points, 3, 3), each segment's turn in the world away from the rest pose.
        parents: each point's parent, which comes before it; -1 for a root.
        rest: (points, 3), the positions when every rotation is the identity.
    """

    names: tuple[str, ...]
    positions: np.ndarray
    frame_rate: float
    rotations: np.ndarray | None = None
    parents: tuple[int, ...] | None = None
    rest: np.ndarray | None = None

    def __repr__(self) -> str:
        kind = "markers" if self.parents is None else "joints"
        return (
            f"MotionCapture({len(self.positions)} frames at {self.frame_rate:g} Hz, {len(self.names)} {kind})"
        )


def metres_per(unit: str) -> float | None:
    """The length of a unit such as "mm" or "Meters", if it is known."""
    word = unit.strip().lower()
    return METRES_PER.get(word.removesuffix("s") if len(word) > 3 else word)


def with_gaps(positions: np.ndarray) -> np.ndarray:
    """(frames, markers, 3) with NaN for the other marks of a gap: zeros, 9999999, or a part missing."""
    zero = (positions == 0).all(-1)
    # A marker that passes through the origin is near it in the frames on either side.
    sizes = np.linalg.norm(np.nan_to_num(positions), axis=-1)
    beside = np.pad(sizes, ((1, 1), (0, 0)))
    steps = np.linalg.norm(np.nan_to_num(np.diff(positions, axis=0)), axis=-1)[~(zero[1:] | zero[:-1])]
    reach = np.maximum(beside[:-2], beside[2:])
    passing = (reach > 0) & (reach <= 2 * steps.max(initial=0))
    gap = (zero & ~passing) | ~np.isfinite(positions).all(-1) | (np.abs(positions) >= 999_999).all(-1)
    return np.where(gap[..., None], np.nan, positions)


def transformed(capture: MotionCapture, scale: float, turn: np.ndarray) -> MotionCapture:
    """The same motion in other units and axes."""
    return replace(
        capture,
        positions=scale * capture.positions @ turn.T,
        rotations=None if capture.rotations is None else turn @ capture.rotations @ turn.T,
        rest=None if capture.rest is None else scale * capture.rest @ turn.T,
    )


def axis_rotation(axis: str, radians: np.ndarray | float) -> np.ndarray:
    """Matrices that turn about "x", "y" or "z"."""
    k = "xyz".index(axis)
    i, j = (k + 1) % 3, (k + 2) % 3
    matrices = np.zeros((*np.shape(radians), 3, 3))
    matrices[..., k, k] = 1
    matrices[..., i, i] = matrices[..., j, j] = np.cos(radians)
    matrices[..., j, i] = np.sin(radians)
    matrices[..., i, j] = -matrices[..., j, i]
    return matrices


def pose_skeleton(
    names: list[str],
    parents: list[int],
    offsets: np.ndarray,
    shifts: np.ndarray,
    turns: np.ndarray,
    frame_rate: float,
) -> MotionCapture:
    """Forward kinematics from rest `offsets`, and every frame's `shifts` and `turns` within each parent."""
    rest, positions, rotations = offsets.copy(), shifts.copy(), turns.copy()
    for joint, parent in enumerate(parents):
        if parent >= 0:
            rest[joint] += rest[parent]
            lever = np.einsum("tij,tj->ti", rotations[:, parent], shifts[:, joint])
            positions[:, joint] = positions[:, parent] + lever
            rotations[:, joint] = rotations[:, parent] @ turns[:, joint]
    return MotionCapture(tuple(names), positions, frame_rate, rotations, tuple(parents), rest)


def finite_numbers(words: list[str], count: int, what: str) -> np.ndarray:
    """Exactly `count` numbers, or a ValueError that names `what`."""
    if len(words) != count:
        raise ValueError(f"{what} has {len(words)} values, not {count}")
    try:
        values = np.array([word.replace(",", ".") for word in words], dtype=float)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    if not (np.abs(values) < 1e12).all():
        raise ValueError(f"{what} has a value that is not finite")
    return values


def check_size(frames: int, points: int) -> None:
    """Refuse, with a ValueError, motion that is empty or would not fit in memory."""
    if not frames:
        raise ValueError("it has no frames")
    if points > MOST_JOINTS:
        raise ValueError(f"it has {points} points, and the limit is {MOST_JOINTS}")
    if frames * points > 50_000_000:
        raise ValueError(f"it has {frames} frames of {points} points, and the limit is 50 million positions")
