"""Choosing small patches of a grey image, and finding them in another (Lucas and Kanade 1981)."""

from functools import cached_property

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Bool, Float, UInt8
from PIL import Image

_LEVELS = 3
_REACH = 4  # pixels from a patch's centre to its side, at every level
_STEPS = np.arange(-_REACH, _REACH + 1, dtype=np.float32)
_OFFSETS = np.stack(np.meshgrid(_STEPS, _STEPS)).reshape(2, -1)
_CELLS = 280  # The image is divided into about so many cells, and each gives its best corner.
_WEAKEST = 0.5  # grey levels a pixel: the slope across a corner's weaker direction; smoothed noise has less
_MATCH = 0.85  # the correlation from which a patch counts as found
_BAR = 20  # grey levels: a row or column that is never brighter is a black bar

Points = Float[np.ndarray, "patches 2"]


class Pyramid:
    """A frame's green channel, reduced by a whole factor and smoothed, and at halves of that size."""

    def __init__(self, image: UInt8[np.ndarray, "height width 3"], factor: int) -> None:
        height, width = (side // factor * factor for side in image.shape[:2])
        green = Image.fromarray(np.ascontiguousarray(image[:height, :width, 1]))
        self._reduced = np.asarray(green.reduce(factor), np.float32)
        self._levels = [_smoothed(self._reduced)]
        self.size = np.array(self._reduced.shape[::-1])

    @property
    def image(self) -> UInt8[np.ndarray, "height width 3"]:
        """One that gives the same pyramid at a factor of 1."""
        return self._reduced.astype(np.uint8)[..., None].repeat(3, -1)

    def __getitem__(self, level: int) -> Float[np.ndarray, "h w"]:
        while len(self._levels) <= level:
            self._levels.append(_smoothed(self._levels[-1][::2, ::2]))
        return self._levels[level]

    @cached_property
    def content(self) -> Float[np.ndarray, "2 2"]:
        """The first and last (u, v) of the picture, inside any black bars."""
        lit = [np.flatnonzero(self._reduced.max(axis) > _BAR) for axis in (0, 1)]
        return np.array([line[[0, -1]] if line.size else (0, 0) for line in lit], float).T


class Patches:
    """Corners spread over an image, outside some boxes (u0, v0, u1, v1)."""

    def __init__(self, pyramid: Pyramid, boxes: Float[np.ndarray, "boxes 4"]) -> None:
        corners = _corners(pyramid)
        self.points = corners[~covered(corners, boxes)]
        self._pyramid = pyramid
        self._templates: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def find(
        self, pyramid: Pyramid, guesses: Points, warp: Float[np.ndarray, "2 2"], far: bool
    ) -> tuple[Points, Bool[np.ndarray, " patches"]]:
        """Where the patches are in another image, and which were found, whatever the exposure.

        `warp` is how a patch has turned and grown. Guesses may be a pixel or two off, or ten if `far`.
        """
        points, offsets = guesses.astype(np.float32), (warp @ _OFFSETS).astype(np.float32)
        for level in reversed(range(_LEVELS if far else 1)):
            template, solver = self._template(level)
            start = points
            for _ in range(2 if level else 3):
                seen = _normalised(_sample(pyramid[level], points / 2**level, offsets))[0]
                step = np.einsum("nkp,np->nk", solver, template - seen)
                points = points + (np.clip(step, -2, 2) @ warp.T * 2**level).astype(np.float32)
            correlation = (seen * template).sum(1)
            if level:  # A coarse patch may hold mostly something else, such as a person.
                points = np.where(correlation[:, None] > 0.6, points, start)
        inside = ((points >= _REACH) & (points <= pyramid.size - 1 - _REACH)).all(1)
        return points.astype(float), inside & (correlation > _MATCH) & (np.abs(step).max(1) < 0.2)

    def _template(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The patches, and the matrices that take a difference from them to a shift."""
        if level not in self._templates:
            image, points = self._pyramid[level], (self.points / 2**level).astype(np.float32)
            template, norm = _normalised(_sample(image, points, _OFFSETS))
            shifts = np.eye(2, dtype=np.float32)
            slopes = np.stack(
                [_sample(image, points + s, _OFFSETS) - _sample(image, points - s, _OFFSETS) for s in shifts],
                1,
            ) / (2 * norm[:, None])
            slopes -= slopes.mean(-1, keepdims=True)
            slopes -= (slopes @ template[..., None]) * template[:, None]
            self._templates[level] = template, np.linalg.solve(slopes @ slopes.mT + 1e-4 * shifts, slopes)
        return self._templates[level]


def covered(points: Points, boxes: Float[np.ndarray, "boxes 4"]) -> Bool[np.ndarray, " patches"]:
    """Which patches touch a box."""
    within = (points[:, None] >= boxes[:, :2] - _REACH) & (points[:, None] <= boxes[:, 2:] + _REACH)
    return np.asarray(within.all(-1).any(-1))


def _smoothed(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "h w"]:
    padded = np.pad(image, 1, "edge")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16


def _corners(pyramid: Pyramid) -> Points:
    """The best corner of each cell that has one, by the measure of Shi and Tomasi (1994)."""
    if pyramid.size.min() <= 4 * _REACH:
        return np.zeros((0, 2))
    down, across = np.gradient(pyramid[0])
    a, b, c = (scipy.ndimage.uniform_filter(p, 2 * _REACH - 1) for p in (across**2, across * down, down**2))
    (left, top), (right, bottom) = pyramid.content.astype(int) + np.array([[1], [-1]]) * (_REACH + 2)
    strength = ((a + c) / 2 - np.sqrt(((a - c) / 2) ** 2 + b**2))[top : max(bottom, 0), left : max(right, 0)]
    if not strength.size:
        return np.zeros((0, 2))
    side = max(_REACH, round(np.sqrt(strength.size / _CELLS)))
    strength = np.pad(strength, [(0, -length % side) for length in strength.shape])
    grid = strength.reshape(len(strength) // side, side, -1, side).swapaxes(1, 2)
    cells = grid.reshape(*grid.shape[:2], -1)
    rows, columns = np.nonzero(cells.max(-1) > _WEAKEST**2)
    v, u = np.divmod(cells.argmax(-1)[rows, columns], side)
    return np.column_stack([left + columns * side + u, top + rows * side + v]).astype(float)


def _sample(
    image: Float[np.ndarray, "h w"], points: Points, offsets: Float[np.ndarray, "2 pixels"]
) -> Float[np.ndarray, "patches pixels"]:
    height, width = image.shape
    u = np.clip(points[:, :1] + offsets[0], 0, width - 1.001)
    v = np.clip(points[:, 1:] + offsets[1], 0, height - 1.001)
    left, top = np.floor(u), np.floor(v)
    index, flat = (top * width + left).astype(np.intp), image.ravel()
    a, b, c, d = (flat[shift:].take(index) for shift in (0, 1, width, width + 1))
    upper, lower = a + (u - left) * (b - a), c + (u - left) * (d - c)
    return upper + (v - top) * (lower - upper)


def _normalised(patches: Float[np.ndarray, "patches pixels"]) -> tuple[np.ndarray, np.ndarray]:
    centred = patches - patches.mean(1, keepdims=True)
    norm = np.sqrt(np.einsum("np,np->n", centred, centred))[:, None] + 1e-3
    return centred / norm, norm
