"""Edges inside a silhouette, which show what its outline cannot: which limbs are the nearer."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxtrack.body import Body, Outline
from jaxtrack.exemplars._candidates import CROP, Candidate

_DIRECTIONS = 8
_SAMPLES = 10  # along each side of a limb
_INSIDE = 2  # pixels within the mask, beyond the reach of its own outline
_BEHIND = 0.03  # metres by which a part further away still hides an edge
_LIMBS = ("upper_arm", "forearm", "thigh", "shank")


def _edge_ranks(candidate: Candidate) -> Float[np.ndarray, "directions crop crop"]:
    """Each edge's rank among those inside the mask, from -0.5 to 0.5; zero elsewhere."""
    inner = ndimage.distance_transform_edt(candidate.person > 0.5) > _INSIDE
    down, across = np.gradient(np.log(candidate.image + 15), axis=(0, 1))
    angles = np.pi / _DIRECTIONS * np.arange(_DIRECTIONS)[:, None, None, None]
    slopes = np.linalg.norm(across * np.cos(angles) + down * np.sin(angles), axis=-1)
    slopes = ndimage.maximum_filter(slopes, (1, 3, 3))
    ordered = np.sort(slopes[:, inner], axis=None)
    below = (np.searchsorted(ordered, slopes) + np.searchsorted(ordered, slopes, "right")) / 2
    return inner * (below / max(1, ordered.size) - 0.5)


def contour_support(candidate: Candidate, outlines: Outline) -> Float[np.ndarray, " fits"]:
    """For a batch of outlines: the length of their limbs' visible sides, weighted by the edges there."""
    ranks, parts = _edge_ranks(candidate), Body.human().skeleton.parts
    share, side = np.tile(np.linspace(0.1, 1, _SAMPLES), 2), np.repeat([1, -1], _SAMPLES)
    # Every array gets the axes (fits, parts, points), and vectors become complex numbers.
    start, direction = (np.asarray(v)[..., None] for v in (outlines.start, outlines.direction))
    start, direction = start[:, 0] + 1j * start[:, 1], direction[:, 0] + 1j * direction[:, 1]
    length, bulge = np.asarray(outlines.length)[..., None], np.asarray(outlines.bulge)[..., None]

    def between(ends: Float[np.ndarray, "fits 2 parts"], share: np.ndarray) -> np.ndarray:
        return ends[:, 0, :, None] * (1 - share) + ends[:, 1, :, None] * share

    widths, depths = np.asarray(outlines.half_widths), np.asarray(outlines.depths)
    rims = start + direction * (share * length + 1j * side * between(widths, share))
    support = np.zeros(len(start))
    for limb in (index for index, part in enumerate(parts) if part.name.endswith(_LIMBS)):
        local = (rims[:, limb, None] - start) / direction
        place = np.clip(local.real / length, 0, 1)
        covers = np.hypot(local.imag, (local.real - place * length) / bulge) < between(widths, place)
        hides = covers & (between(depths, place) < between(depths, share)[:, limb, None] + _BEHIND)
        visible = ~np.delete(hides, limb, axis=1).any(axis=1)
        u, v = np.clip(np.round([rims[:, limb].real, rims[:, limb].imag]), 0, CROP - 1).astype(int)
        normal = np.round(np.angle(1j * direction[:, limb]) / np.pi * _DIRECTIONS).astype(int) % _DIRECTIONS
        support += np.mean(visible * ranks[normal, v, u], axis=1) * length[:, limb, 0]
    return support
