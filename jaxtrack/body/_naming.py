"""Our joints under the names that motion capture skeletons give them."""

import re
from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtrack._errors import InputError
from jaxtrack.body._joints import JOINTS

# A skeleton's point is the pivot of the segment it is named after. Earlier names win: where a
# skeleton has both, its "arm" starts at our shoulder, and its "shoulder" is the collar bone.
_NAMES = {
    "shoulder": ("humerus", "upperarm", "uparm", "arm", "shldr", "shoulder"),
    "elbow": ("radius", "forearm", "lowerarm", "lowarm", "elbow"),
    "wrist": ("wrist", "hand"),
    "hip": ("femur", "upleg", "upperleg", "thigh", "hip"),
    "knee": ("tibia", "lowerleg", "lowleg", "shin", "calf", "knee", "leg"),
    "ankle": ("ankle", "foot"),
    "big_toe": ("bigtoe", "toes", "toebase", "toe", "footend"),
}


def match_joints(
    names: Sequence[str], positions: Float[ArrayLike, "frames points 3"]
) -> Float[np.ndarray, "frames joints 3"]:
    """Pick `JOINTS` out of motion capture by name (CMU, MotionBuilder, Daz and the like), for `retarget`.

    Joints that the capture lacks are NaN; the twelve limb joints must be there.
    """
    plain = [re.sub(r"[^a-z]", "", name.rpartition(":")[2].lower()) for name in names]
    positions = np.asarray(positions)
    joints = np.full((len(positions), len(JOINTS), 3), np.nan, np.float32)
    for joint, words in _NAMES.items():
        for side in ("left", "right"):
            spellings = [form for w in words for form in (side + w, side[0] + w, w + side, w + side[0])]
            if found := next((form for form in spellings if form in plain), None):
                joints[:, JOINTS.index(f"{side}_{joint}")] = positions[:, plain.index(found)]
            elif joint != "big_toe":
                raise InputError(f"no point looks like the {side} {joint}; rename it {side}_{joint}")
    return joints
