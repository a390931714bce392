"""Frames spread over a video, from which its background is learned."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

from jaxtrack.io.video._open import open_video
from jaxtrack.io.video._source import Video

_Found = dict[int, tuple[np.ndarray, ...]]

_begun: dict[tuple, Future[tuple[Video, _Found]]] = {}


def _kept(images: Iterable[tuple[int, np.ndarray]], pixels: float) -> dict[int, np.ndarray]:
    def reduced(image: np.ndarray) -> np.ndarray:
        factor = math.ceil(math.sqrt(image.shape[0] * image.shape[1] / pixels))
        return np.asarray(Image.fromarray(image).reduce(factor)) if factor > 1 else image

    return {index: reduced(image) for index, image in images}


def _surveyed(videos: Sequence[Video], frames: range, count: int, pixels: float) -> _Found:
    first = _kept(videos[0]._sample(frames, count), pixels)
    views = [first, *(_kept(video._pick(list(first)), pixels) for video in videos[1:])]
    return {index: tuple(view[index] for view in views) for index in first if all(index in v for v in views)}


def begin_survey(path: str, count: int, pixels: float) -> Future:
    """Survey all of a file in another thread, in case `survey` is then asked for just that."""

    def whole() -> tuple[Video, _Found]:
        video = open_video(path)
        return video, _surveyed([video], range(len(video)), count, pixels)

    pool = ThreadPoolExecutor(1, "jaxtrack-survey")
    begun = _begun[Path(path), count, pixels] = pool.submit(whole)
    pool.shutdown(wait=False)
    return begun


def survey(videos: Sequence[Video], frames: range, count: int, pixels: float = math.inf) -> _Found:
    """Every video's image at up to `count` instants spread over `frames`, by frame number.

    An image of more than `pixels` is reduced by the least whole factor that brings it within them.
    """
    first = videos[0]
    begun = _begun.pop((Path(first.name), count, pixels), None)
    if begun and len(videos) == 1 and frames == range(len(first)) and not begun.exception():
        video, found = begun.result()
        if video.checksum == first.checksum:
            return found
    return _surveyed(videos, frames, count, pixels)
