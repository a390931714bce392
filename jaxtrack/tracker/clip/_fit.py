"""`fit_clip`: lift the keypoints, fit what the frames share, then fit every pose."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # loads its submodules on first use
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS, Body
from jaxtrack.lifting import Lifter
from jaxtrack.motion import CentredPosePrior
from jaxtrack.tracker._start import enough_keypoints
from jaxtrack.tracker.clip import _evidence as evidence
from jaxtrack.tracker.clip._evidence import Footage
from jaxtrack.tracker.clip._links import LONGEST_LINK
from jaxtrack.tracker.clip._result import ClipFit, Fitted
from jaxtrack.tracker.clip._setting import Setting, estimated_camera
from jaxtrack.tracker.clip._shared import OFFSETS, SHARED, Shared
from jaxtrack.tracker.clip._solve import Problem
from jaxtrack.tracker.clip._spread import Spread, spread
from jaxtrack.tracker.clip._terms import sole_heights
from jaxtrack.vision import Camera, undistort

_USUAL_HEIGHT = 1.7  # metres
_CLOSEST_FRAMES = 1 / 37  # seconds; faster keypoints are thinned
_STRETCH, _OVERLAP = (
    360,
    24,
)  # frames that are solved together, which bounds the memory, and those added each side
_EXCERPTS = 4  # of a long clip, that between them fill one stretch and settle what all its frames share
_STEPS = (3, 4)  # of Gauss-Newton: before the floor is found, and after
_REPEATS = 3.0  # for each second of a clip, how many times over its frames count what the detector gets wrong
_LEAST_CONTACT = 0.3  # seconds for which a heel or toe must rest, to show the floor
_UNEXPLAINED = 0.1  # metres between a typical keypoint and the fit, beyond which they show no person
_NEIGHBOURS = 21  # frames over which that distance is judged
_PAUSE = 10.0  # seconds put in at a cut


class _Found(NamedTuple):
    """What the frames share, and how well it is known. `miss` is as `Setting.miss` gives it."""

    problem: Problem
    sd: Shared
    level: float | None
    miss: float | None


def _checked(name: str, value: ArrayLike | None, shape: tuple[int, ...], default: ArrayLike) -> np.ndarray:
    if value is not None and np.shape(value) != shape:
        raise InputError(f"{name} must have shape {shape}, not {np.shape(value)}")
    return np.broadcast_to(np.asarray(default if value is None else value, float), shape)


def _usable(keypoints: np.ndarray, times: np.ndarray) -> np.ndarray:
    rows: list[int] = []
    for row, time in enumerate(times):
        if (not rows or time - times[rows[-1]] >= _CLOSEST_FRAMES) and enough_keypoints(keypoints[row, None]):
            rows.append(row)
    return np.array(rows, int)


def _excerpts(count: int) -> np.ndarray:
    if count <= _STRETCH:
        return np.arange(count)
    length = _STRETCH // _EXCERPTS
    return (np.linspace(0, count - length, _EXCERPTS).astype(int)[:, None] + np.arange(length)).ravel()


@dataclasses.dataclass(frozen=True)
class _Fitter:
    body: Body
    lifter: Lifter
    prior: CentredPosePrior
    rotation: np.ndarray
    place: np.ndarray
    level_known: bool  # whether the network is told which way is up

    def problem(self, footage: Footage, shared: np.ndarray) -> tuple[Problem, np.ndarray]:
        """A first guess, and the belief that each heel and toe touches something."""
        lifted = evidence.lift(self.lifter, footage, self.rotation[:, 2] if self.level_known else None)
        seen, known = evidence.sighted(footage, lifted, self.rotation), Shared.of(shared)
        guessed = seen._replace(rotation=seen.rotation @ known.turn, rays=seen.rays / np.exp(known.focal))
        states = evidence.first_states(known.resized(self.body), self.place, guessed)
        touching, planted = evidence.contacts(
            footage, lifted, np.linalg.norm(states[:, :3] - self.place, axis=1)
        )
        return Problem(
            self.body, self.prior, self.place, footage.times, seen, planted, states, shared
        ), touching

    def settle(self, footage: Footage, setting: Setting) -> _Found:
        """Fit the shared unknowns with the poses of this footage."""
        problem, touching = self.problem(footage, np.zeros(SHARED))
        seconds = evidence.durations(footage.times)
        # Evidence that repeats itself is set against a prior that is repeated as often.
        repeats = np.sqrt(_REPEATS * max(seconds.sum(), 1))
        at, _ = problem.improve(_STEPS[0], np.zeros(SHARED), setting.priors().vector / repeats)
        level = miss = None
        if seconds @ touching.max(1) > _LEAST_CONTACT:
            heights = sole_heights(self.body, at.joints)
            level = float(np.quantile(heights, 0.3, weights=touching + 1e-9, method="inverted_cdf"))
            miss, problem.seen = (
                setting.miss(level, self.place[2]),
                evidence.with_floor(problem.seen, touching),
            )
            problem.shared = Shared.of(problem.shared)._replace(floor=level).vector
        priors = setting.priors(level, miss is not None).vector
        _, precision = problem.improve(_STEPS[1], np.zeros(SHARED), priors / repeats)
        sd = Shared.of(repeats * np.sqrt(np.diag(np.linalg.inv(precision))))
        return _Found(
            problem,
            sd._replace(focal=setting.focal_left(sd.focal if level is not None else np.inf)),
            level,
            miss,
        )

    def stretch(self, footage: Footage, found: _Found) -> Problem:
        """Fit the poses of more footage, with the shared unknowns held."""
        shared = found.problem.shared
        problem, touching = self.problem(footage, shared)
        for steps in _STEPS:
            problem.improve(steps, shared, np.full(SHARED, 1e-6))
            problem.seen = (
                problem.seen if found.level is None else evidence.with_floor(problem.seen, touching)
            )
        return problem


def _rows(problem: Problem) -> tuple[np.ndarray, ...]:
    """Each frame's pose, joints and typical miss of a keypoint in metres, and then its `Spread`."""
    at = problem.terms()[0]
    return at.poses, at.joints, problem.misses(at), *spread(problem, evidence.alone(problem.seen))


