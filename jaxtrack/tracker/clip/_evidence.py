"""From keypoints to each frame's evidence, and to a first guess of each pose."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Bool, Float

from jaxtrack.body import JOINTS, Body, centred, rough_poses
from jaxtrack.lifting import BONES, Lifted, Lifter
from jaxtrack.tracker._start import CONFIDENT
from jaxtrack.tracker.clip._modes import decided, moments
from jaxtrack.tracker.clip._travel import ground_velocity, is_steady

LONGEST_LINK = 0.45  # seconds; frames further apart are not tied
_SPEED_OVER = 0.1  # seconds either side, over which a keypoint's speed is measured
_MOVING = 10.0  # m/s: the speed given to a hand or foot that cannot be taken to stay put
_GRIP = 5  # frames
_ENDS = np.array(
    [JOINTS.index(f"{s}_{end}") for end in ("ankle", "ankle", "wrist", "knee") for s in ("left", "right")]
)


class Footage(NamedTuple):
    """One camera's frames.

    Attributes:
        times: seconds, with a long pause put in at each cut.
        rays: the keypoints' x / z and y / z in each frame's camera.
        turns: how that camera has turned, as in `Frame.rotation`.
        depths: a detector's own; zeros if it has none.
        usable: whether there are enough keypoints to lift.
        sided: whether a keypoint's left or right is known to be true.
    """

    times: Float[np.ndarray, "frames"]
    rays: Float[np.ndarray, "frames joints 2"]
    confidence: Float[np.ndarray, "frames joints"]
    turns: Float[np.ndarray, "frames 3 3"]
    depths: Float[np.ndarray, "frames joints"]
    usable: Bool[np.ndarray, "frames"]
    sided: Bool[np.ndarray, "frames joints"]

    def take(self, rows: np.ndarray | slice) -> "Footage":
        return Footage(*(column[rows] for column in self))

    @property
    def steady_rays(self) -> Float[np.ndarray, "frames joints 3"]:
        """Unit rays in the frame of the camera before it turned."""
        lines = np.concatenate([self.rays, np.ones((*self.confidence.shape, 1))], -1) @ self.turns
        return lines / np.linalg.norm(lines, axis=-1, keepdims=True)


class Evidence(NamedTuple):
    """What the cameras and the network say of each frame.

    Attributes:
        gaps: seconds since the frame before; infinite after a cut or a long gap.
        rotation: each camera's in this frame, as assumed.
        distance: roughly the person's, by their size in the image.
        speeds: of the keypoints across the line of sight, in m/s.
        lifted: whether the network had enough keypoints.
        aim: from the camera's frame to that of `directions`, which are `BONES` and then the upward one.
        contact: the network's chance that each heel and toe rests.
        end_speeds: of their ankles, the wrists and the knees, in the camera that sees each move most.
        ground: roughly the velocity at which the resting feet pass the first camera.
        sliding: its part across the line of sight, which is read from the image alone.
    """

    gaps: Float[Any, "frames"]
    rotation: Float[Any, "frames cameras 3 3"]
    rays: Float[Any, "frames cameras joints 2"]
    confidence: Float[Any, "frames cameras joints"]
    distance: Float[Any, "frames cameras"]
    speeds: Float[Any, "frames cameras joints"]
    sided: Bool[Any, "frames cameras joints"]
    lifted: Bool[Any, "frames cameras"]
    aim: Float[Any, "frames cameras 3 3"]
    directions: Float[Any, "frames cameras bones+1 3"]
    directions_sd: Float[Any, "frames cameras bones+1 3"]
    contact: Float[Any, "frames 4"]
    end_speeds: Float[Any, "frames 8"]
    ground: Float[Any, "frames 2"]
    sliding: Float[Any, "frames 3"]


def lift(lifter: Lifter, footage: Footage, up: np.ndarray | None) -> Lifted:
    """The network's opinion of each frame, with its alternatives weighed over the whole footage."""
    # A camera may pan through any angle, so each stretch is lifted in a camera of its own.
    parts, lines = [], footage.steady_rays
    for first in range(0, len(lines), 192):
        rows = slice(max(first - 32, 0), first + 192 + 32)
        turn = footage.turns[min(first + 96, len(lines) - 1)]
        local = lines[rows] @ turn.T
        found = lifter(
            local[..., :2] / local[..., 2:].clip(0.05),
            footage.confidence[rows] * (local[..., 2] > 0.05),
            footage.times[rows],
            depths=footage.depths[rows],
            up=None if up is None else turn @ up,
        )
        found = found._replace(aim=found.aim @ turn @ footage.turns[rows].mT)
        parts.append([column[first - rows.start :][:192] for column in found])
    return decided(Lifted(*map(np.concatenate, zip(*parts, strict=True))), footage.times)


