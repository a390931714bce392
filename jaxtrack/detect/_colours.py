"""What a person looks like: a histogram of colours for each part of the body."""

import itertools

import numpy as np
from jaxtyping import Float, UInt8

from jaxtrack.body import JOINTS
from jaxtrack.detect._sighting import Sighting

# Each part's ends, half its width in sizes, and its say in who a person is. The two sides are pooled, since
# detectors confuse them.
PARTS = (
    ("ear", "nose", 0.03, 1.0),
    ("shoulder", "hip", 0.03, 4.0),
    ("shoulder", "elbow", 0.012, 1.0),
    ("hip", "knee", 0.02, 2.0),
    ("knee", "ankle", 0.01, 1.0),
)
_ENDS = np.array(
    [
        [
            [JOINTS.index(end if end == "nose" else f"{side}_{end}") for side in ("left", "right")]
            for end in part[:2]
        ]
        for part in PARTS
    ]
).swapaxes(0, 1)
_HALF_WIDTHS, _SAYS = np.array([part[2:] for part in PARTS]).T
_ALONG, _ACROSS = (grid.ravel() for grid in np.meshgrid(np.linspace(0.1, 0.9, 10), np.linspace(-1, 1, 4)))
_BINS = 5  # along brightness and each of two hues
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_DARK = 20.0  # grey levels added to each channel, so that noise gives black no hue
_HUE_RANGE = 0.12  # of a channel's share of the brightness, either way from grey

# The rows are not normalised: each sums to the share of its part that was seen.
Colours = Float[np.ndarray, "parts bins"]


def colours_of(image: UInt8[np.ndarray, "height width 3"], sighting: Sighting) -> Colours:
    """The colours along a person's bones."""
    start, end = sighting.points[_ENDS, None, :2]  # (parts, sides, 1, 2) each
    bone = end - start
    normal = bone[..., ::-1] * (1, -1) / np.maximum(np.linalg.norm(bone, axis=-1, keepdims=True), 1e-6)
    width = sighting.size * _HALF_WIDTHS[:, None, None, None]
    pixels = np.rint(start + _ALONG[:, None] * bone + _ACROSS[:, None] * width * normal)
    held = np.clip(pixels, 0, np.array(image.shape[1::-1]) - 1).astype(int)
    counts = (held == pixels).all(-1) * sighting.seen[_ENDS].all(0)[..., None] / (2 * len(_ALONG))

    rgb = image[held[..., 1], held[..., 0]] + _DARK
    total = rgb.sum(-1, keepdims=True)
    brightness = np.log(total / (3 * _DARK)) / np.log(1 + 255 / _DARK)
    hues = (rgb[..., ::2] / total - 1 / 3) / (2 * _HUE_RANGE) + 0.5
    place = np.clip(np.concatenate([brightness, hues], -1), 0, 1 - 1e-6)[..., None, :] * (_BINS - 1)
    corners = place.astype(int) + _CORNERS
    shares = (1 - np.abs(corners - place)).prod(-1) * counts[..., None]
    bins = corners @ _BINS ** np.arange(3) + _BINS**3 * np.arange(len(PARTS))[:, None, None, None]
    return np.bincount(bins.ravel(), shares.ravel(), len(PARTS) * _BINS**3).reshape(len(PARTS), -1)


def difference(first: Colours, second: Colours) -> float | None:
    """The Hellinger distance, from 0 to 1, averaged over the parts that both show; None if there are none."""
    masses = first.sum(1) * second.sum(1)
    if not masses.any():
        return None
    shared = np.sqrt(first * second).sum(1) / np.sqrt(np.maximum(masses, 1e-12))
    shown = [colours.sum(1) / colours.sum(1).max() for colours in (first, second)]
    return float(np.average(np.sqrt(np.maximum(1 - shared, 0)), weights=_SAYS * np.minimum(*shown)))
