"""Finding the person without a start or keypoints."""

from collections.abc import Sequence

import numpy as np

from jaxtrack.tracker._data import Frame
from jaxtrack.vision import Camera


class Search:
    """Looks for a person in the first camera's image, against the median of the survey."""

    def __init__(self, camera: Camera, survey: Sequence[Frame], height: float | None) -> None:
        self._camera, self._survey, self._height = camera, survey, height
        self._background: np.ndarray | None = None

    def __call__(self, frame: Frame) -> list[np.ndarray]:
        """Keypoints (u, v, confidence) for each distinct reading, best first; none if nobody is there."""
        from jaxtrack.exemplars import find_person

        if not frame.images or len(self._survey) < 3:
            return []
        if self._background is None:
            images = np.stack([other.images[0] for other in self._survey])
            self._background = np.sort(images, axis=0, kind="stable")[len(images) // 2]
        return find_person(frame.images[0], self._background, self._camera, self._height)
