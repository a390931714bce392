"""Putting every view on the first one's clock, and finding their offsets from the person's motion."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.keypoints import LIMB_JOINTS, Keypoints
from jaxtrack.io.video import Retimed, Video
from jaxtrack.pipeline.views._geometry import apparent_stature, at_frames, epipolar_errors, undistorted
from jaxtrack.pipeline.views._sides import steady_sides
from jaxtrack.vision import Camera

_SAME_INSTANT, _NEAR, _NEIGHBOURS = 0.2, 0.6, 1.6  # in frames of the view
_LONGEST_OFFSET = 30.0  # seconds
_COARSE_STEP = 1 / 15  # seconds; a limb hardly turns round in less
_LEAST_OVERLAP = 0.5  # of the shorter view
_INSTANTS = 100  # compared for each trial offset
_OUTLIER = 0.05  # of the person's height; a larger miss is a detector's mistake
_DETECTOR_NOISE = 0.001  # of the person's height; no two views agree better by more than chance
_AS_GOOD = 1.1  # a factor on the miss; in repeated motion, the smallest such offset is taken
CLEAR_GAIN = 1.25  # the factor by which an offset must lessen the miss, to be used unasked


def period(times: np.ndarray) -> float:
    """The usual seconds between frames."""
    return float(np.median(np.diff(times))) if len(times) > 1 else np.inf


def nearest(times: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """The frame that is closest to each instant."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, instants)


