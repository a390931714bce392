"""`fit_clip`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtrack.cues import Cue
from jaxtrack.lifting import Lifter
from jaxtrack.tracker.clip._problem import problem
from jaxtrack.tracker.clip._result import ClipFit
from jaxtrack.tracker.clip._solver import ClipSolver
from jaxtrack.vision import Camera


def fit_clip(
    keypoints: Float[ArrayLike, "frames *cameras joints 3"],
    times: Float[ArrayLike, "frames"],
    camera: Camera | Sequence[Camera],
    *,
    height: float | None = None,
    placed: bool = True,
    focal_sd: float = 0.0,
    depths: Float[ArrayLike, "frames *cameras joints"] | None = None,
    rotation: Float[ArrayLike, "frames *cameras 3 3"] | None = None,
    zoom: Float[ArrayLike, "frames *cameras"] | None = None,
    cuts: Bool[ArrayLike, "frames"] | None = None,
    lengths: bool = True,
    lifter: Lifter | None = None,
    progress: Callable[[int], object] = lambda frames: None,
    rate: float = 30.0,
    seed: int = 0,
    cues: Sequence[Cue | str] | None = None,
    images: Any = None,
    camera_travels: bool = False,
    sided: Bool[ArrayLike, "frames *cameras joints"] | None = None,
) -> ClipFit:
    """The posterior of a person's whole motion, given all their keypoints: its mode, and paths drawn from it.

    It also spans the limbs' lengths, the offsets between the detector's points and our joints, and the floor.

    Args:
        keypoints: (u, v, confidence) in the order of `body.JOINTS`; confidence 0 or NaN marks a gap.
        times: increasing seconds.
        camera: its pose may be a guess, such as `Camera.phone`'s. With a list of calibrated cameras, the
            keypoints, depths, rotations and zooms have an axis for them after the frames.
        height: the person's stature, in metres.
        placed: whether the camera's pose was measured. If not, its tilt and its height are estimated.
        focal_sd: the relative uncertainty of the camera's focal length, which is estimated unless this is 0.
        depths: BlazePose's distances of the joints behind the hips, in metres.
        rotation: how the camera has turned in each frame, as in `Frame`.
        zoom: likewise.
        cuts: whether each frame begins a new shot.
        lengths: whether to fit the limbs' lengths, or keep average proportions.
        lifter: by default, the shipped network.
        progress: called with the number of frames just done.
        rate: about the most frames to fit in a second. `ClipFit.resampled` gives those between.
        seed: for the draws.
        cues: further ones, such as "edges" or your own, that remember nothing of earlier frames. With any
            list, even an empty one, the paths are drawn by HMC, and the estimate is their mean.
        images: for those cues; `images[i]` is frame i's RGB array, or a list with one for each camera.
        camera_travels: whether the one camera is carried. Its path is then estimated from the resting feet.
            `rotation` must be its true turns, as `CameraMotion.carried` gives; without, it keeps its aim.
        sided: whether a keypoint's left or right is known to be true, so that the fit never exchanges it.
    """
    seen: dict[str, Any] = {"depths": depths, "rotation": rotation, "zoom": zoom, "cuts": cuts}
    known: dict[str, Any] = {"height": height, "placed": placed, "focal_sd": focal_sd, "lengths": lengths}
    known |= {"camera_travels": camera_travels, "sided": sided}
    clip = problem(
        keypoints, times, camera, lifter=lifter, rate=rate, cues=cues, images=images, **seen, **known
    )
    return ClipSolver(clip, seed).whole(np.asarray(times), progress)
