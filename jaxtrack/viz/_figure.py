"""The stick figure and its colours, shared by every picture."""

from jaxtrack.body import JOINTS

LEFT, RIGHT, MIDDLE, LOST, UNSEEN = "#ffa030", "#40b8ff", "#f0f0f0", "#ff3040", "#909090"
BLANK = "#202226"  # the ground where there is no image
BAND = 1.645  # standard deviations either side that hold 90% of a normal


def side_colour(name: str, middle: str = MIDDLE) -> str:
    """The colour of a joint, part or angle with this name."""
    return LEFT if name.startswith("left") else RIGHT if name.startswith("right") else middle


def _chain(side: str, *parts: str) -> tuple[str, list[int]]:
    return side, [JOINTS.index(f"{side}_{part}") for part in parts]


_TRUNK = ("left_shoulder", "right_shoulder", "right_hip", "left_hip", "left_shoulder")
CHAINS = (
    ("trunk", [JOINTS.index(name) for name in _TRUNK]),
    ("head", [JOINTS.index(name) for name in ("left_ear", "nose", "right_ear", "left_ear")]),
    *(_chain(side, "shoulder", "elbow", "wrist") for side in ("left", "right")),
    *(_chain(side, "hip", "knee", "ankle", "heel", "big_toe", "ankle") for side in ("left", "right")),
)
"""Named lines through `JOINTS`."""