def levelled(lifter: Lifter, footage: Footage, rotation: np.ndarray) -> Float[np.ndarray, "3 3"]:
    """A camera's rotation, changed as little as can be so that the world's z is the network's up."""
    lifted = lift(lifter, footage, None)
    up = np.einsum("ti,tij,tjk->k", lifted.up / lifted.up_sd[:, None] ** 2, lifted.aim, footage.turns)
    turn = scipy.spatial.transform.Rotation.align_vectors(up / np.linalg.norm(up), rotation[:, 2])[0]
    return turn.as_matrix() @ rotation


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of the time that is closest to each one wanted."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def _rough_joints(
    body: Body, footage: Footage, bones: np.ndarray, aim: np.ndarray, rotation: np.ndarray
) -> np.ndarray:
    """Joints that have the lifted directions and lie on the keypoints' rays, measured from the camera."""
    world = dict(zip(BONES, np.moveaxis(bones @ aim @ rotation, 1, 0), strict=True))
    size = dict(zip(body.dimension_names, np.asarray(body.dimensions), strict=True))
    found = {}
    for side, half in (("left", 0.5), ("right", -0.5)):
        found[f"{side}_hip"] = half * size["hip_width"] * world["hips"]
        found[f"{side}_shoulder"] = (
            size["torso"] * world["torso"] + half * size["shoulder_width"] * world["shoulders"]
        )
        found[f"{side}_ear"] = (size["torso"] + size["neck"]) * world["torso"]
        for bone, near, far in (
            ("upper_arm", "shoulder", "elbow"),
            ("forearm", "elbow", "wrist"),
            ("thigh", "hip", "knee"),
            ("shank", "knee", "ankle"),
        ):
            found[f"{side}_{far}"] = found[f"{side}_{near}"] + size[bone] * world[f"{side}_{bone}"]
    found["nose"] = found["left_ear"] + size["head_radius"] * np.cross(world["shoulders"], world["torso"])
    joints = np.stack([found.get(name, 0 * found["nose"]) for name in JOINTS], 1)
    # The shift and the scale that take these joints, as the aimed camera sees them, onto the keypoints.
    weights = (footage.confidence * np.isin(JOINTS, list(found)))[..., None] ** 2 + 1e-9
    lines = np.concatenate([footage.rays, np.ones((*weights.shape[:2], 1))], -1) @ aim.mT
    plane, local = lines[..., :2] / lines[..., 2:].clip(0.1), joints @ (aim @ rotation).mT
    middle, centre = (
        (weights * rows).sum(1, keepdims=True) / weights.sum(1, keepdims=True) for rows in (plane, local)
    )
    spreads = [
        (weights * rows**2).sum((1, 2), keepdims=True) for rows in (plane - middle, (local - centre)[..., :2])
    ]
    distance = np.sqrt(spreads[1] / (spreads[0] + 1e-12)).clip(0.4, 200)
    return (
        joints + (distance * np.concatenate([middle, np.ones_like(distance)], -1) - centre) @ aim @ rotation
    )