def fit_clip(
    keypoints: Float[ArrayLike, "frames joints 3"],
    times: Float[ArrayLike, "frames"],
    camera: Camera,
    *,
    height: float | None = None,
    placed: bool = True,
    focal_sd: float = 0.0,
    depths: Float[ArrayLike, "frames joints"] | None = None,
    rotation: Float[ArrayLike, "frames 3 3"] | None = None,
    zoom: Float[ArrayLike, "frames"] | None = None,
    cuts: Bool[ArrayLike, "frames"] | None = None,
    lengths: bool = True,
    lifter: Lifter | None = None,
    progress: Callable[[int], object] = lambda frames: None,
) -> ClipFit:
    """Fit a person's motion to all of one camera's keypoints at once, with the lifting network's depths.

    It also fits the limbs' lengths, the offsets between the detector's points and our joints, and the floor.

    Args:
        keypoints: (u, v, confidence) in the order of `body.JOINTS`; confidence 0 or NaN marks a gap.
        times: increasing seconds.
        camera: its pose may be a guess, such as `Camera.phone`'s.
        height: the person's stature, in metres.
        placed: whether the camera's pose was measured. If not, its tilt and its height are estimated.
        focal_sd: the relative uncertainty of the camera's focal length, which is estimated unless this is 0.
        depths: the detector's own distances of the joints behind the hips, in metres.
        rotation: how the camera has turned in each frame, as in `Frame`.
        zoom: likewise.
        cuts: whether each frame begins a new shot.
        lengths: whether to fit the limbs' lengths, or keep average proportions.
        lifter: by default, the shipped network.
        progress: called with the number of frames just done.
    """
    times = np.asarray(times, float)
    if times.ndim != 1 or not np.isfinite(times).all() or not (np.diff(times) > 0).all():
        raise InputError("times must be increasing seconds, one for each frame")
    if not isinstance(camera, Camera) or np.ndim(camera.focal) != 1:
        raise InputError("a clip is fitted to the keypoints of one Camera")
    if (height is not None and not 0 < height < np.inf) or not 0 <= focal_sd < 1:
        raise InputError(f"the height must be positive and focal_sd from 0 to 1, not {height} and {focal_sd}")
    shape = (len(times), len(JOINTS))
    points = _checked("keypoints", keypoints, (*shape, 3), 0)
    rays = undistort(points[..., :2], camera) / _checked("zoom", zoom, shape[:1], 1)[:, None, None]
    sure = np.nan_to_num(points[..., 2]).clip(0, 1) * (np.abs(rays) < 20).all(-1)
    if not len(rows := _usable(sure[..., None].repeat(3, -1), times)):
        raise InputError("no frame has 6 of the 12 limb joints, or the face and both shoulders")
    shots = np.cumsum(_checked("cuts", cuts, shape[:1], 0))
    footage = Footage(
        times + _PAUSE * shots,
        np.where(sure[..., None] > 0, rays, 0),
        sure,
        _checked("rotation", rotation, (len(times), 3, 3), np.eye(3)),
        np.nan_to_num(_checked("depths", depths, shape, 0)),
    ).take(rows)
    lifter, excerpts = lifter or Lifter.load(), footage.take(_excerpts(len(rows)))
    turn, place = (
        np.asarray(camera.rotation, float),
        -np.asarray(camera.translation, float) @ np.asarray(camera.rotation),
    )
    if not placed:
        turn = evidence.levelled(turn, evidence.upward(evidence.lift(lifter, excerpts, None), excerpts))
    # After a cut, the camera may be anywhere.
    fitter = _Fitter(
        Body.human(height or _USUAL_HEIGHT),
        lifter,
        CentredPosePrior.load(),
        turn,
        place,
        placed or not np.ptp(shots[rows]),
    )
    setting = Setting(placed, height is not None, focal_sd, lengths)
    found, parts = fitter.settle(excerpts, setting), []
    for first in range(0, len(rows), _STRETCH):
        begun = max(first - _OVERLAP, 0)
        more = footage.take(slice(begun, first + _STRETCH + _OVERLAP))
        problem = found.problem if len(rows) <= _STRETCH else fitter.stretch(more, found)
        parts.append([column[first - begun :][:_STRETCH] for column in _rows(problem)])
        ends = np.append(rows, len(times))
        progress(int(ends[min(first + _STRETCH, len(rows))] - ends[first] * (first > 0)))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return _assembled(columns, found, fitter, setting, camera, times[rows], footage.times)


