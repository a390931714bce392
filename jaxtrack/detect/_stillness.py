"""Whether anything stirs where a person is said to be."""

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

from jaxtrack.detect._sighting import Sighting

_INTERVAL = 0.3  # seconds between two looks at the same box
_CELLS = 24  # along each side of the box
_STIR = 10.0  # grey levels; compression noise stays below it, averaged over a cell
_STIRRED_CELLS = 0.01  # the share of the cells that must change
_STIRRED_LOOKS = 0.3  # the share of the looks; a passer-by stirs a chair's box now and then


class Stillness:
    """Watches the pixels, not the keypoints, which wander on furniture."""

    def __init__(self) -> None:
        self._before: tuple[float, tuple[slice, slice], np.ndarray] | None = None
        self._looks = self._stirs = 0

    @property
    def lifeless(self) -> bool:
        """Whether the place was watched and seldom changed."""
        return self._stirs < _STIRRED_LOOKS * self._looks

    def watch(self, image: UInt8[np.ndarray, "height width 3"], time: float, sighting: Sighting) -> None:
        """Take the person's next sighting."""
        if self._before:
            then, box, before = self._before
            if time - then < _INTERVAL:
                return
            now = _cells(image[box])
            change = np.abs(now - before * np.median((now + 1) / (before + 1))).max(-1)
            self._looks += 1
            self._stirs += bool(np.mean(change > _STIR) > _STIRRED_CELLS)
        limit = np.array(image.shape[1::-1])
        low = np.clip(sighting.box[:2] - 0.05 * sighting.size, 0, limit - 1).astype(int)
        high = np.clip(sighting.box[2:] + 0.05 * sighting.size, low + 1, limit).astype(int)
        box = np.s_[low[1] : high[1], low[0] : high[0]]
        self._before = time, box, _cells(image[box])


def _cells(patch: UInt8[np.ndarray, "height width 3"]) -> Float[np.ndarray, "cells cells 3"]:
    picture = Image.fromarray(np.ascontiguousarray(patch))
    return np.asarray(picture.resize((_CELLS, _CELLS), Image.Resampling.BOX), np.float32)
