"""Which way is up in motion capture, by the person and the floor."""

import re
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.mocap._capture import TO_Z_UP, MotionCapture

# Markers from the top down, as Plug-in Gait, Helen Hayes, CAST, OpenSim and the pose detectors name them.
_LEVELS = (
    r"head|nose|^[lr][fb]hd$",
    r"shoulder|acromi|neck|stern|^[lr]?(sho|acr?|c7|clav|strn)$",
    r"hip|pelvi|sacr|iliac|troch|^[lr]?([ap]sis?|i[ap]s|gtr|ftc)[lr]?$",
    r"knee|^[lr](kne|f[lm]e)$",
    r"foot|ankle|heel|toe|malleol|^[lr](ank|hee|cal|fal|fcc|mt\d)$",
)
_ALONG = 0.8  # the cosine within which a body lies along an axis
_ALWAYS, _OFTEN, _SELDOM = 0.9, 0.25, 0.05  # shares of the frames
_FLOOR = (-0.1, 0.15)  # metres: where the lowest marker of someone on the floor is, virtual ones included
_STANDING = (0.7, 2.3)  # metres between the lowest and highest markers: from a pair of legs to a tall person
_SLENDER = 1.3  # how much longer than wide those markers are, in all but the longest stride


def _bounds(capture: MotionCapture) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest (x, y, z) in each frame that has any."""
    low, high = (extreme.reduce(capture.positions, axis=1) for extreme in (np.fmin, np.fmax))
    seen = np.isfinite(low).all(axis=1)
    return low[seen], high[seen]


def _rise_by_name(capture: MotionCapture) -> np.ndarray:
    """From the lowest named part of the body to the highest, in each frame that shows two."""
    names = [re.sub(r"[\W_]", "", name.rpartition(":")[2].lower()) for name in capture.names]
    top = bottom = np.full((len(capture.positions), 3), np.nan)
    for pattern in _LEVELS:
        points = capture.positions[:, [bool(re.search(pattern, name)) for name in names]]
        with np.errstate(invalid="ignore"):
            centre = np.nansum(points, axis=1) / np.isfinite(points).sum(axis=1)
        bottom = np.where(np.isnan(top) | np.isnan(centre), bottom, centre)
        top = np.where(np.isnan(top), centre, top)
    return (top - bottom)[np.isfinite(bottom).all(axis=1)]


def _rise_by_shape(capture: MotionCapture) -> np.ndarray:
    """Along the markers' length and away from zero, in each frame where they could be someone standing."""
    low, high = _bounds(capture)
    spread = high - low
    _, width, length = np.sort(spread, axis=1).T
    tall = (length > _SLENDER * width) & (_STANDING[0] < length) & (length < _STANDING[1])
    rise = (spread == length[:, None]) * np.sign(low + high)
    return rise[tall] if tall.sum() > len(tall) / 2 else rise[:0]


def _floors(capture: MotionCapture) -> list[str]:
    """The axes along which the lowest marker usually rests at zero."""
    bounds = np.stack(_bounds(capture))
    lowest = {axis: np.quantile((bounds @ turn[2]).min(0), [0.25, 0.5]) for axis, turn in TO_Z_UP.items()}
    return [axis for axis, (low, usual) in lowest.items() if _FLOOR[0] < low and usual < _FLOOR[1]]


def upward_axis(path: Path, capture: MotionCapture, usual: str) -> str:
    """The upward axis of a capture in metres: the format's `usual` one, unless the person shows otherwise.

    Someone who lies along an axis looks like someone who stands along it, so only the floor can overrule
    the format. Without it the file is refused.
    """
    markers, rise = capture.rest is None, _rise_by_name(capture)
    if markers and not len(rise):
        rise = _rise_by_shape(capture)
    if not len(rise):
        return usual
    least = _ALONG * np.linalg.norm(rise, axis=1)
    shares = {axis: np.mean(rise @ turn[2] > least) for axis, turn in TO_Z_UP.items()}
    if shares[usual] > _OFTEN:
        return usual
    floors = _floors(capture) if markers else []
    stood = [axis for axis in floors if shares[axis] > _OFTEN]
    if len(stood) == 1 and usual not in floors:
        return stood[0]
    along = max(stood or shares, key=shares.__getitem__)
    if shares[along] > _ALWAYS or (stood and shares[usual] < _SELDOM):
        raise InputError(
            f"{path}: the person stands along {along}, but such files usually have {usual} up; give "
            f"up={along!r}, or up={usual!r} if the person is lying down"
        )
    return usual
