"""Finding a person and their pose in one image from a static camera.

Changed pixels are grouped into regions, and each is resampled through a virtual camera that faces it. The
embedding picks candidates among rendered exemplars, and the best of those and their reflections in depth are
fitted to the silhouette. What never moves cannot be told from the scene, so someone who exercises on the spot
is found with the feet too high, and a deep squat or a strong lean is often wrong.
"""

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtrack._errors import InputError
from jaxtrack.exemplars._candidates import CROP, Candidate, find_candidates, to_source
from jaxtrack.exemplars._contours import contour_support
from jaxtrack.exemplars._crop import bounds, checked_image
from jaxtrack.exemplars._poses import HEADING, LIMB_JOINTS
from jaxtrack.exemplars._refine import Silhouette, refine, silhouette
from jaxtrack.exemplars._retrieve import first_guesses, shipped_prior
from jaxtrack.vision import Camera

_PEOPLE = 4  # changed regions that are examined
_GUESSES = 8  # exemplars that are refined for each, together with their reflections
_WORST_ENERGY = 130.0  # a region that no pose fits better than this is not a person
_GOOD_ENERGY = 30.0  # of a close fit to a clean silhouette
_DISTINCT = 3.0  # mean distance between two hypotheses' limb joints, in pixels of the crop
_CONTOURS = 1.5  # energy for each pixel of a limb's side that lies on an edge within the silhouette
_FACING = 1.5  # energy in favour of facing the camera, as most people do when a recording starts


def _hypotheses(candidate: Candidate, target: Silhouette) -> tuple[np.ndarray, np.ndarray]:
    """The energies of distinct fits, the likeliest first, and their joints in the crop."""
    guesses = first_guesses(candidate, _GUESSES)
    view = np.float32(candidate.focal), np.float32(candidate.elevation)
    fits = jax.device_get(refine(guesses, target, shipped_prior(), *view))
    energies = np.nan_to_num(fits.energies + _FACING * np.sin(fits.poses[:, HEADING]), nan=np.inf)
    limbs, kept = fits.joints[:, LIMB_JOINTS], list[int]()
    for index in np.argsort(energies - _CONTOURS * contour_support(candidate, fits.outlines), kind="stable"):
        if np.all(np.linalg.norm(limbs[kept] - limbs[index], axis=2).mean(axis=1) > _DISTINCT):
            kept.append(index)
    return energies[kept], fits.joints[kept]


def _unlikeliness(candidate: Candidate, camera: Camera, height: float, near: np.ndarray | None) -> float:
    """An energy against this candidate being the subject: small, off the floor, or far from `near`."""
    (_, top), (_, bottom) = bounds(candidate.person > 0.5)
    size = np.sqrt(candidate.person.sum()) / candidate.focal
    feet, head = candidate.elevation + np.arctan((np.array([bottom, top]) - (CROP - 1) / 2) / candidate.focal)
    stature = float(camera.position[2]) * (1 - np.tan(head) / np.tan(max(feet, 1e-3)))
    energy = -60 * np.log(size) + 30 * min(abs(np.log(max(stature, 1e-3) / height)), 1.5)
    if near is not None:
        centre = to_source(np.full(2, (CROP - 1) / 2), candidate.focal, candidate.rotation, camera)
        energy += 100 * np.linalg.norm(centre - near) / (CROP * float(camera.focal[0]) / candidate.focal)
    return float(energy)


def find_person(
    image: ArrayLike,
    background: ArrayLike,
    camera: Camera,
    height: float | None = None,
    *,
    count: int = 4,
    near: ArrayLike | None = None,
) -> list[Float[np.ndarray, "joints 3"]]:
    """Hypotheses about the pose of the most prominent person, the best first; none if nobody is there.

    A silhouette hardly tells front from back, or which leg is the nearer, so the list holds such
    alternatives. The result depends on the arguments alone.

    Args:
        image: uint8 RGB.
        background: the scene without the person, such as the median of frames spread over the video.
        camera: the camera of both. Its rotation says which way is up.
        height: the person's, in metres; it helps to choose among several people.
        count: the most hypotheses to return.
        near: a pixel (u, v). Among several people, prefer the one there.

    Returns:
        Arrays of (u, v, confidence) in the order of `body.JOINTS`. The confidence runs from 1 for a close
        fit to the silhouette down to 0.5 for a poor one, and is 0 for a joint outside the image.
    """
    image, background = checked_image("image", image), checked_image("background", background)
    if image.shape != background.shape:
        raise InputError(f"the image has shape {image.shape}, but the background has {background.shape}")
    if not isinstance(camera, Camera):
        raise InputError(f"camera must be a Camera, such as Camera.phone(width, height), not {camera!r}")
    size = np.asarray(camera.size)
    if np.abs(size / image.shape[1::-1] - 1).max() > 0.02:  # calibrations may state a codec's padded size
        raise InputError(f"the camera is for {size[0]:g}x{size[1]:g} pixels, but the image is {image.shape}")
    if height is not None and not 0 < height < np.inf:
        raise InputError(f"height must be a positive number of metres, not {height}")
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}")
    place = None if near is None else np.asarray(near, float)
    if place is not None and (place.shape != (2,) or not np.isfinite(place).all()):
        raise InputError(f"near must be one pixel (u, v), not {near}")

    people = []
    for candidate in find_candidates(image, background, camera, _PEOPLE):
        if (target := silhouette(candidate)) is None:
            continue
        energies, joints = (column[:count] for column in _hypotheses(candidate, target))
        if energies[0] < _WORST_ENERGY:
            pixels = to_source(joints, candidate.focal, candidate.rotation, camera)
            rank = energies[0] + _unlikeliness(candidate, camera, height or 1.7, place)
            people.append((rank, energies, pixels))
    if not people:
        return []
    _, energies, pixels = min(people, key=lambda person: person[0])
    inside = np.all((pixels >= -0.5) & (pixels <= np.array(image.shape[1::-1]) - 0.5), axis=-1)
    confidence = inside * np.interp(energies, [_GOOD_ENERGY, _WORST_ENERGY], [1, 0.5])[:, None]
    return list(np.dstack([pixels, confidence]).astype(np.float32))