def _angular_speeds(footage: Footage) -> Float[np.ndarray, "frames joints"]:
    """Radians per second, where a keypoint is seen both before and after; elsewhere NaN."""
    times, lines = footage.times, footage.steady_rays
    before = np.searchsorted(times, times - _SPEED_OVER * 1.01)
    after = np.searchsorted(times, times + _SPEED_OVER * 1.01) - 1
    speeds = np.linalg.norm(lines[after] - lines[before], axis=-1)
    speeds /= (times[after] - times[before]).clip(1e-3)[:, None]
    return np.where(footage.confidence[before] * footage.confidence[after] > 0, speeds, np.nan)


def _one_camera(body: Body, lifter: Lifter, footage: Footage, rotation: np.ndarray, level: bool) -> tuple:
    """The fields of `Evidence` from `rotation` to `contact`, and rough joints. Gaps borrow a neighbour's."""
    # A camera that never sees enough is lifted all the same, and then given no weight.
    good = footage.take(footage.usable if footage.usable.any() else slice(1))
    lifted, rows = lift(lifter, good, rotation[:, 2] if level else None), nearest(good.times, footage.times)
    bones, sd = moments(lifted)
    joints = _rough_joints(body, good, bones, lifted.aim, good.turns @ rotation)
    distance = np.linalg.norm(joints.mean(1), axis=1)
    distance = scipy.ndimage.median_filter(distance, 9, mode="nearest")[rows]
    return (
        footage.turns @ rotation,
        footage.rays,
        footage.confidence,
        distance,
        _angular_speeds(footage) * distance[:, None],
        footage.sided,
        footage.usable,
        lifted.aim[rows],
        np.concatenate([bones, lifted.up[:, None]], 1)[rows],
        np.concatenate([sd, lifted.up_sd[:, None, None].repeat(3, -1)], 1)[rows],
        lifted.contact[rows] * footage.usable[:, None] * (footage.confidence[:, _ENDS[:4]] > CONFIDENT),
        joints[rows],
    )


def gather(
    body: Body,
    lifter: Lifter,
    views: Sequence[Footage],
    rotations: np.ndarray,
    places: np.ndarray,
    level: bool,
) -> tuple[Evidence, Float[np.ndarray, "frames dofs"]]:
    """The evidence, and states to start from. Unless the cameras are `level`, the network is not told up."""
    each = (_one_camera(body, lifter, *view, level) for view in zip(views, rotations, strict=True))
    *columns, contact, joints = (np.stack(column, 1) for column in zip(*each, strict=True))
    gaps = np.diff(views[0].times, prepend=-np.inf)
    seen = Evidence(np.where(gaps <= LONGEST_LINK, gaps, np.inf), *columns, *[None] * 4)  # type: ignore[arg-type, call-arg]
    seen = seen._replace(
        speeds=np.nan_to_num(seen.speeds),
        contact=0.99 * contact.sum(1) / np.maximum((contact > 0).sum(1), 1),
        end_speeds=np.nan_to_num(np.fmax.reduce(seen.speeds[..., _ENDS], axis=1), nan=_MOVING),
    )
    # A grip lasts. A hand that is only at the top of a jump is still for an instant.
    seen.end_speeds[:, 4:] = scipy.ndimage.maximum_filter1d(seen.end_speeds[:, 4:], _GRIP, axis=0)
    # Each frame starts from the camera that is surest over the whole clip, of those that see it.
    best = np.argmin(seen.directions_sd.mean((0, 2, 3)) + 1e3 * ~seen.lifted - seen.lifted.mean(0), axis=1)
    chosen = joints[np.arange(len(best)), best] + (places[best] - places[0])[:, None]
    times, lines = views[0].times, views[0].steady_rays[:, _ENDS[:2]] @ rotations[0]
    shown = seen.contact * (views[0].confidence[:, _ENDS[:4]] > 0)
    seen = seen._replace(
        ground=ground_velocity(times, chosen[:, _ENDS[:2], :2], seen.contact),
        sliding=ground_velocity(times, lines, shown) * seen.distance[:, :1],
    )
    if is_steady(seen.sliding):  # On a slow belt, a foot would otherwise be held still and then jump.
        seen.end_speeds[:, :4] = _MOVING
    return seen, centred(rough_poses(chosen))