def at_instants(keypoints: Keypoints, times: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """(instants, joints, 3), interpolated between neighbours, and empty where frames were dropped."""
    step, closest = period(times), nearest(times, instants)
    away = np.abs(times[closest] - instants)
    points = at_frames(keypoints, closest) * (away <= _NEAR * step)[:, None, None]
    if len(times) < 2:
        return points
    after = np.searchsorted(times, instants).clip(1, len(times) - 1)
    span = times[after] - times[after - 1]
    share = ((instants - times[after - 1]) / span)[:, None, None]
    early, late = at_frames(keypoints, after - 1), at_frames(keypoints, after)
    between = ((away > _SAME_INSTANT * step) & (span < _NEIGHBOURS * step))[:, None, None] & (
        abs(share - 0.5) < 0.5
    )
    return np.where(
        between & (early[..., 2:] * late[..., 2:] > 0), early + share * (late - early), points
    ).astype(np.float32)


def _keeps_time(times: np.ndarray, instants: np.ndarray) -> bool:
    count = min(len(times), len(instants))
    return bool(np.abs(times[:count] - instants[:count]).max() <= _SAME_INSTANT * period(times))


def keypoints_on(keypoints: Keypoints, times: np.ndarray, instants: np.ndarray, frames: range) -> Keypoints:
    """A view's keypoints in `frames` of another clock, whose frames fall at `instants` of its own `times`."""
    if _keeps_time(times, instants):
        kept = (frames.start <= keypoints.frames) & (keypoints.frames < frames.stop)
        depths = None if keypoints.depths is None else keypoints.depths[kept]
        return Keypoints(keypoints.frames[kept], keypoints.points[kept], depths)
    points = at_instants(keypoints, times, instants[frames.start : frames.stop])
    seen = points.any(axis=(1, 2))
    return Keypoints(frames.start + np.flatnonzero(seen), points[seen])


def video_on(
    video: Video, times: np.ndarray, instants: np.ndarray, clock: np.ndarray, notes: list[str]
) -> Video:
    """The video's nearest frame to each of `instants`, with a note on any frames that it dropped."""
    if _keeps_time(times, instants) and len(times) >= len(instants):
        return video
    picks = nearest(times, instants)
    dropped = np.flatnonzero(
        (np.abs(times[picks] - instants) > 1.5 * _NEAR * period(times)) & (instants > times[0])
    )
    if len(dropped):
        notes.append(
            f"{video.name} has no frame for {len(dropped)} of the first video's, from frame {dropped[0]} "
            f"on; there its nearest picture is used, and none of its keypoints."
        )
    return Retimed(video, picks, clock)


def given_offsets(offsets: Sequence[float | str] | str | None, views: int) -> np.ndarray | None:
    """Seconds for each view, with the first at 0; None if they are to be estimated."""
    words = [] if offsets is None else list(np.atleast_1d(np.array(offsets, object)))
    if offsets is None or words == ["auto"]:
        return None
    try:
        seconds = np.array([0] * (len(words) == views - 1) + words, float)
    except (ValueError, TypeError):
        seconds = np.zeros(0)
    if seconds.shape != (views,) or not np.isfinite(seconds).all():
        raise InputError(f"--offsets takes 'auto', or a number of seconds for each of the {views} views")
    return seconds - seconds[0]


@dataclass(frozen=True)
class Offset:
    """How long after the first a view began, by how much their rays then miss, and the gain on none."""

    seconds: float
    miss: float
    gain: float


def _fitted_geometry(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The fundamental matrix of (points, 3) sights, by Hartley's (1997) eight-point method, reweighted."""
    frames = []
    for view in (first, second):
        centre, spread = view[:, :2].mean(0), view[:, :2].std(0).mean() + 1e-9
        frames.append(np.array([[1, 0, -centre[0]], [0, 1, -centre[1]], [0, 0, spread]]) / spread)
    a, b = (
        np.column_stack([v[:, :2], np.ones(len(v))]) @ f.T
        for v, f in zip((first, second), frames, strict=True)
    )
    rows, weights = (b[:, :, None] * a[:, None]).reshape(-1, 9), np.ones(len(a))
    for _ in range(2):
        entries = np.linalg.eigh((rows.T * weights) @ rows)[1][:, 0]
        misses = np.abs(rows @ entries)
        weights = 1 / (1 + (misses / (3 * np.median(misses) + 1e-12)) ** 2)
    return frames[1].T @ entries.reshape(3, 3) @ frames[0]


def estimate_offset(
    keypoints: Sequence[Keypoints],
    times: Sequence[np.ndarray],
    cameras: Sequence[Camera],
    geometry: np.ndarray | None,
) -> Offset | None:
    """The offset at which two views' rays meet best, or None if they share too little to tell.

    `geometry` is their essential matrix. Without it, one is fitted for each trial offset.
    """
    first, second = map(steady_sides, keypoints)
    pairs = list(itertools.product(first, second))[:2]  # only whether the two agree matters
    found = [_best_offset(pair, times, cameras, geometry) for pair in pairs]
    return min(filter(None, found), key=lambda offset: offset.miss, default=None)


def _best_offset(
    keypoints: Sequence[Keypoints],
    times: Sequence[np.ndarray],
    cameras: Sequence[Camera],
    geometry: np.ndarray | None,
) -> Offset | None:
    views = []
    for view, own, camera in zip(keypoints, times, cameras, strict=True):
        points = undistorted(view.points, camera)
        kept = points[:, LIMB_JOINTS].any(axis=(1, 2)) & (view.frames < len(own))
        views.append(Keypoints(view.frames[kept], points[kept]))
    if min(len(view.frames) for view in views) < 10:
        return None
    size = np.mean([apparent_stature(view.points[:: 1 + len(view.frames) // 500]) for view in views])
    # The second view's own clock is made of the frames that have keypoints, which may be every k-th.
    first_times, second_times = (own[view.frames] for own, view in zip(times, views, strict=True))
    second = Keypoints(np.arange(len(second_times)), views[1].points)
    least = _LEAST_OVERLAP * min(np.ptp(first_times), np.ptp(second_times))

    def miss(offset: float) -> float:
        start, stop = np.searchsorted(first_times, second_times[[0, -1]] + offset + [-1e-9, 1e-9])
        if stop - start < 5 or first_times[stop - 1] - first_times[start] < least:
            return np.inf
        rows = np.linspace(start, stop - 1, min(_INSTANTS, stop - start)).astype(int)
        a = views[0].points[rows][:, LIMB_JOINTS]
        b = at_instants(second, second_times, first_times[rows] - offset)[:, LIMB_JOINTS]
        if (both := a[..., 2] * b[..., 2] > 0).sum() < 30:
            return np.inf
        errors = (
            epipolar_errors(a, b, _fitted_geometry(a[both], b[both]) if geometry is None else geometry) / size
        )
        if not (both := np.isfinite(errors)).any():
            return np.inf
        # A detector puts each joint a little differently from each side, whatever the offset.
        errors = np.nan_to_num(errors).clip(-_OUTLIER, _OUTLIER)
        bias = errors.sum(0) / both.sum(0).clip(1) * (geometry is not None)
        return float(np.hypot(np.abs(errors - bias / 2)[both].mean(), _DETECTOR_NOISE))

    step = min(period(times[0]), period(times[1]))
    stride = max(1, round(_COARSE_STEP / step))
    reach = int(min(_LONGEST_OFFSET, max(first_times[-1], second_times[-1])) / step / stride)
    coarse = stride * step * np.arange(-reach, reach + 1)
    misses = np.array([miss(offset) for offset in coarse])
    if not np.isfinite(misses).any():
        return None
    padded = np.pad(misses, 1, constant_values=np.inf)
    valleys = np.flatnonzero(
        (misses <= padded[:-2]) & (misses <= padded[2:]) & (misses <= 1.5 * misses.min())
    )
    found = []
    for centre in [*sorted(coarse[valleys], key=abs)[:6], coarse[misses.argmin()]]:
        fine = centre + step * np.arange(-stride, stride + 1)
        values = np.array([miss(offset) for offset in fine])
        best, around = fine[values.argmin()], values[max(values.argmin() - 1, 0) :][:3]
        # The squared miss is a parabola about the true offset.
        if len(around) == 3 and around.argmin() == 1 and np.isfinite(around).all():
            before, here, after = around**2
            best += step * (before - after) / (2 * (before - 2 * here + after))
        found.append((float(values.min()), float(best)))
    smallest, seconds = min(
        (pair for pair in found if pair[0] <= _AS_GOOD * min(found)[0]), key=lambda pair: abs(pair[1])
    )
    return Offset(seconds, smallest, float(misses[reach] / smallest))
