"""What goes into the tracker and what comes out, as plain arrays."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, UInt8


@dataclass(frozen=True)
class Frame:
    """One instant, as every camera saw it.

    Attributes:
        index: frame number in the source video, from 0.
        time: seconds from the start of the source video.
        images: one RGB image for each camera, or none when tracking keypoints alone.
        keypoints: (u, v, confidence) in the order of `body.JOINTS`; confidence 0 marks a gap.
    """

    index: int
    time: float
    images: tuple[UInt8[np.ndarray, "height width 3"], ...] = ()
    keypoints: Float[np.ndarray, "cameras joints 3"] | None = None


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
        samples: a few poses drawn from the posterior, for pictures.
        lost: whether the observations no longer support the track.
        diagnostics: the filter's figures for this frame, under the same names in every frame.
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
