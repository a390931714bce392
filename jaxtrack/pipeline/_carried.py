"""Whether the ground passes the camera because that is carried, or because it is a belt."""

import dataclasses
from typing import Any

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack._errors import InputError
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.tracker import ClipSolver, passing_ground
from jaxtrack.vision import CameraMotion

_AT_TIMES = 0.1  # the share of the frames that must show parallax, or rushing ground
_SWAYING = 4.0  # seconds over which a hand's sway cancels, and travel does not
# The background of a carried camera passes by at least this share as fast as the feet, unless all of it is
# ten times as far away.
_FOLLOWING = 0.1
_LEAST_PASSING = 0.02  # per second; the background of a camera that is only held passes by half of this


def _passing(motion: CameraMotion, times: np.ndarray) -> float:
    """How fast the background goes by, in radians per second, or in its own distances per second."""
    lag = min(int(np.searchsorted(times, times[0] + _SWAYING)), len(times) - 1)
    turns = scipy.spatial.transform.Rotation.from_matrix(motion.rotation[lag:] @ motion.rotation[:-lag].mT)
    swept = np.hypot(turns.magnitude(), np.log(motion.zoom[lag:] / motion.zoom[:-lag]))
    advance = np.linalg.norm(motion.advance[lag:] - motion.advance[:-lag], axis=1)
    return float(np.mean(np.maximum(swept, advance) / (times[lag:] - times[:-lag])))


def as_carried(inputs: Inputs, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `fit_clip`, changed if the camera is carried."""
    if not inputs.carried:
        return arguments
    turns = [inputs.camera_motion(frame)[0] for frame in range(inputs.start_frame, inputs.frames.stop)]
    rotation = None if turns[0] is None else np.array(turns)
    return arguments | {"camera_travels": True, "rotation": rotation, "zoom": None}


def with_travel(inputs: Inputs, asked: bool | None, arguments: dict[str, Any]) -> Inputs:
    """The inputs, as `carried` if the user says so, or if resting feet and the background both pass."""
    motion = (inputs.motions or [None])[0]
    if asked is False or len(inputs.keypoints) > 1:
        return inputs
    if motion is None or motion.still:
        return dataclasses.replace(inputs, carried=bool(asked))
    carried = dataclasses.replace(inputs, carried=True, motions=[motion.carried()])
    if asked:
        return carried
    # A step sideways looks like a pan in the background. But in a pan, resting feet stay put against it.
    try:
        feet = passing_ground(motion.travels.mean() > _AT_TIMES, **arguments)
    except InputError:  # the search for a start says what is wrong with the keypoints
        return inputs
    background = _passing(motion, inputs.times[inputs.span])
    follows = background > max(_FOLLOWING * feet, _LEAST_PASSING) or motion.rushing.mean() > _AT_TIMES
    return carried if feet and follows else inputs


def travel_notes(inputs: Inputs, asked: bool | None, source: object) -> list[str]:
    """What became of the ground's movement in a run from this `source` of estimates."""
    if inputs.carried:
        why = (
            "The camera is carried"
            if asked
            else "The feet and the background show that the camera is carried"
        )
        turns = "It is taken to keep its aim" if inputs.motions is None else "It is taken not to zoom"
        turns += ". Each person's run finds that path anew, so their worlds differ" * (
            len(inputs.everyone) > 1
        )
        return [
            f"{why}, so its path is estimated from the resting feet, and positions grow less certain along "
            f"the way. {turns}." + " If it stayed in its place, give --no-camera-travels." * (not asked)
        ]
    if isinstance(source, ClipSolver) and source.belt:
        speed = "{:.2f} ± {:.2f} m/s".format(*source.belt)
        if inputs.videos or len(inputs.keypoints) > 1 or asked is False:
            doubt = " If the camera was carried instead, give --camera-travels." * (
                len(inputs.keypoints) == 1
            )
            return [f"The resting feet move as on a treadmill, whose belt runs at {speed}.{doubt}"]
        return [
            f"The resting feet slide at {speed}: either on a treadmill, or past a camera that is carried. "
            "If it is carried, give --camera-travels to have positions in the world."
        ]
    parallax = any(motion and motion.travels.mean() > _AT_TIMES for motion in inputs.motions or ())
    if not (asked or (asked is None and parallax)):
        return []
    if isinstance(source, ClipSolver):
        return [
            "The camera also moves from its place, which the feet do not measure, so that is taken for the "
            "person's movement."
            + " If it is carried along, give --camera-travels."
            * (len(inputs.keypoints) == 1)
        ]
    return [
        "The camera also travels, which a run that is filtered frame by frame does not measure. The pose "
        "holds, but the person's path and heading are not in the world."
    ]
