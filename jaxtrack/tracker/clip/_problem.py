"""From a clip's keypoints to the frames that are fitted, their evidence, and what is known beforehand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads its submodules on first use
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS, Body
from jaxtrack.cues import Cue
from jaxtrack.lifting import LEAST_CONFIDENCE, Lifter
from jaxtrack.motion import CentredPosePrior
from jaxtrack.tracker._pose_model import checked_cues
from jaxtrack.tracker._start import enough_keypoints
from jaxtrack.tracker.clip._evidence import LONGEST_LINK, Evidence, Footage, gather, levelled, nearest
from jaxtrack.tracker.clip._images import Sampling
from jaxtrack.tracker.clip._legs import with_legs_sorted
from jaxtrack.tracker.clip._person import USUAL_HEIGHT, Setting
from jaxtrack.tracker.clip._travel import VEERING, first_guess
from jaxtrack.vision import Camera, undistort

_UNSEEN = 0.12  # seconds without keypoints that are interpolated, and that are extrapolated at either end
_PAUSE = 10.0  # seconds put in at a cut
_STRAY = (
    0.05  # of the person's radius in the image: a keypoint so far off its neighbours' curve is not pooled
)


def _checked(name: str, value: ArrayLike | None, shape: tuple[int, ...], default: ArrayLike) -> np.ndarray:
    if value is not None and np.shape(value) != shape:
        raise InputError(f"{name} must have shape {shape}, not {np.shape(value)}")
    return np.broadcast_to(np.asarray(default if value is None else value, np.float32), shape)


def _chosen(times: np.ndarray, usable: np.ndarray, closest: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit, and their times with a pause at each long gap. Short gaps get rows of their own."""
    seen: list[int] = []
    for row in np.flatnonzero(usable).tolist():
        if not seen or times[row] - times[seen[-1]] >= closest:
            seen.append(row)
    marks = np.concatenate([[-np.inf], times[seen], [np.inf]])
    after = np.searchsorted(marks, times)
    gap, apart = marks[after] - marks[after - 1], np.minimum(marks[after] - times, times - marks[after - 1])
    wanted = (apart >= closest) & (gap > _UNSEEN) & ((gap <= LONGEST_LINK) | (apart <= _UNSEEN))
    filled: list[int] = []
    for row in np.flatnonzero(wanted).tolist():
        if not filled or times[row] - times[filled[-1]] >= closest:
            filled.append(row)
    rows, stretches = np.sort(seen + filled), np.cumsum(np.diff(marks[:-1]) > LONGEST_LINK)
    return rows, times[rows] + _PAUSE * stretches[nearest(times[seen], times[rows])]


def _pooled(times: np.ndarray, rays: np.ndarray, shown: np.ndarray, rate: float) -> np.ndarray:
    """A fast camera's keypoints, each on the parabola through those as far as the next fitted frames.

    So the frames that are not fitted count too, and their noise does not alias.
    """
    step = np.median(np.diff(times)) if len(times) > 1 else np.inf
    reach = round(1 / rate / step)
    if reach < 2 or len(times) <= 2 * reach:
        return rays
    width, counts = 2 * reach + 1, shown.sum(1)[:, None, None].clip(1)
    smooth = scipy.signal.savgol_filter(rays, width, 2, axis=0)
    spread = ((rays - rays.sum(1, keepdims=True) / counts) * shown[..., None]) ** 2
    radius = np.sqrt(spread.sum((1, 2), keepdims=True) / counts)
    uneven = np.abs(np.diff(times, prepend=times[0] - step) - step) > step / 2
    unfit = ~shown | uneven[:, None] | (np.abs(rays - smooth) > _STRAY * radius).any(-1)
    return np.where(scipy.ndimage.maximum_filter1d(unfit, width, axis=0)[..., None], rays, smooth)


class Problem(NamedTuple):
    """A clip, ready to be solved a window at a time.

    Attributes:
        rows: those of the frames given that are fitted, and `times` their seconds.
        rotations: the cameras', before they turn; levelled, if they were not placed.
        level: whether the network is told which way is up.
        sampling: if the paths are to be drawn by HMC.
    """

    rows: Int[np.ndarray, "frames"]
    times: Float[np.ndarray, "frames"]
    views: list[Footage]
    cameras: list[Camera]
    rotations: Float[np.ndarray, "cameras 3 3"]
    setting: Setting
    lifter: Lifter
    level: bool
    sampling: Sampling | None

    def evidence(self, rows: np.ndarray | slice) -> tuple[Evidence, np.ndarray]:
        """That of some of the fitted frames, and their states' first guess."""
        views, setting = [view.take(rows) for view in self.views], self.setting
        seen, states = gather(setting.body, self.lifter, views, self.rotations, setting.places, self.level)
        if setting.carried:
            states = np.hstack([states, first_guess(seen.gaps, seen.ground)])
        return seen, states


