"""Writing H.264 video that browsers play."""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from jaxtrack._writing import replacing

_TICK = Fraction(1, 90_000)  # seconds


def write_video(
    path: Path,
    frames: Iterable[tuple[float, np.ndarray]],
    frame_rate: float,
    quality: int = 23,
    *,
    quick: bool = False,
) -> None:
    """Encode (time, RGB image) pairs, unless there are none. A lower `quality` is better, as in x264.

    `quick` takes less time, and writes more bytes.
    """
    frames = iter(frames)
    if (first := next(frames, None)) is None:
        return
    began, (height, width, _) = first[0], first[1].shape
    with replacing(path) as partial, av.open(f"file:{partial}", "w", "mp4") as container:
        # With a constant quantiser, x264 need not analyse each frame first, which takes half of its time.
        preset, control = ("ultrafast", "qp") if quick else ("superfast", "crf")
        options = {"preset": preset, control: str(quality), "bf": "0"}
        stream = container.add_stream("libx264", Fraction(frame_rate).limit_denominator(1001), options)
        codec = stream.codec_context
        codec.width, codec.height, codec.pix_fmt = width + width % 2, height + height % 2, "yuv420p"
        codec.time_base = stream.time_base = _TICK
        codec.thread_count = 1  # the same bytes on every machine
        codec.colorspace = 6  # BT.601, which the conversion uses
        stamp, converter = -1, VideoReformatter()
        for time, image in itertools.chain([first], frames):
            if height % 2 or width % 2:
                image = np.pad(image, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
            frame = av.VideoFrame.from_numpy_buffer(np.ascontiguousarray(image), "rgb24")
            frame = converter.reformat(frame, format="yuv420p", threads=1)
            stamp = max(stamp + 1, round((time - began) / _TICK))
            frame.pts, frame.time_base = stamp, _TICK
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
