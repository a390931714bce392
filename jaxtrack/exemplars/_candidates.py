"""The parts of an image that may show a person, each as an upright crop."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt8
from PIL import Image
from scipy import ndimage
from scipy.spatial import ConvexHull

from jaxtrack.exemplars._foreground import noise_level, person_probability
from jaxtrack.exemplars._regions import WIDE_GAP, changed_regions, grouped, largest_piece, slopes_of
from jaxtrack.vision import Camera

CROP = 128  # pixels on a side
_WORKING_SIDE = 480  # pixels: images are reduced until their longer side is near this
_GHOST = 0.6  # an outline that is this much weaker in the image than in the background has been left behind
_FULLEST = 0.93  # of its convex hull: a shape that fills more has no neck and no limbs
_SPARE = 1.3  # a crop's side over its region's

_to_pixels = jax.jit(Camera.to_pixels)


class Candidate(NamedTuple):
    """A changed region, seen by a camera that is turned to face it and rolled so that up is up.

    Attributes:
        image: RGB from 0 to 255.
        person: the probability that a pixel shows the person.
        seen: whether a pixel lies within the source image.
        rotation: from the world to that camera.
        focal: its focal length, in pixels of the crop.
    """

    image: Float[np.ndarray, "crop crop 3"]
    person: Float[np.ndarray, "crop crop"]
    seen: Bool[np.ndarray, "crop crop"]
    rotation: Float[np.ndarray, "3 3"]
    focal: float

    @property
    def elevation(self) -> float:
        """The angle at which the camera looks down, in radians."""
        return float(np.arcsin(np.clip(-self.rotation[2, 2], -1, 1)))


def _rays(pixels: np.ndarray, focal: float, rotation: np.ndarray) -> np.ndarray:
    """World directions of a crop's pixels."""
    plane = (pixels - (CROP - 1) / 2) / focal
    return np.concatenate([plane, np.ones_like(plane[..., :1])], axis=-1) @ rotation


def to_source(pixels: np.ndarray, focal: float, rotation: np.ndarray, camera: Camera) -> np.ndarray:
    """A crop's pixels as the source image's."""
    return np.asarray(_to_pixels(camera, _rays(pixels, focal, rotation) @ np.asarray(camera.rotation).T))


def _facing(pixels: np.ndarray, camera: Camera) -> tuple[np.ndarray, float]:
    """The rotation and focal length of the crop that frames these source pixels, ignoring the lens."""
    plane = (pixels - np.asarray(camera.centre)) / np.asarray(camera.focal)
    rays = np.column_stack([plane, np.ones(len(plane))]) @ np.asarray(camera.rotation)
    forward = rays.mean(axis=0)
    for _ in range(2):
        forward /= np.linalg.norm(forward)
        right = np.cross(forward, [0, 1e-6, 1])
        right /= np.linalg.norm(right)
        rotation = np.array([right, np.cross(forward, right), forward])
        local = rays @ rotation.T
        plane = local[:, :2] / np.maximum(local[:, 2:], 0.1)
        forward = np.append((plane.min(axis=0) + plane.max(axis=0)) / 2, 1) @ rotation
    return rotation, CROP / (_SPARE * float(np.ptp(plane, axis=0).max()))


def _reduced(image: UInt8[np.ndarray, "h w 3"], factor: int) -> np.ndarray:
    return np.asarray(Image.fromarray(image).reduce(factor), np.float32)


def _sampled(image: np.ndarray, factor: int, pixels: np.ndarray) -> np.ndarray:
    """An image that was reduced by `factor`, at pixels of the source."""
    places = np.moveaxis((pixels[..., ::-1] + 0.5) / factor - 0.5, -1, 0)
    planes = np.moveaxis(np.atleast_3d(image), -1, 0)
    return np.stack([ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in planes], axis=-1)


def _may_be_a_person(mask: np.ndarray, image: np.ndarray, background: np.ndarray) -> bool:
    """Whether a mask is neither a ghost nor a plain lump."""
    rim = mask & ~ndimage.binary_erosion(mask)
    corners = np.argwhere(rim)[:, None] + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    present = np.median(slopes_of(image)[rim]) >= _GHOST * np.median(slopes_of(background)[rim])
    return bool(present and mask.sum() < _FULLEST * ConvexHull(corners.reshape(-1, 2)).volume)


def find_candidates(
    image: UInt8[np.ndarray, "h w 3"], background: UInt8[np.ndarray, "h w 3"], camera: Camera, count: int
) -> list[Candidate]:
    """Up to `count` candidates."""
    factor = max(1, round(max(image.shape) / _WORKING_SIDE))
    small, empty = _reduced(image, factor), _reduced(background, factor)
    exposure = np.median((small[::3, ::3] + 8) / (empty[::3, ::3] + 8), axis=(0, 1))

    def exposed(scene: np.ndarray) -> np.ndarray:
        return np.clip((scene + 8) * exposure - 8, 0, 255)

    noise = noise_level(small, exposed(empty))
    grid = np.stack(np.meshgrid(np.arange(CROP), np.arange(CROP)), axis=-1)

    def crop(outline: np.ndarray, region: np.ndarray) -> tuple[Candidate, np.ndarray] | None:
        """The crop that frames these source pixels, and the source pixels of the person in it."""
        rotation, focal = _facing(outline, camera)
        pixels = to_source(grid, focal, rotation, camera)
        seen = np.all((pixels > -1) & (pixels < image.shape[1::-1]), axis=-1)
        step = max(1, round(float(np.mean(np.asarray(camera.focal))) / focal))
        now, before = (_sampled(_reduced(picture, step), step, pixels) for picture in (image, background))
        inside = seen & (_sampled(region.astype(np.float32), factor, pixels)[..., 0] > 0.5)
        if not inside.any():
            return None
        person = seen * person_probability(now, exposed(before), noise, inside)
        mask = person > 0.5
        if mask.sum() < CROP:
            return None
        mask = grouped(mask, largest_piece(mask, person), WIDE_GAP)
        if not _may_be_a_person(mask, now, before):
            return None
        person = np.where((person > 0.5) & ~mask, 0, person)
        return Candidate(now, person, seen, rotation, focal), pixels[mask]

    candidates = []
    for region in changed_regions(small, exposed(empty), noise, count):
        # The second crop frames the person alone, without the shadows and ghosts that the first one found.
        first = crop((np.argwhere(region)[:, ::-1] + 0.5) * factor - 0.5, region)
        if second := first and crop(first[1], region):
            candidates.append(second[0])
    return candidates