def _assembled(
    columns: list[np.ndarray],
    found: _Found,
    fitter: _Fitter,
    setting: Setting,
    camera: Camera,
    times: np.ndarray,
    paused: np.ndarray,
) -> ClipFit:
    (poses, joints, misses), doubt, shared = (
        columns[:3],
        Spread(*columns[3:]),
        Shared.of(found.problem.shared),
    )
    typical = scipy.ndimage.median_filter(np.nan_to_num(misses, nan=np.inf), _NEIGHBOURS, mode="reflect")
    if not (kept := (typical < _UNEXPLAINED) & np.isfinite(joints).all((1, 2))).any():
        raise InputError(f"no human pose fits the keypoints: the best misses by {np.median(misses):.2f} m")
    body, floor = shared.resized(fitter.body), None if found.level is None else float(shared.floor)
    figures: dict[str, tuple[float, float]] = {}
    notes: list[str] = []
    if not setting.placed:
        lowered = np.array([0, 0, floor or 0], np.float32)
        poses[:, :3], joints, floor = poses[:, :3] - lowered, joints - lowered, floor and 0.0
        reach = None if floor is None else float(np.median(doubt.distance))
        given = fitter.rotation, fitter.place - lowered, shared, found.sd, setting, reach
        camera, figures, notes = estimated_camera(camera, *given)
    elif floor is not None and found.miss is None:
        notes.append(
            f"The feet rest at z = {floor:.2f} m, and not near 0, so the floor does not give the scale."
        )
    if not setting.stated:
        source = f"taken to be {_USUAL_HEIGHT} m" if found.miss is None else "judged from the cameras"
        notes.append(f"No height was given, so it is {source}.")
    pose_variance, joints_variance = doubt.variances(float(body.stature), typical)
    clearance = sole_heights(body, joints).min(1) - (floor or 0)
    distance_sd = setting.distance_error(found.miss, found.sd, clearance) * doubt.distance
    along = (distance_sd[:, None] * doubt.sight) ** 2
    pose_variance[:, :3] += along
    posture_sd = np.median(np.sqrt(joints_variance.sum(-1)), axis=1)
    each = (
        poses,
        pose_variance**0.5,
        joints,
        (joints_variance + along[:, None]) ** 0.5,
        doubt.sight,
        posture_sd,
        distance_sd,
    )
    joined = (np.diff(paused, prepend=-np.inf) <= LONGEST_LINK) & np.append(False, kept[:-1])
    return ClipFit(
        body,
        camera,
        times[kept],
        Fitted(*(rows[kept].astype(np.float32) for rows in each)),
        joined[kept],
        dict(zip(OFFSETS, shared.offsets.tolist(), strict=True)),
        figures,
        floor,
        tuple(notes),
    )