def excerpts(count: int, most: int) -> np.ndarray:
    """All the rows, or if they are too many, four stretches that are spread over them."""
    if count <= most:
        return np.arange(count)
    return (np.linspace(0, count - most // 4, 4).astype(int)[:, None] + np.arange(most // 4)).ravel()


def problem(
    keypoints: ArrayLike,
    times: ArrayLike,
    camera: Camera | Sequence[Camera],
    *,
    height: float | None = None,
    placed: bool = True,
    focal_sd: float = 0.0,
    depths: ArrayLike | None = None,
    rotation: ArrayLike | None = None,
    zoom: ArrayLike | None = None,
    cuts: Bool[ArrayLike, "frames"] | None = None,
    lengths: bool = True,
    lifter: Lifter | None = None,
    rate: float = 30.0,
    cues: Sequence[Cue | str] | None = None,
    images: Any = None,
    camera_travels: bool = False,
    sided: ArrayLike | None = None,
) -> Problem:
    """From the arguments of `fit_clip`."""
    times = np.asarray(times, float)
    if times.ndim != 1 or not np.isfinite(times).all() or not (np.diff(times) > 0).all():
        raise InputError("times must be increasing seconds, one for each frame")
    cameras: list[Any] = list(camera) if isinstance(camera, list | tuple) else [camera]
    if not cameras or not all(isinstance(one, Camera) and np.ndim(one.focal) == 1 for one in cameras):
        raise InputError("a clip is fitted to the keypoints of one Camera, or of a list of them")
    if len(cameras) > 1 and (focal_sd or not placed):
        raise InputError("several cameras must be calibrated and placed")
    if len(cameras) > 1 and camera_travels:
        raise InputError("a camera that travels must be the only one")
    if (height is not None and not 0 < height < np.inf) or not 0 <= focal_sd < 1:
        raise InputError(f"the height must be positive and focal_sd from 0 to 1, not {height} and {focal_sd}")
    if cues and images is None and any(cue.needs == "image" for cue in checked_cues(cues)):
        raise InputError("these cues need images, and none were given")
    if not rate > 0:
        raise InputError(f"the rate must be positive, not {rate}")
    lead = (len(times),) if isinstance(camera, Camera) else (len(times), len(cameras))

    def by_camera(
        name: str, value: ArrayLike | None, shape: tuple[int, ...], default: ArrayLike
    ) -> np.ndarray:
        return _checked(name, value, lead + shape, default).reshape(len(times), -1, *shape).swapaxes(0, 1)

    shots, views = np.cumsum(_checked("cuts", cuts, lead[:1], 0)), []
    given = (
        by_camera("keypoints", keypoints, (len(JOINTS), 3), 0),
        by_camera("rotation", rotation, (3, 3), np.eye(3)),
        by_camera("zoom", zoom, (), 1),
    )
    further = (
        by_camera(name, own, (len(JOINTS),), 0) for name, own in (("depths", depths), ("sided", sided))
    )
    for one, points, turns, zooms, deep, known in zip(cameras, *given, *further, strict=True):
        rays = undistort(points[..., :2], one) / zooms[:, None, None]
        sure = np.nan_to_num(points[..., 2]).clip(0, 1) * (np.abs(rays) < 20).all(-1)
        sure *= sure > LEAST_CONFIDENCE
        usable = np.array([enough_keypoints(row[None, :, None].repeat(3, -1)) for row in sure], bool)
        rays = _pooled(times, np.where(sure[..., None] > 0, rays, 0), sure > 0, rate)
        views.append(Footage(times, rays, sure, turns, np.nan_to_num(deep), usable, known > 0))
    if not (usable := np.any([view.usable for view in views], axis=0)).any():
        raise InputError("no frame has 6 of the 12 limb joints, or the face and both shoulders")
    rows, paused = _chosen(times + _PAUSE * shots.astype(float), usable, 0.81 / rate)
    views = [with_legs_sorted(view.take(rows)._replace(times=paused)) for view in views]
    lifter = lifter or Lifter.load()
    rotations = np.array([one.rotation for one in cameras], float)
    places = -np.einsum("ci,cij->cj", np.array([one.translation for one in cameras], float), rotations)
    if not placed:
        good = views[0].take(views[0].usable)
        rotations = levelled(lifter, good.take(excerpts(len(good.times), 360)), rotations[0])[None]
    setting = Setting(
        Body.human(height or USUAL_HEIGHT),
        places.astype("f"),
        rotations[0].astype("f"),
        CentredPosePrior.load(),
        np.bool_(placed),
        np.bool_(height is not None),
        np.float32(focal_sd),
        np.bool_(lengths),
        np.bool_(all(view.depths.any() for view in views)),
        veering=VEERING[int(rotation is None)] if camera_travels else None,
    )
    # After a cut, the camera may be anywhere.
    level = placed or not np.ptp(shots[rows])
    sampling = (
        None if cues is None else Sampling(checked_cues(cues), images, *(own.swapaxes(0, 1) for own in given))
    )
    return Problem(rows, times[rows], views, cameras, rotations, setting, lifter, level, sampling)
