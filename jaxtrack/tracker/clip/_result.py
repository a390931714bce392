"""What the fit of a whole clip gives."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtrack.body import Body, centred, uncentred
from jaxtrack.vision import Camera

_REACH = 0.04  # seconds beyond a stretch's ends to which its first and last poses extend


class Fitted(NamedTuple):
    """One instant of a `ClipFit`, or all its frames.

    Attributes:
        sight: the unit vector from the camera to the person.
        posture_sd: of a typical joint, in metres, with the distance held.
        distance_sd: of the person along `sight`, in metres. `joints_sd` includes it.
    """

    pose: Float[np.ndarray, "*frames dofs"]
    pose_sd: Float[np.ndarray, "*frames dofs"]
    joints: Float[np.ndarray, "*frames joints 3"]
    joints_sd: Float[np.ndarray, "*frames joints 3"]
    sight: Float[np.ndarray, "*frames 3"]
    posture_sd: Float[np.ndarray, "*frames"]
    distance_sd: Float[np.ndarray, "*frames"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ClipFit:
    """See `fit_clip`.

    Attributes:
        body: with the limb lengths that were fitted.
        camera: the one given; if it was not placed, with the tilt, height and focal length that were
            estimated.
        times: of the frames that were fitted.
        frames: their estimates.
        joined: whether each follows closely from the one before.
        offsets: how the detector's points lie off our joints, as shares of the torso, the widths and the
            shank.
        estimated: what was found of the camera, each with its standard deviation: "pitch" (downwards) and
            "roll" in degrees, "height" in metres, and "field_of_view" in degrees across the longer side.
        floor: the floor's height in metres, or None if no foot was seen to rest on it.
        notes: what was estimated or assumed, as sentences for the user.
    """

    body: Body
    camera: Camera
    times: Float[np.ndarray, "frames"]
    frames: Fitted
    joined: Bool[np.ndarray, "frames"]
    offsets: dict[str, float]
    estimated: dict[str, tuple[float, float]]
    floor: float | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"ClipFit({len(self.times)} frames; joints ± {1000 * self.frames.posture_sd.mean():.0f} mm)"

    def at(self, time: float) -> Fitted | None:
        """The estimate at any time, interpolated; None where the keypoints showed no person."""
        after = int(np.searchsorted(self.times, time))
        if 0 < after < len(self.times) and self.joined[after] and time != self.times[after]:
            before, gap = after - 1, self.times[after] - self.times[after - 1]
            share = np.float32((time - self.times[before]) / gap)
            ends = self.frames._replace(pose=None)  # type: ignore[arg-type]
            found = [
                rows if rows is None else rows[before] + share * (rows[after] - rows[before]) for rows in ends
            ]
            first, last = centred(self.frames.pose[before : after + 1])
            return Fitted(uncentred(first + share * (last - first)), *found[1:])
        near = [
            row
            for row in (after - 1, after)
            if 0 <= row < len(self.times) and abs(self.times[row] - time) <= _REACH
        ]
        row = min(near, key=lambda row: abs(self.times[row] - time), default=None)
        return None if row is None else Fitted(*(rows[row] for rows in self.frames))
