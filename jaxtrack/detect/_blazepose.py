"""BlazePose (Bazarevsky et al. 2020): a model that finds people, and one that places a person's joints."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Float, UInt8

from jaxtrack.detect._network import Network, require_runtime
from jaxtrack.detect._region import Region
from jaxtrack.detect._sighting import Sighting
from jaxtrack.detect._weights import LANDMARK_MODEL, PERSON_MODEL, load_models
from jaxtrack.vision import rgb_frame

# The model's landmark for each of `body.JOINTS`, and the two that say where to look next.
_LANDMARKS = [0, 2, 5, 7, 8, 11, 12, 13, 14, 15, 16, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32]
_HIPS, _TOP = 33, 34
_PERSON_INPUT, _LANDMARK_INPUT = 224, 256  # pixels
_ANCHOR_GRIDS = ((28, 2), (14, 2), (7, 6))  # cells along a side, and anchors in a cell
# These are the values with which the models were published.
_LIKELY = 0.5  # the score from which either model has found a person, or a heat map a joint
_SAME_FACE = 0.3  # intersection over union
_PEAK_REACH = 3  # cells of the heat map
_SMALLEST = 16.0  # pixels along a region's side; less holds no person
# On the test clips these let through nearly all people, and no tripod, table, flare or stray limb.
_SURE_PROPOSAL, _SURE_LANDMARKS = 0.75, 0.995  # scores; either will do
_REPEATABLE = 0.04  # of a person's size: the mean distance between the joints of two looks
# On shrunken test clips, people were found in views of 2 to 3.5 times their height, down to 30 or 40 pixels.
_CLOSEST_SIDE, _CLOSE_STEP = 110.0, 1.6  # pixels, and the factor from one size of view to the next
_CLOSEST_SHARE = 1 / 18  # of the longer side, which bounds the number of views


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Where the person model believes somebody to be."""

    region: Region
    face: Float[np.ndarray, "2"]
    score: float


