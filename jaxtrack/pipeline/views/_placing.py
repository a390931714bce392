"""Placing cameras that were never calibrated, with the person as the calibration object.

The joints are triangulated anew for each trial placing, so that only the cameras are unknown. A person
is too small and too flat to fix the cameras by rays alone. Limbs that keep their lengths, human
proportions and a phone's usual lens do the rest.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.io.keypoints import Keypoints
from jaxtrack.pipeline.views._geometry import (
    BONE_SHARES,
    BONES,
    Sights,
    apparent_stature,
    at_frames,
    bone_lengths,
    in_cameras,
    intersect,
    is_mirrored,
    shared_frames,
    triangulate,
    undistorted,
)
from jaxtrack.pipeline.views._sides import steady_sides
from jaxtrack.vision import Camera

_BEARINGS = 8  # starting directions for each camera, round the person
_FIRST_INSTANTS, _INSTANTS = 16, 60
_RAY_SD, _BONE_SD = 0.008, 0.012  # shares of stature: a detector's error, and a bone's change between frames
_PROPORTION_SD = 0.1  # of a bone's usual length
_FOCAL_SD = 0.2  # of the logarithm of an assumed focal length
_INDEPENDENT_INSTANTS = 10  # a detector's errors persist, so a clip counts for no more than this many frames
_FEWEST_POINTS = 8

_Fit = tuple[float, np.ndarray]  # a cost, and a rotation vector with a translation


def _cost(fit: _Fit) -> float:
    return fit[0]


def _placings(unknowns: np.ndarray, distance: float) -> np.ndarray:
    """The first camera looks along +z at the origin; the others have a rotation vector and a translation."""
    rows = np.vstack([[0, 0, 0, 0, 0, distance], unknowns.reshape(-1, 6)])
    return np.concatenate(
        [scipy.spatial.transform.Rotation.from_rotvec(rows[:, :3]).as_matrix(), rows[:, 3:, None]], -1
    )


def _softened(residuals: np.ndarray) -> np.ndarray:
    """Residuals whose squares sum to Cauchy's loss."""
    return np.sign(residuals) * np.sqrt(4 * np.log1p(residuals**2 / 4))


def _residuals(sights: Sights, placings: np.ndarray) -> np.ndarray:
    """How badly the rays meet and the limbs hold, in standard deviations, for a person of stature 1."""
    seen = sights[..., 2] > 0
    known = seen.sum(0) >= 2
    joints = intersect(sights, placings)
    local = in_cameras(joints, placings)
    lengths, whole = bone_lengths(joints), known[:, BONES].all(-1)
    used = whole.any(0)
    usual = (lengths * whole).sum(0) / whole.sum(0).clip(1)
    size = usual.sum() / BONE_SHARES[used].sum() + 1e-9
    misses = (local[..., :2] - sights[..., :2] * np.abs(local[..., 2:])) * sights[..., 2:] / size
    behind = np.minimum(local[..., 2], 0)[seen & known] / size
    each = np.concatenate(
        [misses[seen & known].ravel() / _RAY_SD, behind / _RAY_SD, (lengths - usual)[whole] / size / _BONE_SD]
    )
    share = np.sqrt(min(1, _INDEPENDENT_INSTANTS / sights.shape[1]))
    proportions = (usual / size / BONE_SHARES - 1)[used] / _PROPORTION_SD
    return np.concatenate([share * _softened(each), proportions, [np.log(size) / _PROPORTION_SD]])


def _starts(sights: np.ndarray, seen: np.ndarray, target: np.ndarray) -> Iterator[np.ndarray]:
    """Rotation vectors and translations from all round a person at `target`, who appears as in `sights`."""
    place = np.append(sights[seen, :2].mean(0), 1) / apparent_stature(sights)
    for bearing in (np.arange(_BEARINGS) + 0.5) / _BEARINGS * 2 * np.pi - np.pi:
        turn = scipy.spatial.transform.Rotation.from_rotvec([0, bearing, 0])
        yield np.concatenate([turn.as_rotvec(), place - turn.apply(target)])


def _spread(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _FIRST_INSTANTS)).astype(int)]


def _beside(pair: Sights, distance: float) -> _Fit:
    """The second view's placing, with the first at `distance` from a person of stature 1."""
    shared = pair[0, ..., 2] * pair[1, ..., 2] > 0
    rows = _spread(np.flatnonzero(shared[:, BONES].all(-1).any(-1)))
    pair, shared, fits = pair[:, rows], shared[rows], []
    if shared.sum() < _FEWEST_POINTS:
        return np.inf, np.zeros(6)
    for start in _starts(pair[1], shared, np.append(distance * pair[0][shared, :2].mean(0), 0)):
        fit = scipy.optimize.least_squares(
            lambda x: _residuals(pair, _placings(x, distance)), start, max_nfev=25, ftol=1e-3
        )
        joints = np.where(shared[..., None], intersect(pair, _placings(fit.x, distance)), np.nan)
        fits.append((fit.cost / shared.sum() * (2 if is_mirrored(joints) else 1), fit.x))
    return min(fits, key=_cost)


