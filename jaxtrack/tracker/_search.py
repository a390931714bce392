"""Finding the person without a start or keypoints."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from PIL import Image

from jaxtrack.tracker._background import reduced_by
from jaxtrack.tracker._data import Frame
from jaxtrack.vision import Camera

_FEWEST = 3  # frames that make a background
_SURE = 0.85  # a confidence that needs no second opinion
_CHANGED = 25  # grey levels


def _median(images: Sequence[np.ndarray]) -> np.ndarray:
    """The median of each pixel, found bit by bit, which is several times faster than sorting."""
    median = np.zeros_like(images[0])
    for bit in (128, 64, 32, 16, 8, 4, 2, 1):
        trial, below = median | np.uint8(bit), np.zeros(median.shape, np.min_scalar_type(len(images)))
        for image in images:
            below += image < trial
        median |= (below <= len(images) // 2) * np.uint8(bit)
    return median


def _confidence(found: list[np.ndarray]) -> float:
    return float(found[0][:, 2].max()) if found else 0.0


class Search:
    """Looks for a person in the first camera's image, against the median of the survey.

    A person who spends most of the clip as they are now is part of that median. So when it gives nobody or a
    poor fit, the search is repeated against the frames that are least like this one.
    """

    def __init__(self, camera: Camera, survey: Sequence[Frame], height: float | None) -> None:
        self._camera, self._height = camera, height
        images = [frame.images[0] for frame in survey if frame.images]
        self._images = [image for image in images if np.shape(image) == np.shape(images[-1])]

    @cached_property
    def _background(self) -> np.ndarray:
        return _median(self._images)

    def _least_like(self, image: np.ndarray) -> list[np.ndarray]:
        step = 8 * max(reduced_by(self._images[0], image.shape), 1)
        coarse = image[::step, ::step].astype(np.int16)
        changes = [np.sum(np.abs(other[::8, ::8] - coarse) > _CHANGED) for other in self._images]
        return [self._images[index] for index in np.argsort(changes)[-max(_FEWEST, len(changes) // 3) :]]

    def __call__(self, frame: Frame, near: np.ndarray | None = None) -> list[np.ndarray]:
        """Keypoints (u, v, confidence) for each distinct reading, best first; none if nobody is there.

        Among several people it prefers the one at the pixel `near`, such as where a track was lost.
        """
        from jaxtrack.exemplars import find_person

        if not frame.images or len(self._images) < _FEWEST:
            return []
        image = frame.images[0]

        def find(background: np.ndarray) -> list[np.ndarray]:
            if (factor := reduced_by(background, image.shape)) > 1:
                (height, width, _), picture = image.shape, Image.fromarray(background)
                box = (0, 0, width / factor, height / factor)
                background = np.asarray(picture.resize((width, height), Image.Resampling.BILINEAR, box))
            return find_person(image, background, self._camera, self._height, near=near)

        found = find(self._background)
        if _confidence(found) >= _SURE:
            return found
        second = find(_median(self._least_like(image)))
        return max(found, second, key=_confidence)
