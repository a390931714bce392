"""Where an image differs from its background, and which of that difference is a person.

A median background has two flaws. Shadows differ from it, though they are not the person. And a person who
lingers leaves a ghost in it, which differs where the person no longer is and hides where they still are.
`person_probability` therefore asks of every pixel whether the person is in the image, in the background, in
both or in neither, and learns the person's colours by EM as it goes.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

_LEAST_NOISE = 3.0  # grey levels
_SHAKE = 0.35  # pixels by which a still camera's image moves
_COLOUR_BINS = 14
_CELLS = 8  # the scene's colours are learned in this many rows and columns of a crop
_ANY_COLOUR = 256.0**-3


def noise_level(image: Float[np.ndarray, "h w 3"], background: Float[np.ndarray, "h w 3"]) -> float:
    """The standard deviation of the difference where nothing changed, in grey levels."""
    return max(_LEAST_NOISE, 2 * float(np.median(np.abs(image - background))))


def surprise(
    image: Float[np.ndarray, "h w 3"], background: Float[np.ndarray, "h w 3"], noise: float
) -> tuple[Float[np.ndarray, "h w"], Float[np.ndarray, "h w"], Float[np.ndarray, "h w"]]:
    """Squared standardised differences: from the background, and from it in shadow; and their variance."""
    slopes = sum(np.mean(np.gradient(background, axis=axis) ** 2, axis=2) for axis in (0, 1))
    variance = noise**2 + _SHAKE**2 * ndimage.maximum_filter(slopes, 3)
    lit = background + 8
    dimming = np.clip(np.sum((image + 8) * lit, axis=2) / np.sum(lit**2, axis=2), 0.45, 1.1)
    plain = np.sum((image - background) ** 2, axis=2) / variance
    shaded = np.sum((image + 8 - dimming[..., None] * lit) ** 2, axis=2) / variance
    return plain, shaded, variance


def closed(mask: Bool[np.ndarray, "h w"], radius: float) -> Bool[np.ndarray, "h w"]:
    """The mask with gaps narrower than twice the radius filled."""
    if not mask.any():
        return mask
    grown = ndimage.distance_transform_edt(~mask) <= radius
    return mask | (ndimage.distance_transform_edt(grown) > radius)


def _colour_bins(image: np.ndarray) -> np.ndarray:
    """Bins of brightness and two opponent colours, which are finer in colour, as shading changes it less."""
    red, green, blue = np.moveaxis(np.sqrt(np.maximum(image, 0) / 256), -1, 0)
    axes = [(red + green + blue) / 3, 0.5 + 2 * (red - green), 0.5 + (red + green - 2 * blue)]
    places = np.clip(np.array(axes) * _COLOUR_BINS, 0, _COLOUR_BINS - 1).astype(int)
    return np.ravel_multi_index(tuple(places), (_COLOUR_BINS,) * 3)


def _colour_density(bins: np.ndarray, weights: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """A smoothed histogram, or one for each cell, scaled so that a flat one is 1."""
    places = (1, 1) if cells is None else (_CELLS, _CELLS)
    shape = (*places, *(_COLOUR_BINS,) * 3)
    index = bins if cells is None else cells * _COLOUR_BINS**3 + bins
    counts = np.bincount(index.ravel(), weights.ravel(), np.prod(shape)).reshape(shape).astype(np.float32)
    counts = ndimage.gaussian_filter(counts, (0.8, 0.8, 0.6, 0.5, 0.5)).reshape(np.prod(places), -1)
    return 0.05 + _COLOUR_BINS**3 * counts / (counts.sum(axis=1, keepdims=True) + 1e-3)


def person_probability(
    image: Float[np.ndarray, "n n 3"],
    background: Float[np.ndarray, "n n 3"],
    noise: float,
    region: Bool[np.ndarray, "n n"],
) -> Float[np.ndarray, "n n"]:
    """The probability that each pixel shows a person, in an upright crop around the changed `region`."""
    size = len(image)
    plain, shaded, variance = surprise(image, background, noise)
    # Likelihood ratios against a colour that has nothing to do with the background's.
    sharpness = (2 * np.pi * variance) ** -1.5 / _ANY_COLOUR
    same = sharpness * (1 + plain / 12) ** -7.5
    # Shadows are expected only around the feet; higher up, a darker pixel is likelier to be grey clothing.
    rows = np.flatnonzero(region.any(axis=1))
    lowness = np.clip(((np.arange(size) - rows[0]) / max(1, np.ptp(rows)) - 0.6) / 0.25, 0.01, 1)[:, None]
    same = same + 0.1 * lowness * sharpness * (1 + shaded / 12) ** -7.5

    near = ndimage.distance_transform_edt(~region) <= size / 50
    place = np.arange(size) * _CELLS // size
    cells = place[:, None] * _CELLS + place
    now, before = _colour_bins(image), _colour_bins(background)
    scene = _colour_density(before, ~near * 1.0, cells)
    scene_now, scene_before = scene[cells, now], scene[cells, before]

    # The shares are those of a person in neither picture, in the image, in the background, and in both.
    changed = region * (same < 30)
    shares = np.stack([1.0 - region, 0.8 * changed, 0.1 * changed, 0.1 * changed + (region & ~changed) * 0.5])
    for _ in range(6):
        seen = (shares[1] + shares[3]) * changed
        person = _colour_density(now, seen)[0]
        local = ndimage.gaussian_filter(shares, (0, size / 70, size / 70))
        overall = shares[:, region].mean(axis=1)
        prior = (local + 0.03 * overall[:, None, None]) ** 1.5
        prior[1:] *= near
        fits = [
            scene_before * same,
            scene_before * person[now],
            person[before] * scene_now,
            person[before] * (person[now] + 0.3 * same) / 1.3,
        ]
        shares = prior * np.array(fits) + 1e-30
        shares /= shares.sum(axis=0)
    return shares[1] + shares[3]
