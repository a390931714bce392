"""From keypoints to each frame's evidence, and to a first guess of each pose."""

from typing import NamedTuple

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Float

from jaxtrack.body import JOINTS, Body, centred, rough_poses
from jaxtrack.lifting import BONES, Lifted, Lifter
from jaxtrack.tracker.clip._links import LONGEST_LINK
from jaxtrack.tracker.clip._modes import decided, moments
from jaxtrack.tracker.clip._terms import SOLES, Sighted

_USUAL_STEP = 1 / 30  # seconds; a frame's evidence counts in proportion to the time that it stands for
# Set by the errors of `experiments.benchmark_3d` and `experiments.accuracy_3d`. The real clips ask for less
# trust in the network than the simulated ones do.
_KEYPOINT_SD = 0.018  # metres at the person's distance, for a sure elbow, wrist, knee or ankle
_LOOSER = {"hip": 1.4, "shoulder": 1.3, "heel": 1.3, "toe": 1.4, "eye": 2.0, "ear": 1.6, "nose": 1.3}
_UNSURE = 3.0  # the extra noise of a point with no confidence, as a multiple of the usual
_ACROSS, _ALONG = 0.45, 0.35  # the weights of the network's directions across the line of sight, and along it
_UP_WEIGHT = 0.1  # its idea of up errs in the same way for seconds on end
_PRIOR_WEIGHT = 0.8
_PRIOR_ALONE = 0.5  # its weight beside the network, which has learned the same, when a frame is judged alone
_FLOOR_SD, _SUNK_SD = 0.014, 0.03  # metres
_STILL, _STILL_OVER = 0.35, 0.1  # m/s in the image, over these seconds either side, at which a foot may rest
_LEAST_CONFIDENCE = 0.1
_ANKLES = np.array([JOINTS.index(f"{side}_ankle") for side in ("left", "right")] * 2)


class Footage(NamedTuple):
    """The frames to fit.

    Attributes:
        times: seconds, with a long pause put in at each cut.
        rays: the keypoints' x / z and y / z in each frame's camera.
        turns: how that camera has turned, as in `Frame.rotation`.
        depths: a detector's own; zeros if it has none.
    """

    times: Float[np.ndarray, "frames"]
    rays: Float[np.ndarray, "frames joints 2"]
    confidence: Float[np.ndarray, "frames joints"]
    turns: Float[np.ndarray, "frames 3 3"]
    depths: Float[np.ndarray, "frames joints"]

    def take(self, rows: np.ndarray | slice) -> "Footage":
        return Footage(*(column[rows] for column in self))

    @property
    def steady_rays(self) -> Float[np.ndarray, "frames joints 3"]:
        """Unit rays in the frame of the camera before it turned."""
        lines = np.concatenate([self.rays, np.ones((*self.confidence.shape, 1))], -1) @ self.turns
        return lines / np.linalg.norm(lines, axis=-1, keepdims=True)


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


def upward(lifted: Lifted, footage: Footage) -> Float[np.ndarray, "3"]:
    """The network's idea of up over all the footage, in the frame of the camera before it turned."""
    up = np.einsum("ti,tij,tjk->k", lifted.up / lifted.up_sd[:, None] ** 2, lifted.aim, footage.turns)
    return up / np.linalg.norm(up)


def levelled(rotation: np.ndarray, up: np.ndarray) -> Float[np.ndarray, "3 3"]:
    """A camera's rotation, changed as little as can be so that the world's z lies along `up` in it."""
    return scipy.spatial.transform.Rotation.align_vectors(up, rotation[:, 2])[0].as_matrix() @ rotation


