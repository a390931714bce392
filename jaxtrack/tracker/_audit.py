"""Whether an estimate holds, judged on evidence that the tracker did not teach itself from its own fit.

That is a detector's keypoints if there are any, and otherwise the background and the first frame's colours.
"""

import dataclasses
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxtrack._upgrades import ADDED
from jaxtrack.body import JOINTS, Body
from jaxtrack.cues import Coverage
from jaxtrack.tracker._data import Estimate, Frame
from jaxtrack.tracker._start import CONFIDENT
from jaxtrack.tracker._streaming import Report

_SIDES = ("left", "right")
_ARM, _LEG = ("elbow", "wrist"), ("knee", "ankle", "heel", "big_toe")
LIMBS = np.array([np.isin(JOINTS, [f"{side}_{j}" for j in limb]) for limb in (_ARM, _LEG) for side in _SIDES])
"""The joints that each arm, and then each leg, moves."""

JUDGED = np.array([name.endswith(("shoulder", "elbow", "wrist", "hip", "knee", "ankle")) for name in JOINTS])
# Many detectors have no feet or no face, so those count as seen when the joint beside them is.
WITNESSES = np.eye(len(JOINTS), dtype=bool)
WITNESSES[-4:, JOINTS.index("left_ankle") : JOINTS.index("left_heel")] = np.tile(
    np.eye(2, dtype=bool), (2, 1)
)
WITNESSES[:5, :5] = True
_TORSO = 0.305  # of the stature
SURE = 0.6  # the confidence from which a keypoint can contradict the track
FRAME_MISS, LIMB_MISS = 0.22, 0.4  # torsos between the keypoints and their joints, on average
_RIVAL_MISS = 0.18  # likewise between two runs, set by the silent frames of `experiments.everyday`
GRACE = 0.12  # seconds of contradiction that are put down to the detector, as a swap of sides lasts
_BLIND = 0.5  # seconds without any observation after which the track counts as lost
_OUT_OF_VIEW = 0.15  # the share of the joints in the image below which the person has left
_PARTS = (("upper_arm", "forearm", "hand"), ("shank", "foot"))
_LEAST_SUPPORT = (
    0.5,
    0.7,
)  # the share of the body that must look like the person to keep a track, and to regain it
_SPECK = 0.006  # the share of the body's area below which a limb shows too little to be judged
# A limb's fit is the share of it that looks like the person, less this many times the share left bare. These
# and the following were set by plotting the fit against the error on the clips of `experiments.everyday`.
_BARE_WEIGHT, _LIMB_FIT, _SLIPPED, _SOME_BARE = 4.0, 0.3, 0.1, 0.04
_SETTLING = 0.15  # seconds for which a limb that the search has moved is still only roughly placed
_SHAKEN = 2.0  # seconds after a slip for which limbs may be on each other's places, which no pixel shows


class Verdict(NamedTuple):
    """What one frame says against the estimate.

    Attributes:
        doubts: against the whole body, and then against each of `LIMBS`.
        unseen: the joints that nothing in this frame shows.
        slipped: a limb has left the person, and no keypoints say where it belongs.
        moved: the limbs that were found in another place.
    """

    doubts: Bool[np.ndarray, "5"]
    unseen: Bool[np.ndarray, "joints"]
    slipped: bool
    moved: Bool[np.ndarray, "4"]


def _in_view(seen: np.ndarray, sizes: np.ndarray) -> Bool[np.ndarray, "cameras joints"]:
    pixels = seen[:, : len(JOINTS), :2]
    return ((pixels > -0.5) & (pixels < sizes[:, None] - 0.5)).all(-1)


def misses(seen: np.ndarray, keypoints: np.ndarray) -> Float[np.ndarray, "5"]:
    """The mean distance of the sure keypoints from their joints, in torsos: of all, and of each limb's."""
    joints, found = seen[:, : len(JOINTS)], np.nan_to_num(keypoints)
    apart = np.linalg.norm(joints[..., :2] - found[..., :2], axis=-1) / (_TORSO * joints[..., 2])
    sure = (found[..., 2] > SURE)[:, None] & np.vstack([JUDGED, LIMBS & JUDGED])[None]
    counts = sure.sum(-1)
    each = np.where(sure, apart[:, None], 0).sum(-1) / np.maximum(counts, 1)
    # One camera's detector may err alone.
    return np.array([median(row[n > 0].tolist() or [0.0]) for row, n in zip(each.T, counts.T, strict=True)])


def contradicts(seen: np.ndarray, keypoints: np.ndarray) -> Bool[np.ndarray, "5"]:
    """Whether the keypoints speak against the whole body, and against each limb."""
    return misses(seen, keypoints) > np.array([FRAME_MISS, *[LIMB_MISS] * len(LIMBS)])


