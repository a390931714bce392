"""The empty scene, from frames spread over the clip.

A median would keep the ghost of a person who stands still. Here each frame votes for its colour at a pixel,
less so the more that colour is the person's. Around the start pose, which is never exact, a frame votes only
once the person has gone; elsewhere the first frame must agree. Any other pixel is marked unknown, and the
cues fall back on colour histograms there.
"""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Bool, Float, UInt8
from PIL import Image, ImageDraw

_PERSON = 200  # the background is kept at a resolution where the person is at least this many pixels tall
_MOST_PIXELS = 600_000
_SAME = 20  # grey levels within which two colours agree
_LEVELS = 16  # of each channel, in the colour histograms
# Shares of the stature, set by looking at the backgrounds learned from the clips of `experiments.accuracy`.
_BESIDE = 0.06  # from the start pose, within which a pixel may still be the person
_SURROUNDINGS = 0.6  # within which the scene's colours are sampled
_CELL = 0.04  # the side of the cells over which it is judged whether the person has gone


def reduction(stature: float, shape: tuple[int, ...]) -> int:
    """How many times smaller than the video the background is kept."""
    return max(int(stature / _PERSON), int(np.ceil(np.sqrt(shape[0] * shape[1] / _MOST_PIXELS))))


def reduced_by(image: np.ndarray, shape: tuple[int, ...]) -> int:
    """The whole factor by which an image of this shape was reduced to `image`, or 0 if there is none."""
    factor = max(1, round(shape[0] / max(len(image), 1)))
    return factor * (np.shape(image) == (-(-shape[0] // factor), -(-shape[1] // factor), *shape[2:]))


def _small(image: np.ndarray, shape: tuple[int, ...], factor: int) -> np.ndarray:
    """An image of `shape`, which may have been reduced already, reduced by `factor` in all."""
    picture, done = Image.fromarray(image), reduced_by(image, shape)
    if factor % done == 0:
        return np.asarray(picture.reduce(factor // done))
    size, within = (-(-shape[1] // factor), -(-shape[0] // factor)), (shape[1] // factor, shape[0] // factor)
    box = (0, 0, within[0] * factor / done, within[1] * factor / done)
    small = np.asarray(picture.resize(within, Image.Resampling.BOX, box))
    return np.pad(small, ((0, size[1] - within[1]), (0, size[0] - within[0]), (0, 0)), "edge")


def _mask(polygons: np.ndarray, shape: tuple[int, ...]) -> Bool[np.ndarray, "h w"]:
    canvas = Image.new("1", (shape[1], shape[0]))
    for polygon in np.clip(polygons, -1e4, 1e4):
        ImageDraw.Draw(canvas).polygon(polygon.ravel().tolist(), fill=1)
    return np.asarray(canvas)


def _personal(first: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> Float[np.ndarray, "r g b"]:
    """For each colour, the chance that it is the person's and not the surroundings'."""

    def histogram(where: np.ndarray) -> np.ndarray:
        counts, _ = np.histogramdd(first[where], _LEVELS, [(0, 256)] * 3)
        return scipy.ndimage.gaussian_filter(counts, 0.6) / max(where.sum(), 1)

    person, scene = histogram(inside), histogram(outside)
    return (person / (person + scene + 1e-4)).astype(np.float32)


def _nearby(
    chosen: np.ndarray, amounts: np.ndarray, total: np.ndarray, cell: int
) -> Float[np.ndarray, "frames n"]:
    """Each frame's amount as a share of the total, over the five by five cells around each chosen pixel."""
    rows, columns = (axis // cell for axis in np.nonzero(chosen))
    shape = tuple(np.array(chosen.shape) // cell + 1)
    flat = np.ravel_multi_index((rows, columns), shape)
    sums = np.array([np.bincount(flat, row, np.prod(shape)) for row in (total, *amounts)], np.float32)
    sums = scipy.ndimage.uniform_filter(sums.reshape(-1, *shape), (1, 5, 5)).clip(0)
    return (sums[1:] / (sums[0] + 1e-6))[:, rows, columns]


def learn_background(
    images: Iterable[UInt8[np.ndarray, "h w 3"]],
    polygons: Float[np.ndarray, "parts points 2"],
    stature: float,
) -> UInt8[np.ndarray, "small_h small_w 4"]:
    """The background's colours and how sure each is, `reduction` times smaller than the images.

    Args:
        images: the first frame, then the others, which may be reduced by a whole factor.
        polygons: the start pose's outlines in the first frame.
        stature: the person's height in pixels.
    """
    first = next(images := iter(images))
    factor = reduction(stature, first.shape)
    stack = np.stack([_small(image, first.shape, factor) for image in itertools.chain([first], images)])
    body = _mask((polygons + 0.5) / factor - 0.5, stack.shape[1:])
    away = (
        scipy.ndimage.distance_transform_edt(~body) * factor / stature if body.any() else np.ones(body.shape)
    )
    near = away < _BESIDE
    personal = _personal(stack[0], body, ~near & (away < _SURROUNDINGS))

    mean = stack.sum(0, dtype=np.uint16) // len(stack)
    result = np.dstack([mean, np.full(body.shape, 255)]).astype(np.uint8)
    unsettled = near | ((stack.max(0) - stack.min(0)).max(-1) > _SAME)
    colours = np.ascontiguousarray(stack[:, unsettled].transpose(2, 0, 1)).astype(np.int16)

    def like(colour: np.ndarray) -> Bool[np.ndarray, "frames pixels"]:
        return np.abs(colours - colour[:, None]).max(0) <= _SAME

    mine, beside, stayed = personal[tuple(colours * _LEVELS // 256)], near[unsettled], like(colours[:, 0])
    covered, cell = body[unsettled], max(1, round(_CELL * stature / factor))
    gone = np.clip(2.2 - 3 * _nearby(unsettled, mine**2, mine[0] ** 2 * covered, cell), 0, 1)
    moved = np.clip(4 * _nearby(unsettled, covered & ~stayed, covered, cell) - 2, 0, 1)
    votes = (1 - mine) ** 2 * (16 / max(len(stack), 8))
    votes *= np.where(beside, gone * ~(stayed & covered), 1)
    # What keeps its colour while the body beside it moves is background, however like the person it looks.
    votes += 0.5 * moved * (beside & ~covered & (stayed.mean(0) > 0.7)) * stayed
    votes += ~beside * np.array([2, *[0.1] * (len(stack) - 1)], np.float32)[:, None]
    support = np.stack([np.einsum("fp,fp->p", votes, like(colours[:, frame])) for frame in range(len(stack))])
    agreeing = like(np.take_along_axis(colours, support.argmax(0)[None, None], axis=1)[:, 0])
    sure = np.clip(support.max(0) - 0.7, 0, 1) * (beside | agreeing[0])
    result[unsettled] = np.vstack([(colours * agreeing).sum(1) / agreeing.sum(0), 255 * sure]).T.round()
    return result


def revealed(
    image: UInt8[np.ndarray, "h w 3"],
    polygons: Float[np.ndarray, "parts points 2"],
    background: UInt8[np.ndarray, "small_h small_w 4"],
    factor: int,
) -> float:
    """The share of these outlines in `image` behind which the background is known, and differs."""
    small = np.asarray(Image.fromarray(image).reduce(factor), np.int16)
    body = _mask((polygons + 0.5) / factor - 0.5, small.shape)
    differs = (background[..., 3] > 127) & (np.abs(small - background[..., :3]).max(-1) > _SAME)
    return float(differs[body].sum() / max(body.sum(), 1))
