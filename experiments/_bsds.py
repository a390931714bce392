"""The BSDS500 photographs and the boundaries that its annotators drew."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import io, ndimage

from jaxtrack import InputError

SOURCE = (
    "BSDS500 (Martin et al. 2001, Arbeláez et al. 2011), from the Berkeley computer vision group's "
    "'Contour Detection and Image Segmentation Resources' page"
)
# The maps lie above and to the left of the edges in the photographs. This shift along both axes, in pixels,
# concentrates phase most on the training images; half a pixel of it comes from marking pixels, not cracks.
_OFFSET = 0.85


def labelled_images(
    data: Path, split: str, limit: int | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Grey images, each with the mean of its annotators' boundary maps."""
    folder = data / "bsds"
    paths = sorted((folder / "images" / split).glob("*.jpg"))[:limit]
    if not paths:
        raise InputError(f"{folder}: expected images/{split}/*.jpg and groundTruth/{split}/*.mat of {SOURCE}")
    for path in paths:
        annotations = io.loadmat(folder / "groundTruth" / split / f"{path.stem}.mat")["groundTruth"][0]
        boundaries = np.mean([annotation["Boundaries"][0, 0] for annotation in annotations], axis=0)
        boundaries = ndimage.shift(boundaries, _OFFSET, order=1)
        image = np.asarray(Image.open(path).convert("L"))
        # The statistics do not depend on orientation, and one image shape compiles once.
        yield (image, boundaries) if image.shape[0] < image.shape[1] else (image.T, boundaries.T)
