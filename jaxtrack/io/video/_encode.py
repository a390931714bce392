"""Writing H.264 video that browsers play."""

import itertools
import math
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from jaxtrack._writing import replacing

_TICK = Fraction(1, 90_000)  # seconds
_QUICK_PIXELS = 960 * 540
_QUICK_BYTES = 94_000  # a second; at that size, thin lines over grass and leaves stay clear
_QUICK_RATE = 60  # frames a second, above which the bytes grow with the frames
_BUFFER = 3  # seconds' worth of bytes that a hard stretch may borrow


def quick_bytes(seconds: float, frame_rate: float) -> float:
    """The most that `write_video` spends on a `quick` video of this length."""
    return _QUICK_BYTES * max(1.0, frame_rate / _QUICK_RATE) * (seconds + _BUFFER)


def _quick_options(frame_rate: float) -> dict[str, str]:
    buffer = 8 * min(quick_bytes(0, frame_rate), 2**27)  # x264 counts bits in 32-bit integers
    # Without looking ahead, nothing is saved for a key frame, which then smears the picture.
    return {"maxrate": f"{buffer / _BUFFER:.0f}", "bufsize": f"{buffer:.0f}", "rc-lookahead": "40"}


def write_video(
    path: Path,
    frames: Iterable[tuple[float, np.ndarray]],
    frame_rate: float,
    quality: int = 23,
    *,
    quick: bool = False,
) -> None:
    """Encode (time, RGB image) pairs, unless there are none. A lower `quality` is better, as in x264.

    `quick` is for watching and sending: it shrinks the images to the area of 960×540, and keeps to
    `quick_bytes`.
    """
    frames = iter(frames)
    if (first := next(frames, None)) is None:
        return
    began, (height, width, _) = first[0], first[1].shape
    scale = min(1.0, math.sqrt(_QUICK_PIXELS / (width * height))) if quick else 1.0
    size = [2 * math.ceil(scale * side / 2) for side in (width, height)]
    with replacing(path) as partial, av.open(f"file:{partial}", "w", "mp4") as container:
        options = {"preset": "superfast", "crf": str(quality), "bf": "0"}
        options |= _quick_options(frame_rate) if quick else {}
        stream = container.add_stream("libx264", Fraction(frame_rate).limit_denominator(1001), options)
        codec = stream.codec_context
        codec.width, codec.height, codec.pix_fmt = *size, "yuv420p"
        codec.time_base = stream.time_base = _TICK
        codec.thread_count = 1  # the same bytes on every machine
        codec.colorspace = 6  # BT.601, which the conversion uses
        stamp, converter = -1, VideoReformatter()
        for time, image in itertools.chain([first], frames):
            if scale == 1 and (height % 2 or width % 2):
                image = np.pad(image, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
            frame = av.VideoFrame.from_numpy_buffer(np.ascontiguousarray(image), "rgb24")
            frame = converter.reformat(frame, codec.width, codec.height, "yuv420p", threads=1)
            stamp = max(stamp + 1, round((time - began) / _TICK))
            frame.pts, frame.time_base = stamp, _TICK
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
