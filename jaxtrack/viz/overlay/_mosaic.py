"""Several cameras' pictures in one grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from jaxtrack.viz._figure import BLANK

_LONGEST_SIDE = 1920  # pixels


class Grid(NamedTuple):
    """The grid's width and height, each view's top left corner, and the factor by which views are reduced."""

    size: tuple[int, int]
    corners: list[tuple[int, int]]
    factor: int


def grid_of(sizes: Sequence[tuple[int, int]]) -> Grid:
    """Where `mosaic` puts views of these widths and heights."""
    if len(sizes) == 1:
        return Grid(sizes[0], [(0, 0)], 1)
    width, height = map(max, zip(*sizes, strict=True))

    def longest_side(columns: int) -> float:
        return max(columns * width, 16 / 9 * math.ceil(len(sizes) / columns) * height)

    columns = min(range(1, len(sizes) + 1), key=longest_side)
    factor = math.ceil(longest_side(columns) / _LONGEST_SIDE)
    width, height = math.ceil(width / factor), math.ceil(height / factor)
    corners = [(index % columns * width, index // columns * height) for index in range(len(sizes))]
    return Grid((columns * width, math.ceil(len(sizes) / columns) * height), corners, factor)


def mosaic(views: Sequence[np.ndarray]) -> np.ndarray:
    """Several cameras' pictures in one grid."""
    if len(views) == 1:
        return views[0]
    grid = grid_of([(view.shape[1], view.shape[0]) for view in views])
    picture = Image.new("RGB", grid.size, BLANK)
    for view, corner in zip(views, grid.corners, strict=True):
        picture.paste(Image.fromarray(view).reduce(grid.factor), corner)
    return np.asarray(picture)
