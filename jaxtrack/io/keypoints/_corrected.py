"""Keypoints with a user's corrections made."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.body import JOINTS, TWINS
from jaxtrack.io.keypoints._corrections import PARTS, Correction
from jaxtrack.io.keypoints._keypoints import Keypoints

# Both were set by marking the true places where a detector was off, in four clips with a 3D reference.
_JOINED = 0.25  # seconds; marks of one joint that are no further apart are interpolated
_CARRIED = 0.3  # seconds beyond the marks over which their shift of the detections fades
_SKIPPED = 0.12  # seconds; the fit takes no frame between sightings this close
_SAME_INSTANT = 0.021  # seconds; a solver takes about 30 frames a second, so one of them is this near


def disregarded(corrections: Sequence[Correction], frames: np.ndarray) -> np.ndarray:
    """(frames, joints) whether the corrections leave a joint out, and do not place it."""
    out = np.zeros((len(frames), len(JOINTS)), bool)
    for row in sorted(corrections, key=lambda row: row.action == "place"):
        if row.action != "swap":
            out[np.ix_((row.first <= frames) & (frames <= row.last), np.array(PARTS[row.part]))] = (
                row.action != "place"
            )
    return out


def _carry(points: np.ndarray, times: np.ndarray, rows: np.ndarray, end: int, shift: np.ndarray) -> None:
    """Shift the detections in `rows`, which lead away from `end`, until the detector comes right itself."""
    before = points[end, :2].copy()
    for row in rows:
        step, share = points[row, :2] - before, abs(times[row] - times[end]) / _CARRIED
        if share >= 1 or not points[row, 2] or np.linalg.norm(step - shift) < np.linalg.norm(step):
            return
        before = points[row, :2].copy()
        points[row, :2] += shift * (1 - share**2) ** 2


def _place(points: np.ndarray, depths: np.ndarray, times: np.ndarray, at: np.ndarray, to: np.ndarray) -> None:
    """Move one joint's (rows, 3) onto marks at increasing times."""
    paths = np.split(np.arange(len(at)), 1 + np.flatnonzero(np.diff(at) > _JOINED + 1e-6))
    # A mark on a frame that the detector or the solver passes over must reach the frames beside it.
    firsts = [min(at[p[0]] - _SAME_INSTANT, times[times <= at[p[0]]][-1]) for p in paths]
    lasts = [max(at[p[-1]] + _SAME_INSTANT, times[times >= at[p[-1]]][0]) for p in paths]
    covered = [(first <= times) & (times <= last) for first, last in zip(firsts, lasts, strict=True)]
    marked, seen = np.any(covered, axis=0), points[:, 2] > 0
    for path, inside in zip(paths, covered, strict=True):
        rows = np.flatnonzero(inside)
        if len(path) > 1:
            pixels = scipy.interpolate.CubicSpline(at[path], to[path], bc_type="natural")(times[rows])
        elif seen[rows].all():  # It moves as the detection does.
            found = [np.interp(at[path[0]], times[rows], axis) for axis in points[rows, :2].T]
            pixels = points[rows, :2] + to[path] - found
        else:
            pixels = to[path].repeat(len(rows), 0)
        for side, way in ((0, -1), (-1, 1)):
            onward = np.arange(rows[side] + way, -1 if way < 0 else len(times), way)
            onward = onward[np.logical_and.accumulate(~marked[onward])]
            if seen[rows[side]]:
                _carry(points, times, onward, rows[side], pixels[side] - points[rows[side], :2])
        points[rows] = np.column_stack([pixels, np.ones(len(rows))])
    # The detector's depth belongs to the wrong place.
    if (kept := seen & ~marked).any():
        depths[marked] = np.interp(times[marked], times[kept], depths[kept])


def _bring(points: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    """Move a heel or toe with its ankle, where it had gone astray with it. It would pull the ankle back."""
    old, new = (np.linalg.norm((points - ankle)[:, :2], axis=1) for ankle in (before, after))
    astray = (old < new) & (points[:, 2] * before[:, 2] > 0)
    points[astray, :2] += (after - before)[astray, :2]


def _skipped(frames: np.ndarray, seen: np.ndarray, times: np.ndarray) -> np.ndarray:
    marks = np.concatenate([[-np.inf], times[seen], [np.inf]])
    after = np.searchsorted(seen, frames) + 1
    return marks[after] - marks[after - 1] < _SKIPPED


def corrected(keypoints: Keypoints, times: np.ndarray, corrections: Sequence[Correction]) -> Keypoints:
    """One view's keypoints, given each of its frames' time.

    Swaps come first, so that the other rows name the person's true sides. Places come last.
    """
    if not corrections:
        return keypoints
    places = [row for row in corrections if row.action == "place" and row.first < len(times)]
    places = [dataclasses.replace(row, last=min(row.last, len(times) - 1)) for row in places]
    timed = keypoints.frames < len(times)  # A file may go on past its video.
    frames = known = keypoints.frames[timed]
    if places:
        more = np.arange(min(row.first for row in places), max(row.last for row in places) + 1)
        frames = np.union1d(frames, more[~_skipped(more, known, times)])
    own = np.searchsorted(frames, known)
    values = np.zeros((len(frames), len(JOINTS), 4), np.float32)
    values[own, :, :3] = keypoints.points[timed]
    values[own, :, 3] = 0 if keypoints.depths is None else keypoints.depths[timed]
    for row in sorted(corrections, key=lambda row: row.action != "swap"):
        rows, joints = (row.first <= frames) & (frames <= row.last), np.array(PARTS[row.part])
        if row.action != "place":
            values[np.ix_(rows, joints)] = values[np.ix_(rows, TWINS[joints])] if row.action == "swap" else 0
    for name in sorted({row.part for row in places}, key=JOINTS.index):
        marks = {f: row.pixel for row in places if row.part == name for f in range(row.first, row.last + 1)}
        order, joint = sorted(marks), values[:, JOINTS.index(name)]
        before = joint[:, :3].copy()
        _place(joint[:, :3], joint[:, 3], times[frames], times[order], np.array([marks[f] for f in order]))
        for end in PARTS[name.replace("ankle", "foot")][1:]:
            _bring(values[:, end, :3], before, joint[:, :3])
    kept = values[..., 2].any(1)
    return Keypoints(
        frames[kept], values[kept, :, :3], None if keypoints.depths is None else values[kept, :, 3]
    )