def _facing(sights: np.ndarray, joints: np.ndarray) -> _Fit:
    """The placing of a view of joints that other views have already fixed."""
    shared = (sights[..., 2] > 0) & np.isfinite(joints[..., 0])
    rows = _spread(np.flatnonzero(shared[:, BONES].all(-1).any(-1)))
    sights, joints, shared = sights[rows], joints[rows], shared[rows]
    if shared.sum() < _FEWEST_POINTS:
        return np.inf, np.zeros(6)
    seen, points, size = sights[shared], joints[shared], apparent_stature(sights)

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        local = scipy.spatial.transform.Rotation.from_rotvec(unknowns[:3]).apply(points) + unknowns[3:]
        misses = local[:, :2] / np.maximum(local[:, 2:], 0.1) - seen[:, :2]
        return _softened(misses.ravel() / size / (4 * _RAY_SD))  # the joints are still rough

    starts = _starts(sights, shared, np.median(points, axis=0))
    return min(
        (
            (fit.cost, fit.x)
            for x in starts
            for fit in [scipy.optimize.least_squares(residuals, x, max_nfev=25, ftol=1e-3)]
        ),
        key=_cost,
    )


def _refined(
    sights: Sights, start: np.ndarray, distance: float, lenses_known: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each lens's zoom and each camera's placing, fitted together."""
    free = 0 if lenses_known else len(sights)

    def scene(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        zooms = np.exp(np.pad(unknowns[:free], (0, len(sights) - free)))
        placings = _placings(unknowns[free:], distance)
        placings[:, 2, 3] *= zooms  # a longer lens stands further off
        return zooms, placings

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        zooms, placings = scene(unknowns)
        zoomed = sights / np.column_stack([zooms, zooms, np.ones_like(zooms)])[:, None, None]
        return np.concatenate([_residuals(zoomed, placings), unknowns[:free] / _FOCAL_SD])

    return scene(
        scipy.optimize.least_squares(residuals, np.append(np.zeros(free), start), max_nfev=40, ftol=1e-4).x
    )


def place_cameras(
    keypoints: Sequence[Keypoints], cameras: Sequence[Camera], lenses_known: bool
) -> tuple[list[Camera] | int, list[Keypoints]]:
    """The cameras in a world of any size and direction, or else the view that shares too little.

    The pair that fits best is placed first, since two cameras that face each other fix no depths. The
    keypoints come back too, with any swaps of left and right undone.
    """
    options = [steady_sides(view) for view in keypoints]
    frames = shared_frames(keypoints, _INSTANTS)
    sights = [
        [undistorted(at_frames(v, frames), c) for v in own] for own, c in zip(options, cameras, strict=True)
    ]
    first = min(range(len(options)), key=lambda view: len(options[view]))
    others = [view for view in range(len(options)) if view != first]
    distance = 1 / apparent_stature(sights[first][0])
    pairs = {
        (view, a, b): _beside(np.array([sights[first][a], sights[view][b]]), distance)
        for view in others
        for a, b in np.ndindex(len(sights[first]), len(sights[view]))
    }
    second, a, b = min(pairs, key=lambda key: _cost(pairs[key]))
    sides, (cost, unknowns) = {first: a, second: b}, pairs[second, a, b]
    if cost == np.inf:
        return second, list(keypoints)
    for view in others:
        if view != second:
            joints = triangulate(
                np.array([sights[v][side] for v, side in sides.items()]), _placings(unknowns, distance)
            )
            fits = [_facing(own, joints) for own in sights[view]]
            sides[view] = int(np.argmin([_cost(fit) for fit in fits]))
            if _cost(fits[sides[view]]) == np.inf:
                return view, list(keypoints)
            unknowns = np.append(unknowns, fits[sides[view]][1])
    found = _refined(
        np.array([sights[v][side] for v, side in sides.items()]), unknowns, distance, lenses_known
    )
    placed = list(cameras)
    for view, zoom, placing in zip(sides, *found, strict=True):
        focal = np.asarray(cameras[view].focal) * zoom
        placed[view] = dataclasses.replace(
            cameras[view], focal=focal, rotation=placing[:, :3], translation=placing[:, 3]
        )
    return placed, [own[sides[view]] for view, own in enumerate(options)]
