"""What the fit of a whole clip gives."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtrack.body import Body, centred, uncentred
from jaxtrack.tracker.clip._evidence import nearest
from jaxtrack.vision import Camera

_REACH = 0.04  # seconds beyond a stretch's ends to which its first and last poses extend
_MARKS = ("sampling", "contacts", "unseen", "lost", "lost_joints")


class Fitted(NamedTuple):
    """One instant of a `ClipFit`, or all its frames. Each sd is the draws' distance from the estimate.

    Attributes:
        sight: the unit vector from the camera to the person.
        posture_sd: of a typical joint, in metres, measured from the hips.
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
        camera: the first one given; if it was not placed, with the tilt, height and focal length that were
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
        samples: (frames, draws, dofs) poses. Each `samples[:, k]` is one whole path.
        sample_dimensions: (draws, dimensions) of the body that goes with each path.
        contacts: (frames, 4) the probability that the left and right heel, and then toe, bear weight.
        unseen: (frames, joints) whether no camera shows a joint.
        lost: whether the keypoints contradict a frame, and `lost_joints` whether they do a joint's limb.
        sampling: (frames, 4) HMC's effective draws, acceptance, divergences and step size; NaN without it.
        camera_path: (frames, 4) a carried camera's x, y and z, and the sd of its travel since the first
            frame, in metres; None if it stayed in its place.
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
    samples: Any = None
    sample_dimensions: Any = None
    contacts: Any = None
    unseen: Any = None
    lost: Any = None
    lost_joints: Any = None
    sampling: Any = None
    camera_path: Any = None

    def __repr__(self) -> str:
        return f"ClipFit({len(self.times)} frames; joints ± {1000 * self.frames.posture_sd.mean():.0f} mm)"

    def _neighbours(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Four rows for each time, their weights in a cubic Hermite spline, and whether it is covered."""
        last, near = len(self.times) - 1, nearest(self.times, times)
        after = np.searchsorted(self.times, times).clip(max=last)
        inside = self.joined[after] & (after > 0) & (times < self.times[after])
        b, c = np.where(inside, after - 1, near), np.where(inside, after, near)
        a, d = b - (inside & self.joined[b] & (b > 0)), c + (inside & np.append(self.joined[1:], False)[c])
        span = self.times[c] - self.times[b]
        s = np.where(inside, times - self.times[b], 0) / np.where(inside, span, 1)
        leaving = s * (1 - s) ** 2 * span / np.where(inside, self.times[c] - self.times[a], 1)
        arriving = s**2 * (s - 1) * span / np.where(inside, self.times[d] - self.times[b], 1)
        rise = s**2 * (3 - 2 * s)
        weights = np.stack([-leaving, 1 - rise - arriving, rise + leaving, arriving], 1).astype("f")
        return np.stack([a, b, c, d], 1), weights, inside | (np.abs(self.times[near] - times) <= _REACH)

    def resampled(self, times: Float[ArrayLike, "frames"]) -> "ClipFit":
        """The fit at other increasing times. One at which it has no person takes the nearest frame, lost."""
        times = np.asarray(times, float)
        (rows, weights, covered), near = self._neighbours(times), nearest(self.times, times)

        def mixed(column: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            return np.einsum("tk,tk...->t...", weights, column[rows])

        def posed(poses: np.ndarray) -> np.ndarray:
            found, between = poses[near], weights[:, 1] < 1
            found[between] = uncentred(
                np.einsum("tk,tk...->t...", weights[between], centred(poses[rows[between]]))
            )
            return found

        straight = np.repeat(weights.reshape(-1, 2, 2).sum(-1), 2, 1) * np.array([0, 1, 1, 0], "f")
        frames = Fitted(*(mixed(column, straight) for column in self.frames))
        pose = posed(self.frames.pose)
        pose -= self.body.beyond_limits(pose, supple=True)
        frames = frames._replace(pose=pose, joints=mixed(self.frames.joints))
        changes: dict[str, Any] = {
            "times": times,
            "frames": frames,
            "joined": covered & np.append(False, covered[:-1]),
        }
        if self.camera_path is not None:
            changes["camera_path"] = mixed(self.camera_path)
        if self.samples is not None:
            changes |= {
                "samples": posed(self.samples),
                "contacts": mixed(self.contacts, straight) * covered[:, None],
            }
            changes |= {name: (getattr(self, name)[near].T | ~covered).T for name in _MARKS[2:]}
            changes["sampling"] = self.sampling[near]
        return dataclasses.replace(self, **changes)

    def covers(self, times: Float[ArrayLike, "frames"]) -> Bool[np.ndarray, "frames"]:
        """Whether the keypoints showed a person at each of these times, or closely either side."""
        return self._neighbours(np.asarray(times, float))[2]

    def at(self, time: float) -> Fitted | None:
        """The estimate at any time, interpolated; None where the keypoints showed no person."""
        if not self.covers(times := np.array([time]))[0]:
            return None
        return Fitted(*(rows[0] for rows in dataclasses.replace(self, samples=None).resampled(times).frames))


def taken(fits: Sequence[ClipFit], rows: Sequence[np.ndarray]) -> ClipFit:
    """Some rows of each of these parts of one fit, end to end."""

    def joined(columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([column[own] for column, own in zip(columns, rows, strict=True)])

    names = ["times", "joined", "samples", *_MARKS] + ["camera_path"] * (fits[0].camera_path is not None)
    changes: Any = {name: joined([getattr(fit, name) for fit in fits]) for name in names}
    frames = Fitted(*map(joined, zip(*(fit.frames for fit in fits), strict=True)))
    return dataclasses.replace(fits[0], frames=frames, **changes)
