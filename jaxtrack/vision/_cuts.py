"""Finding the cuts of a video."""

import numpy as np
from jaxtyping import Float, UInt8

from jaxtrack.vision._frames import rgb_frame, thumbnail, whole_shift

_BLOCK, _BLOCKS = 6, 8  # pixels along a block of the thumbnail, and blocks along the thumbnail
_PLAIN = 4.0  # grey levels: a block that varies less has no texture
_CHANGED = 0.25  # of the two blocks' variance; unrelated blocks differ by 1 or more
_FEWEST = 0.3  # of the blocks: a change is measured against at least so many
_BLANK = 0.05  # of the blocks: a picture with texture in fewer is blank
# Shares of the blocks that have changed, set between the test clips' cuts and their fastest motion.
_MOST, _SUDDEN = 0.55, 0.35


class CutDetector:
    """Tells, frame by frame, where a video cuts to another shot.

    At a cut most of the picture changes at once, in a way that no shift and no change of exposure explains.
    A dissolve, or a jump in time before the same background, is not found.
    """

    def __init__(self) -> None:
        self._last: np.ndarray | None = None
        self._change = 0.0

    def add(self, image: UInt8[np.ndarray, "height width 3"]) -> bool:
        """Take the next frame, and say whether it is the first after a cut."""
        small = thumbnail(rgb_frame(image), (_BLOCK * _BLOCKS,) * 2)
        change = 0.0 if self._last is None else _change(self._last, small)
        cut = change > _MOST and change > self._change + _SUDDEN
        self._last, self._change = small, change
        return cut


def _change(before: Float[np.ndarray, "side side 3"], after: Float[np.ndarray, "side side 3"]) -> float:
    """The share of the telling blocks that have no match nearby."""
    still = _unmatched(before, after)
    if still < _SUDDEN / 2:
        return still
    u, v = whole_shift(before.mean(-1), after.mean(-1))
    if max(abs(u), abs(v)) > len(before) // 3:
        return still
    rows, columns = (np.arange(len(before)) - shift for shift in (v, u))
    entered = ((rows < 0) | (rows >= len(before)))[:, None] | (columns < 0) | (columns >= len(before))
    moved = np.where(entered[..., None], np.nan, np.roll(before, (v, u), (0, 1)))
    return min(still, _unmatched(moved, after))


def _unmatched(before: Float[np.ndarray, "side side 3"], after: Float[np.ndarray, "side side 3"]) -> float:
    """The same, without a shift of the whole. Blocks in which `before` has a NaN do not count."""
    gain = np.median(((after + _PLAIN) / (before + _PLAIN))[~np.isnan(before[..., 0])], axis=0)
    before = (before + _PLAIN) * np.clip(gain, 0.4, 2.5) - _PLAIN
    variances = np.array([(_blocks(image**2) - _blocks(image) ** 2).mean(-1) for image in (before, after)])
    variance = variances.sum(0)
    side, padded = len(after), np.pad(before, [(1, 1), (1, 1), (0, 0)], "edge")
    near = np.stack([padded[v : v + side, u : u + side] for v in range(3) for u in range(3)])
    errors = np.fmin.reduce(_blocks((near - after) ** 2).mean(-1))
    changed = errors > _CHANGED * variance + _PLAIN**2
    telling = changed | (variance > 2 * _PLAIN**2)
    textured = variances > _PLAIN**2
    # Someone who enters a blank picture changes all that it has to tell, and that is no cut.
    fewest = (1 if textured.mean((1, 2)).min() < _BLANK else _FEWEST) * np.isfinite(variance).sum()
    # Nor is it one if either picture's texture is all there in the other, as when a blocked view opens.
    shares = [changed[blocks].mean() for blocks in textured & np.isfinite(variance) if blocks.any()]
    return float(min([changed.sum() / max(telling.sum(), fewest), *shares]))


def _blocks(image: Float[np.ndarray, "*n side side 3"]) -> Float[np.ndarray, "*n blocks blocks 3"]:
    rows = image.reshape(*image.shape[:-3], _BLOCKS, _BLOCK, -1).mean(-2)
    return rows.reshape(*rows.shape[:-1], _BLOCKS, _BLOCK, 3).mean(-2)