class BlazePose:
    """The default detector: call it with an 8-bit RGB image for (people, joints, 3), the largest first.

    Each row is (u, v, confidence) in the image's pixels, in the order of `body.JOINTS`. A joint outside the
    image has no confidence. It needs the `detect` extra. The first use on a machine fetches the models,
    with a progress bar unless `quiet`. One instance serves one thread at a time.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        require_runtime()
        models = load_models(quiet)
        self._people = Network(models[PERSON_MODEL], ["Identity", "Identity_1"])
        # "Identity_2", the mask, is left out.
        self._joints = Network(models[LANDMARK_MODEL], ["Identity", "Identity_1", "Identity_3", "Identity_4"])
        self._anchors = np.concatenate([_anchors(cells, count) for cells, count in _ANCHOR_GRIDS])

    def __call__(self, image: UInt8[np.ndarray, "height width 3"]) -> Float[np.ndarray, "people joints 3"]:
        image = rgb_frame(image)
        found: list[Sighting] = []
        upright, turned = views(image.shape)
        for index, view in enumerate(upright + turned):
            if found and index >= len(upright):
                break
            for proposal in self._propose(image, view):
                sighting = None if explained(proposal, found) else self._settle(image, proposal.region)
                if sighting and not any(sighting.repeats(other) for other in found):
                    found += [sighting] if self._confirms(image, proposal, sighting) else []
        found.sort(key=lambda sighting: -sighting.size)
        return np.array([sighting.points for sighting in found], np.float32).reshape(-1, len(_LANDMARKS), 3)

    def _propose(self, image: UInt8[np.ndarray, "height width 3"], view: Region) -> list[Proposal]:
        """The people in one view of the image, the likeliest first."""
        crop = view.crop(image, _PERSON_INPUT, "constant")
        offsets, logits = self._people(crop * np.float32(2 / 255) - 1)
        scores = scipy.special.expit(logits[:, 0])
        left = np.flatnonzero(scores > _LIKELY)
        # Each anchor gives a face's centre and size, then the hips and the top of a circle around the body.
        points = offsets.reshape(-1, 6, 2) / _PERSON_INPUT
        proposals = []
        while left.size:
            best = left[scores[left].argmax()]
            centres = points[left, 0] + self._anchors[left]
            overlaps = _overlaps(
                points[best, 0] + self._anchors[best], points[best, 1], centres, points[left, 1]
            )
            same = (overlaps > _SAME_FACE) | (left == best)
            group, left = left[same], left[~same]
            mean = np.average(points[group] + self._anchors[group, None], axis=0, weights=scores[group])
            face, hips, top = view.to_image(mean[[0, 2, 3]])
            proposals.append(Proposal(Region.around(hips, top), face, float(scores[best])))
        return proposals

    def _look(self, image: UInt8[np.ndarray, "height width 3"], region: Region) -> Sighting | None:
        """The person in a region, if there is one."""
        if region.side < _SMALLEST:
            return None
        crop = region.crop(image, _LANDMARK_INPUT, "edge")
        landmarks, (score,), heat, world = self._joints(crop * np.float32(1 / 255))
        if not score > _LIKELY:
            return None
        landmarks = landmarks.reshape(-1, 5)  # u, v, depth, and logits of being unhidden and in the square
        pixels = region.to_image(_refined(landmarks[:, :2] / _LANDMARK_INPUT, heat))
        inside = ((pixels >= -0.5) & (pixels <= np.array(image.shape[1::-1]) - 0.5)).all(1)
        confidence = scipy.special.expit(landmarks[:, 3:].min(1)) * inside
        if not confidence[_LANDMARKS].max() > _LIKELY:
            return None
        world = world.reshape(-1, 3)[_LANDMARKS]
        world[:, :2] = world[:, :2] @ region.axes
        points = np.column_stack([pixels, confidence])[_LANDMARKS].astype(np.float32)
        return Sighting(points, float(score), world, Region.around(pixels[_HIPS], pixels[_TOP]))

    def _settle(self, image: UInt8[np.ndarray, "height width 3"], region: Region) -> Sighting | None:
        """The person in a rough region, looked at again in the region that the first look gives."""
        first = self._look(image, region)
        return self._look(image, first.region) if first and first.region else None

    def _confirms(
        self, image: UInt8[np.ndarray, "height width 3"], proposal: Proposal, sighting: Sighting
    ) -> bool:
        """Whether a new sighting is a person: the pose that is read into a thing changes in a mirror."""
        if proposal.score < _SURE_PROPOSAL and sighting.score < _SURE_LANDMARKS:
            return False
        return bool(self._wavering(image, sighting)[sighting.seen].mean() < _REPEATABLE)

    def _support(
        self, image: UInt8[np.ndarray, "height width 3"], sighting: Sighting
    ) -> Float[np.ndarray, " joints"]:
        """How well two more looks bear out each joint, from 0 to 1. One alone often repeats a mistake."""
        assert sighting.region
        closer = self._look(
            image, Region(sighting.region.centre, 0.9 * sighting.region.side, sighting.region.angle + 0.15)
        )
        moved = 1.0 if closer is None else sighting.distances(closer.points) / sighting.size
        return np.exp(-0.5 * (np.maximum(self._wavering(image, sighting), moved) / _REPEATABLE) ** 2)

    def _wavering(
        self, image: UInt8[np.ndarray, "height width 3"], sighting: Sighting
    ) -> Float[np.ndarray, " joints"]:
        """How far each joint moves, in sizes, in a look that is mirrored, wider and turned."""
        assert sighting.region
        right, region = image.shape[1] - 1, sighting.region
        centre = np.array([right - region.centre[0], region.centre[1]])
        again = self._look(image[:, ::-1], Region(centre, 1.1 * region.side, 0.15 - region.angle))
        if again is None:
            return np.ones(len(_LANDMARKS))
        return sighting.distances(again.points * (-1, 1, 1) + (right, 0, 0)) / sighting.size


def views(shape: tuple[int, ...]) -> tuple[list[Region], list[Region]]:
    """Where to search an image: all of it and then overlapping parts; and all of it turned, for the fallen.

    The person model misses a face of less than about a fortieth of its view, so small people need the parts.
    """
    size = np.array(shape[1::-1], float)
    whole = Region((size - 1) / 2, float(size.max()))
    side = float(max(size.max() / 2, min(size.min(), 0.6 * size.max())))
    turned = [Region(whole.centre, whole.side, turns * np.pi / 2) for turns in (1, -1, 2)]
    return [whole, *_parts(size, side)], turned


def close_views(shape: tuple[int, ...]) -> Iterator[list[Region]]:
    """Ever larger parts of an image, for people whom `views` miss. Someone is found best in the smallest."""
    size = np.array(shape[1::-1], float)
    side = max(_CLOSEST_SIDE, _CLOSEST_SHARE * float(size.max()))
    while side < 0.4 * size.max():
        yield _parts(size, side)
        side *= _CLOSE_STEP


def _parts(size: Float[np.ndarray, "2"], side: float) -> list[Region]:
    """Overlapping squares that cover an image, from the middle out."""
    spans = np.maximum(size - side, 0)
    across, down = (np.linspace(-span / 2, span / 2, 1 + int(np.ceil(span / side / 0.7))) for span in spans)
    shifts = sorted(((u, v) for u in across for v in down), key=lambda shift: np.hypot(*shift))
    return [Region((size - 1) / 2 + shift, side) for shift in shifts]


def explained(proposal: Proposal, sightings: list[Sighting]) -> bool:
    """Whether a proposal's face is that of someone already found."""
    return any(
        np.linalg.norm(sighting.points[:5, :2].mean(0) - proposal.face) < 0.08 * sighting.size
        for sighting in sightings
    )


def _anchors(cells: int, count: int) -> Float[np.ndarray, "anchors 2"]:
    centres = (np.arange(cells) + 0.5) / cells
    return np.repeat(np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2), count, axis=0)


def _overlaps(centre: np.ndarray, size: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Intersection over union of one box with many."""
    sides = np.minimum(centre + size / 2, centres + sizes / 2) - np.maximum(
        centre - size / 2, centres - sizes / 2
    )
    shared = np.maximum(sides, 0).prod(-1)
    return shared / np.maximum(size.prod() + sizes.prod(-1) - shared, 1e-9)


def _refined(
    points: Float[np.ndarray, "landmarks 2"], heat: Float[np.ndarray, "cells cells landmarks"]
) -> Float[np.ndarray, "landmarks 2"]:
    """Move each landmark to the centre of its heat map's mass nearby, where that has a clear peak."""
    cells = len(heat)
    home = np.floor(points * cells).astype(int)
    steps = np.arange(-_PEAK_REACH, _PEAK_REACH + 1)
    near = home[:, None] + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    held = np.clip(near, 0, cells - 1)
    mass = scipy.special.expit(heat[held[..., 1], held[..., 0], np.arange(len(points))[:, None]]) * (
        near == held
    ).all(-1)
    clear = (mass.max(1) >= _LIKELY) & ((home >= 0) & (home < cells)).all(1)
    centres = (mass[..., None] * near).sum(1) / np.maximum(mass.sum(1), 1e-9)[:, None] / cells
    return np.where(clear[:, None], centres, points)