def disputed(estimate: Estimate, rival: Estimate, torso: float, camera: Float[np.ndarray, "3"]) -> Estimate:
    """The estimate, marked lost where a rival contradicts it in this camera's view, as keypoints would."""
    if np.any(rival.lost_joints) and not np.any(estimate.lost_joints):
        return estimate  # the rival is known to be wrong
    ours, theirs = estimate.joints - camera, rival.joints - camera
    scale = np.linalg.norm(ours, axis=1, keepdims=True) / np.linalg.norm(theirs, axis=1, keepdims=True)
    apart = np.linalg.norm(ours - scale * theirs, axis=1) / torso
    groups = np.vstack([JUDGED, LIMBS & JUDGED]) & ~np.asarray(estimate.unseen)
    whole, *limbs = groups @ apart > groups.sum(1) * np.array([_RIVAL_MISS, *[LIMB_MISS] * len(LIMBS)])
    lost_joints = estimate.lost_joints | (np.array(limbs) @ LIMBS) | whole
    return dataclasses.replace(estimate, lost=bool(estimate.lost or whole), lost_joints=lost_joints)


def _image_doubts(body: Body, report: Report, lost: bool) -> tuple[Bool[np.ndarray, "5"], bool]:
    """The doubts, and whether a limb has slipped off the person while some of the person lies bare."""
    if not report.coverage:
        return np.array([report.figure("image_support") < _LEAST_SUPPORT[lost], *[False] * len(LIMBS)]), False
    seen, agreeing, bare = Coverage(*report.coverage)
    names = [part.name for part in body.skeleton.parts]
    groups = np.array([np.isin(names, [f"{side}_{p}" for p in limb]) for limb in _PARTS for side in _SIDES])
    limbs = np.where(groups @ seen > _SPECK, groups @ agreeing / (groups @ seen + 1e-9), 1)
    fit = limbs - _BARE_WEIGHT * bare
    whole = agreeing.sum() / (seen.sum() + 1e-9) < _LEAST_SUPPORT[lost]
    return np.array([whole, *(fit < _LIMB_FIT)]), bool(fit.min() < _SLIPPED and bare > _SOME_BARE)


def judge(body: Body, report: Report, frame: Frame, sizes: np.ndarray, lost: bool) -> Verdict:
    """Hold an estimate against its frame. A track that was `lost` needs more support to be regained."""
    in_view = _in_view(report.seen, sizes)
    detected = (
        np.zeros_like(in_view)
        if frame.keypoints is None
        else np.nan_to_num(frame.keypoints[..., 2]) > CONFIDENT
    )
    if frame.keypoints is not None and (detected & JUDGED).sum() >= 2:
        doubts, slipped = contradicts(report.seen, frame.keypoints), False
        shown = in_view & (detected @ WITNESSES.T)
    else:
        (doubts, slipped), shown = _image_doubts(body, report, lost), in_view & bool(frame.images)
        slipped &= frame.keypoints is None
    doubts[0] |= report.failed or in_view.mean(1).max() < _OUT_OF_VIEW
    return Verdict(doubts, ~shown.any(0), slipped, report.moved)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    """For how many seconds each of a `Verdict`'s findings has held."""

    doubted: Any
    unseen: Any
    dark: Any  # in which nothing at all was seen
    steady: Any  # since the last slip
    placed: Any  # since each limb was last found in another place
    apart: Any = dataclasses.field(metadata=ADDED)  # in which the pose has differed from the leader's

    @classmethod
    def fresh(cls) -> "Record":
        unseen, placed = np.full(len(JOINTS), np.inf), np.full(len(LIMBS), np.inf)
        return cls(np.zeros(1 + len(LIMBS)), unseen, np.array(0.0), np.array(np.inf), placed, np.array(0.0))

    def after(self, verdict: Verdict, seconds: float) -> "Record":
        unseen, dark = (
            np.where(verdict.unseen, self.unseen + seconds, 0),
            (self.dark + seconds) * verdict.unseen.all(),
        )
        steady = 0.0 if verdict.slipped else self.steady + seconds
        doubted, placed = (
            (self.doubted + seconds) * verdict.doubts,
            np.where(verdict.moved, 0, self.placed + seconds),
        )
        return Record(
            doubted, unseen, np.array(dark), np.array(steady), placed, np.array(self.apart + seconds)
        )

    @property
    def blind(self) -> bool:
        """Whether nothing at all has been seen for too long."""
        return bool(self.dark > _BLIND)

    @property
    def shaken(self) -> bool:
        """Whether a limb slipped so lately that the pose cannot be trusted."""
        return bool(self.steady < _SHAKEN)

    @property
    def settling(self) -> Bool[np.ndarray, "4"]:
        """Whether each of `LIMBS` was moved so lately that its place is rough."""
        return self.placed < _SETTLING

    @property
    def lost(self) -> Bool[np.ndarray, "5"]:
        """Whether the whole body is lost, and each of `LIMBS`."""
        return self.doubted > GRACE
