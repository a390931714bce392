"""Blurring the tracked person's face in the overlay, or the whole frame where its place is in doubt."""

import itertools
from collections.abc import Iterator

import numpy as np
from PIL import Image

from jaxtrack.io.runs import Run
from jaxtrack.io.video import Video
from jaxtrack.viz._figure import BAND
from jaxtrack.viz.overlay._mosaic import grid_of

_FACE = ("nose", "left_eye", "right_eye", "left_ear", "right_ear")
_REACH = 2.2  # head radii from the head's centre to the edge of the blur, before its uncertainty is added
_MOVING = 0.05  # seconds either side whose places of the head are covered too, since a track may lag
_DOUBTFUL = 0.25  # seconds either side of a frame in doubt that are in doubt too: a loss is noticed late
_HEAD_CELLS, _FRAME_CELLS = 4, 10  # along the longer side; only each cell's mean colour is left


def _neighbours(times: np.ndarray, seconds: float) -> list[slice]:
    """For each frame, those within this time of it, and at least the one before and the one after."""
    rows = np.arange(len(times))
    first = np.minimum(np.searchsorted(times, times - seconds), rows - 1).clip(0)
    return list(map(slice, first, np.maximum(np.searchsorted(times, times + seconds, "right"), rows + 2)))


def head_boxes(run: Run) -> np.ndarray:
    """(frames, cameras, 2, 2) two corners of a box about the head, in pixels; NaN where it is in doubt."""
    face = [run.joint_names.index(name) for name in _FACE]
    pixels = run.joints_2d[:, :, face].astype(float)
    # Of the lines between the face's points, one is always nearly across the view, and gives the scale.
    first, second = np.transpose(list(itertools.combinations(range(len(face)), 2)))
    metres = np.linalg.norm(run.joints[:, face][:, first] - run.joints[:, face][:, second], axis=-1)
    apart = np.linalg.norm(pixels[:, :, first] - pixels[:, :, second], axis=-1)
    scale = (apart / np.maximum(metres[:, None], 1e-3)).max(-1)
    # The largest deviations are along the line of sight, and do not move the head in the picture.
    across = run.joints_sd[:, face].min(-1).max(-1)
    radius = float(run.body.dimensions[run.body.dimension_names.index("head_radius")])
    reach = scale * (_REACH * radius + BAND * across)[:, None]
    centres = pixels[:, :, -2:].mean(2)
    low, high = centres - reach[..., None], centres + reach[..., None]

    held = (run.poses_sd[:, run.body.dofs.index("neck_flexion")] == 0) | ~(reach > 0).all(1)
    doubt = run.lost | held | (run.unseen | run.lost_joints)[:, face].all(1)
    doubt |= ~np.isfinite([low, high]).all((0, 2, 3))
    boxes = np.array([[low[near].min(0), high[near].max(0)] for near in _neighbours(run.times, _MOVING)])
    boxes[[doubt[near].any() for near in _neighbours(run.times, _DOUBTFUL)]] = np.nan
    return boxes.swapaxes(1, 2)


def _blur(part: np.ndarray, cell: float) -> None:
    if part.size:
        size = part.shape[1], part.shape[0]
        cells = max(1, round(size[0] / cell)), max(1, round(size[1] / cell))
        means = Image.fromarray(part).resize(cells, Image.Resampling.BOX)
        part[:] = np.asarray(means.resize(size, Image.Resampling.BILINEAR))


def blurred(run: Run, overlay: Video) -> Iterator[np.ndarray]:
    """The overlay's frames. If it is not of this run's length and shape, all are blurred whole."""
    grid = grid_of([(int(camera.size[0]), int(camera.size[1])) for camera in run.cameras])
    scale = np.divide(overlay.size, grid.size)
    fits = len(overlay) <= len(run) and abs(scale[0] / scale[1] - 1) < 0.02
    boxes = (head_boxes(run) / grid.factor + np.array(grid.corners)[:, None]) * scale
    for row, image in enumerate(overlay):
        image = np.array(image)
        if fits and np.isfinite(boxes[row]).all():
            for box in boxes[row]:
                (left, top), (right, bottom) = box.clip(0, overlay.size).round().astype(int)
                _blur(image[top:bottom, left:right], np.ptp(box, axis=0).max() / _HEAD_CELLS)
        else:
            _blur(image, max(overlay.size) / _FRAME_CELLS)
        yield image
