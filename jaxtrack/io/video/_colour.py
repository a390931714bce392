"""From a decoder's frame to 8-bit RGB, as a player would show it on an ordinary screen."""

import functools
import threading

import av
import av.filter
import numpy as np
from av.video.reformatter import ColorPrimaries, Colorspace, ColorTrc, Interpolation, VideoReformatter

# The quick conversion darkens frames of more than 8 bits by two levels.
_EXACT = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
_UNTAGGED = 2  # a frame's `colorspace`, as ITU-T H.273 numbers them
_HD = (1280, 720)  # pixels along the longer or the shorter side, from which players assume BT.709
_JPEG = ("mjpeg", "mjpegb")  # codecs that are BT.601 at any size
_TONE_MAPPING = threading.Lock()


def is_hdr(frame: av.VideoFrame) -> bool:
    """Whether its brightness is coded by PQ or HLG."""
    return frame.color_trc in (ColorTrc.SMPTE2084, ColorTrc.ARIB_STD_B67)


@functools.lru_cache(8)
def _tone_mapper(size: tuple[int, int], source: tuple[tuple[str, str], ...], *_: int) -> av.filter.Graph:
    """Its first frame takes seconds, to fill a table, so all readers share one for each kind of frame."""
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add("buffer", None, time_base="1", **dict(source)),
        graph.add("scale", "{}:{}:out_transfer=bt709:out_primaries=bt709:intent=perceptual".format(*size)),
        graph.add("format", "rgb24"),
        graph.add("buffersink"),
    ).configure()
    return graph


def _tone_mapped(frame: av.VideoFrame, size: tuple[int, int]) -> np.ndarray:
    if frame.color_primaries == ColorPrimaries.UNSPECIFIED:
        frame.color_primaries = ColorPrimaries.BT2020
    source = {
        "video_size": f"{frame.width}x{frame.height}",
        "pix_fmt": frame.format.name,
        "colorspace": str(int(frame.colorspace)),
        "range": str(int(frame.color_range)),
    }
    with _TONE_MAPPING:
        graph = _tone_mapper(size, tuple(source.items()), frame.color_trc, frame.color_primaries)
        graph.vpush(frame)
        return graph.vpull().to_ndarray()


class Converter(threading.local):
    """Converts one codec's frames to one size. It is slow to set up, and each thread gets its own."""

    def __init__(self, codec: str, size: tuple[int, int]) -> None:
        self._reformat, self._size = VideoReformatter().reformat, size
        self._hd = codec not in _JPEG and (max(size) >= _HD[0] or min(size) >= _HD[1])

    def __call__(self, frame: av.VideoFrame) -> np.ndarray:
        if is_hdr(frame):
            return _tone_mapped(frame, self._size)
        return self._reformat(
            frame,
            *self._size,
            format="rgb24",
            src_colorspace=Colorspace.ITU709 if self._hd and frame.colorspace == _UNTAGGED else None,
            interpolation=_EXACT if frame.format.components[0].bits > 8 else None,
            threads=1,
        ).to_ndarray()
