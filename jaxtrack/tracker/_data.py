"""What goes into the tracker and what comes out, as plain arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, UInt8


@dataclass(frozen=True)
class Frame:
    """One instant, as every camera saw it.

    Attributes:
        index: frame number in the source video, from 0.
        time: seconds from the start of the source video.
        images: one RGB image for each camera, or none when tracking keypoints alone.
        keypoints: (u, v, confidence) in the order of `body.JOINTS`; confidence 0 marks a gap.
        rotation: how each camera has turned: its frame is this matrix times that of the tracker's camera.
        zoom: a factor on each camera's focal length.
        cut: this frame does not follow from the one before.
        absent: a detector has looked for the person, and they are not there.
        upcoming: the frames after this, if they can be had. They change no result, but the tracker then
            prepares and sends its next frame while the device works on this one.
    """

    index: int
    time: float
    images: tuple[UInt8[np.ndarray, "height width 3"], ...] = ()
    keypoints: Float[np.ndarray, "cameras joints 3"] | None = None
    rotation: Float[np.ndarray, "cameras 3 3"] | None = None
    zoom: Float[np.ndarray, "cameras"] | None = None
    cut: bool = False
    absent: bool = False
    upcoming: Iterable["Frame"] = field(default=(), repr=False, compare=False, kw_only=True)


@dataclass(frozen=True)
class Start3D:
    """The first frame's joints in the world, in metres, in the order of `body.JOINTS`; NaN if unknown."""

    joints: Float[np.ndarray, "joints 3"]


@dataclass(frozen=True)
class Start2D:
    """The first frame's (u, v, confidence) in each camera, in the order of `body.JOINTS`."""

    keypoints: Float[np.ndarray, "cameras joints 3"]


@dataclass(frozen=True)
class Estimate:
    """The posterior for one frame.

    Attributes:
        index: as in `Frame`.
        time: as in `Frame`.
        pose: posterior mean of `body.dofs`: metres for the root's position, radians for the rest.
        pose_sd: its standard deviations.
        joints: positions of `body.JOINTS` in the world, in metres.
        joints_sd: their standard deviations.
        samples: poses drawn from the posterior. The same row of each frame makes one path.
        lost: whether the observations no longer support the track.
        diagnostics: the filter's figures for this frame, under the same names in every frame.
        unseen: the joints that are hidden or outside the image, and so follow the prior.
        lost_joints: the joints of the limbs that the observations no longer support.
    """

    index: int
    time: float
    pose: Float[np.ndarray, "dofs"]
    pose_sd: Float[np.ndarray, "dofs"]
    joints: Float[np.ndarray, "joints 3"]
    joints_sd: Float[np.ndarray, "joints 3"]
    samples: Float[np.ndarray, "samples dofs"]
    lost: bool
    diagnostics: dict[str, float]
    unseen: Bool[np.ndarray, "joints"] | None = None
    lost_joints: Bool[np.ndarray, "joints"] | None = None