def first_states(body: Body, place: np.ndarray, seen: Sighted) -> Float[np.ndarray, "frames dofs"]:
    """Centred poses that have the lifted directions, and lie on the keypoints' rays."""
    units = seen.bones / (np.linalg.norm(seen.bones, axis=-1, keepdims=True) + 1e-6)
    bones = dict(zip(BONES, np.moveaxis(units @ seen.aim @ seen.rotation, 1, 0), strict=True))
    size = dict(zip(body.dimension_names, np.asarray(body.dimensions), strict=True))
    found = {}
    for side, half in (("left", 0.5), ("right", -0.5)):
        found[f"{side}_hip"] = half * size["hip_width"] * bones["hips"]
        found[f"{side}_shoulder"] = (
            size["torso"] * bones["torso"] + half * size["shoulder_width"] * bones["shoulders"]
        )
        found[f"{side}_ear"] = (size["torso"] + size["neck"]) * bones["torso"]
        for bone, near, far in (
            ("upper_arm", "shoulder", "elbow"),
            ("forearm", "elbow", "wrist"),
            ("thigh", "hip", "knee"),
            ("shank", "knee", "ankle"),
        ):
            found[f"{side}_{far}"] = found[f"{side}_{near}"] + size[bone] * bones[f"{side}_{bone}"]
    found["nose"] = found["left_ear"] + size["head_radius"] * np.cross(bones["shoulders"], bones["torso"])
    joints = np.stack([found.get(name, 0 * found["nose"]) for name in JOINTS], 1)
    # The shift and the scale that take these joints, as the aimed camera sees them, onto the keypoints.
    weights = (seen.ray_weight * np.isin(JOINTS, list(found)))[..., None] ** 2 + 1e-6
    lines = np.concatenate([seen.rays, np.ones((*weights.shape[:2], 1))], -1) @ seen.aim.mT
    aim = seen.aim @ seen.rotation
    plane, local = lines[..., :2] / lines[..., 2:].clip(0.1), joints @ aim.mT
    middle, centre = (
        (weights * rows).sum(1, keepdims=True) / weights.sum(1, keepdims=True) for rows in (plane, local)
    )
    spreads = [
        (weights * rows**2).sum((1, 2), keepdims=True) for rows in (plane - middle, (local - centre)[..., :2])
    ]
    distance = np.sqrt(spreads[1] / (spreads[0] + 1e-12)).clip(0.4, 200)
    root = (distance * np.concatenate([middle, np.ones_like(distance)], -1) - centre) @ aim + place
    return centred(rough_poses(joints + root)).astype(float)


def durations(times: np.ndarray) -> np.ndarray:
    """The seconds that each frame stands for."""
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    return np.minimum(np.minimum(gaps[1:], gaps[:-1]), 0.1)


def sighted(footage: Footage, lifted: Lifted, rotation: np.ndarray) -> Sighted:
    """Each frame's evidence, as yet without the floor."""
    share = np.sqrt(durations(footage.times) / _USUAL_STEP)
    looser = np.array([next((s for end, s in _LOOSER.items() if name.endswith(end)), 1) for name in JOINTS])
    sd = _KEYPOINT_SD * looser * (1 + _UNSURE * (1 - footage.confidence) ** 2)
    bones, spread = moments(lifted)
    bones /= np.linalg.norm(bones, axis=-1, keepdims=True).clip(0.5)
    return Sighted(
        footage.turns @ rotation,
        footage.rays,
        share[:, None] * (footage.confidence > _LEAST_CONFIDENCE) / sd,
        lifted.aim,
        bones,
        share[:, None, None] * np.array([_ACROSS, _ACROSS, _ALONG]) / spread,
        lifted.up,
        share * _UP_WEIGHT / lifted.up_sd,
        np.zeros((len(share), len(SOLES))),
        0 * share,
        share * _PRIOR_WEIGHT,
    )


def contacts(footage: Footage, lifted: Lifted, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The belief that each heel and toe touches something, and that it stays put, unlike on a belt."""
    times, lines, sure = footage.times, footage.steady_rays[:, _ANKLES], footage.confidence[:, _ANKLES]
    before = np.searchsorted(times, times - _STILL_OVER * 1.01)
    after = np.searchsorted(times, times + _STILL_OVER * 1.01) - 1
    span = (times[after] - times[before]).clip(1e-3, LONGEST_LINK)
    speeds = np.linalg.norm(lines[after] - lines[before], axis=-1) * (distances / span)[:, None]
    touching = lifted.contact**2 * (sure > 3 * _LEAST_CONFIDENCE)
    return touching, touching / (1 + (speeds / _STILL) ** 4)


def with_floor(seen: Sighted, touching: np.ndarray) -> Sighted:
    """The evidence with that of the floor."""
    share = seen.prior_weight / _PRIOR_WEIGHT
    return seen._replace(
        floor_weight=share[:, None] * np.sqrt(touching) / _FLOOR_SD,
        sunk_weight=share * touching.max(1) / _SUNK_SD,
    )


def alone(seen: Sighted) -> Sighted:
    """The evidence as it would count if each frame were the only one."""
    share = (seen.prior_weight / _PRIOR_WEIGHT)[:, None]
    return seen._replace(
        ray_weight=seen.ray_weight / share,
        bone_weight=seen.bone_weight
        / share[..., None]
        / np.array([_ACROSS, _ACROSS, _ALONG])
        * np.array([_ACROSS, _ACROSS, 1]),
        floor_weight=0 * seen.floor_weight,
        sunk_weight=0 * seen.sunk_weight,
        prior_weight=np.full(len(share), _PRIOR_ALONE),
    )
