"""Where an image has changed, in groups of pixels that may each be one person."""

import numpy as np
from scipy import ndimage

from jaxtrack.exemplars._foreground import closed, surprise

_SMALLEST = 0.08  # of the image's longer side: a change that is shorter is not a person worth tracking
# Pieces are joined across gaps of these shares of their extent. The wide gap mends a person who is cut up;
# the narrow one keeps two people apart.
WIDE_GAP, _NARROW_GAP = 0.3, 0.05
_WIDEST = 0.5  # a change that spreads over more of the image comes from a moving camera
_SOFTEST = 0.22  # a change's slope per pixel over its size: one that is softer is a shadow or a reflection


def _extent(mask: np.ndarray) -> float:
    return float(np.ptp(np.argwhere(mask), axis=0).max() + 1)


def grouped(mask: np.ndarray, seed: np.ndarray, gap: float) -> np.ndarray:
    """The seed and the pieces of the mask that lie near it: clothes like the background cut a person up."""
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    areas, group = np.bincount(labels.ravel()), seed
    while True:
        gaps = ndimage.distance_transform_edt(~group)
        # A speck must lie closer than a limb, or a chain of them would lead anywhere.
        reach = np.minimum(gap * _extent(group), 1.5 * np.sqrt(areas))[labels]
        joining = np.isin(labels, labels[mask & ~group & (gaps <= reach)])
        if not joining.any():
            return group
        group = group | joining


def largest_piece(mask: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The connected piece of the mask that has the most weight."""
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    return mask & (labels == np.argmax(np.bincount(labels[mask], weights[mask])))


def slopes_of(image: np.ndarray) -> np.ndarray:
    """The size of the colour gradient at each pixel."""
    return np.sqrt(sum(np.sum(np.gradient(image, axis=axis) ** 2, axis=2) for axis in (0, 1)))


def _changes(image: np.ndarray, background: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that changed, other than in soft patches, and those among them that surely did."""
    plain, shaded, _ = surprise(image, background, noise)

    def solid(mask: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(mask.astype(np.float32), 3) > 0.5

    strong = solid((shaded > 20) | (plain > 250))
    changed = ndimage.binary_propagation(strong, mask=solid((shaded > 6) | (plain > 20)))
    labels, _ = ndimage.label(changed)
    slopes, sizes = slopes_of(image - background), np.linalg.norm(image - background, axis=2)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        piece = labels[box] == label
        rim = piece & ~ndimage.binary_erosion(piece, iterations=4)
        if np.quantile(slopes[box][rim], 0.9) < _SOFTEST * np.quantile(sizes[box][rim], 0.9):
            changed[box] &= ~piece
    return changed, strong & changed


def _groups(changed: np.ndarray, strong: np.ndarray, gap: float, count: int) -> list[np.ndarray]:
    """The largest groups of changed pixels, the largest first."""
    shortest = _SMALLEST * max(changed.shape)
    groups: list[np.ndarray] = []
    least = 0.05 * shortest**2
    while len(groups) < count and np.sum(strong & changed) > least:
        group = grouped(changed, largest_piece(changed, strong), gap)
        changed, area = changed & ~group, np.sum(strong & group)
        if area < least or _extent(group) < shortest:
            break
        least = max(least, 0.25 * area)
        groups.append(group)
    return groups


def _spread(mask: np.ndarray) -> float:
    """The share of an image's 8×8 tiles in which the mask is more than a speck."""
    tiles = [tile for rows in np.array_split(mask, 8) for tile in np.array_split(rows, 8, axis=1)]
    return float(np.mean([tile.sum() > 0.02 * tile.size for tile in tiles]))


def changed_regions(image: np.ndarray, background: np.ndarray, noise: float, count: int) -> list[np.ndarray]:
    """Masks that may each hold one person; none if the whole scene has moved."""
    changed, strong = _changes(image, background, noise)
    if _spread(strong) > _WIDEST:
        return []
    wide, narrow = (_groups(changed, strong, gap, count) for gap in (WIDE_GAP, _NARROW_GAP))
    parts = [part for part in narrow if all(np.sum(part & whole) < 0.75 * whole.sum() for whole in wide)]
    return [ndimage.binary_fill_holes(closed(mask, _extent(mask) / 12)) for mask in (wide + parts)[:count]]
