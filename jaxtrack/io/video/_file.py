"""Video files, through PyAV.

Headers misstate the number of frames and their rate, so both come from the packets' own time stamps.
"""

import functools
import itertools
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import av
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.video._colour import Converter, is_hdr
from jaxtrack.io.video._lens import from_tags
from jaxtrack.io.video._source import BrokenVideoError, Packed, Video, check_image_size, even_times, spread

_PROBED_FRAMES = 5
# Cameras write tags that are not UTF-8, which PyAV 18 refuses unless told otherwise.
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
_JOINABLE = ("mpegts", "mpeg")  # containers whose files may simply be put end to end
_LONGEST_STEP = 10.0  # seconds; FFmpeg too takes a longer step in them for a new clock
_BEFORE_A_JOIN = 4  # packets
_TEXT_FORMATS = ("tty", "bin", "xbin", "adf", "idf")  # FFmpeg would draw these as pictures of text


def _orientation(frame: av.VideoFrame) -> tuple[int, bool]:
    """The anticlockwise quarter turns that stand a frame upright, and whether a mirroring follows them."""
    side_data = frame.side_data.get("DISPLAYMATRIX")  # type: ignore[call-overload]
    if side_data is None:
        return 0, False
    (a, b), (c, d) = np.frombuffer(bytes(side_data), np.int32).reshape(3, 3)[:2, :2].astype(float)
    mirrored = bool(a * d < b * c)
    return round(np.arctan2(-b, -a if mirrored else a) / (np.pi / 2)) % 4, mirrored


class VideoFile(Video):
    """A video in any container and codec that FFmpeg reads."""

    def __init__(self, path: Path, frame_rate: float | None) -> None:
        self._path = path
        try:
            with self._open() as (container, stream):
                check_image_size(
                    str(path), (stream.codec_context.width or 16, stream.codec_context.height or 16)
                )
                stamps, keys, joined = self._scan(container, stream)
                self.field_of_view = from_tags(container.metadata | stream.metadata)
                aspect = float(stream.sample_aspect_ratio or 1)
                tick, self._codec = float(stream.time_base), stream.codec_context.name
                stated_rate = float(stream.guessed_rate or 0) or None
            probed = self._probe()
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"{path}: cannot be decoded as a video ({error.strerror})") from error
        if not probed:
            raise InputError(f"{path}: has no frame that can be decoded")
        first = probed[0]
        self.quarter_turns, self._mirrored = _orientation(first)
        self._stored_size = (first.width, first.height)

        # Seeking needs one packet for each frame. VP8 has packets that show nothing.
        stamps = [stamp for stamp in stamps if first.pts is not None and stamp >= first.pts]
        self._seekable = (
            self._codec != "vp8" and not joined and stamps[: len(probed)] == [frame.pts for frame in probed]
        )
        if not self._seekable:
            stamps = self._decoded_stamps()
        self._stamps = np.array(stamps)
        self._keys = np.flatnonzero(np.isin(self._stamps, keys))
        steps = np.diff(self._stamps)
        if joined and (steps > 0).any():
            steps[(steps <= 0) | (steps * tick > _LONGEST_STEP)] = np.median(steps[steps > 0])
        if frame_rate is None and (steps > 0).all():
            times = np.concatenate([[0], np.cumsum(steps)]) * tick
        else:
            times = even_times(len(stamps), stated_rate if frame_rate is None else frame_rate)
        size = (first.height, first.width) if self.quarter_turns % 2 else self._stored_size
        super().__init__(str(path), size, times, timed=True)
        self.pixel_aspect = 1 / aspect if self.quarter_turns % 2 else aspect
        oddities = {
            "is several clips joined; they are read as one, with no pause between them": joined,
            "is stored mirrored, and is read as a player shows it. OpenCV does not undo the mirroring, so "
            "keypoints found with it will not match; save a copy with FFmpeg and use that for "
            "both": self._mirrored,
            "is interlaced, so moving limbs look combed; deinterlace it with `ffmpeg -i IN -vf bwdif OUT`": (
                first.interlaced_frame
            ),
            "is HDR, and is tone-mapped to the ordinary range, which takes longer": is_hdr(first),
        }
        self.notes = [f"{path} {oddity}." for oddity, holds in oddities.items() if holds]

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        # The whitelist stops a playlist that poses as a video from reaching the network.
        options = {"protocol_whitelist": "file"}
        with av.open(f"file:{self._path}", options=options, **_LENIENT) as container:
            stream: Any = container.streams.best("video")
            if stream is None or stream.codec_context is None or container.format.name in _TEXT_FORMATS:
                raise InputError(f"{self._path}: holds no video that can be decoded")
            yield container, stream

    def _scan(self, container: Any, stream: Any) -> tuple[list[int], list[int], bool]:
        """The time stamps of all frames and of the key frames, and whether the clock ever starts again.

        Nothing is decoded. A file that is cut short is noted.
        """
        stamps: list[int] = []
        keys, end, complete_to, cut, joined = [], 0.0, None, False, False
        joinable, doubtful = container.format.name in _JOINABLE, 0
        try:
            for packet in container.demux():
                if packet.pts is None or not packet.size:
                    continue
                end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.stream_index != stream.index:
                    continue
                if joinable and None not in (packet.dts, complete_to):
                    step = (packet.dts - complete_to) * packet.time_base
                    if step < 0 or step > _LONGEST_STEP:
                        joined, cut, doubtful = True, False, 0
                # A join breaks the stream's packet count, which marks the last frames before it as corrupt.
                if packet.is_corrupt and not cut:
                    cut, sound = True, (len(stamps), complete_to)
                if cut and (not joinable or (doubtful := doubtful + 1) > _BEFORE_A_JOIN):
                    break
                complete_to, self.checksum = packet.dts, zlib.crc32(packet, self.checksum)
                if not packet.is_discard:
                    stamps.append(packet.pts)
                    keys += [packet.pts] * packet.is_keyframe
            if cut:
                stamps, complete_to = stamps[: sound[0]], sound[1]
        except av.FFmpegError:
            cut = True
        if len(stream.index_entries):
            last = stream.index_entries[len(stream.index_entries) - 1]
            cut |= last.pos + last.size > self._path.stat().st_size
        if "matroska" in container.format.name and container.duration:
            cut |= end < container.duration / av.time_base - 0.25
        if cut:
            self.damage = "the file is cut short"
            # Frames are stored out of order, so there may be gaps after the last decoding time.
            stamps = [stamp for stamp in stamps if complete_to is None or stamp <= complete_to]
        return sorted(set(stamps)), keys, joined

    def _probe(self) -> list[av.VideoFrame]:
        frames: list[av.VideoFrame] = []
        try:
            with closing(self._decode(0)) as decoded:
                frames.extend(itertools.islice(decoded, _PROBED_FRAMES))
        except av.FFmpegError:
            if not frames:
                raise
        return frames

    def _decoded_stamps(self) -> list[int]:
        stamps: list[int] = []
        try:
            stamps.extend(frame.pts or 0 for frame in self._decode(0))
        except av.FFmpegError as error:
            self.damage = error.strerror
        return stamps

    def _decode(self, key: int, skip: str = "DEFAULT") -> Any:
        """Decoded frames from the key frame with this number on."""
        with self._open() as (container, stream):
            stream.codec_context.skip_frame = skip
            if key:
                container.seek(int(self._stamps[key]), stream=stream)
            yield from container.decode(stream)

    def _key_before(self, index: int) -> int:
        earlier = self._keys[self._keys <= index]
        return int(earlier[-1]) if self._seekable and len(earlier) else 0

    def _numbered(self, start: int, skip: str = "DEFAULT") -> Any:
        """Frames with their numbers, from `start` or before it."""
        if not self._seekable:
            yield from enumerate(self._decode(0))
            return
        key = self._key_before(start)
        frames = self._decode(key, skip)
        head = list(itertools.islice(frames, 1))
        if key and (not head or head[0].pts > self._stamps[key]):  # some containers seek past the mark
            frames, head = self._decode(0, skip), []
        for frame in itertools.chain(head, frames):
            if frame.pts is not None and frame.pts >= self._stamps[0]:
                yield int(np.searchsorted(self._stamps, frame.pts)), frame

    def _upright(self, frame: av.VideoFrame, converter: Converter) -> np.ndarray:
        image = np.rot90(converter(frame), self.quarter_turns)
        return image[:, ::-1] if self._mirrored else image  # a view: the tracker copies only its crop

    def read(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        return (frame.unpack() for frame in self._packed(start, stop))

    def _unpacked(self, index: int, frame: av.VideoFrame, converter: Converter) -> np.ndarray:
        try:
            return self._upright(frame, converter)
        except (av.FFmpegError, OSError) as error:
            raise self._broken(index, str(error.strerror)) from error

    def _broken(self, index: int, cause: str) -> BrokenVideoError:
        return BrokenVideoError(f"{self.name}: cannot be decoded at frame {index} ({cause})")

    def _packed(self, start: int, stop: int | None) -> Iterator[Packed]:
        stop = len(self) if stop is None else min(stop, len(self))
        wanted, converter, cause = (
            start,
            Converter(self._codec, self._stored_size),
            "the frame is missing or damaged",
        )
        if start >= stop:
            return
        try:
            with closing(self._numbered(start)) as frames:
                for index, frame in frames:
                    if index < wanted:
                        continue
                    if index > wanted or frame.is_corrupt:
                        break
                    size = sum(plane.buffer_size for plane in frame.planes)
                    yield Packed(size, functools.partial(self._unpacked, index, frame, converter))
                    wanted += 1
                    if wanted == stop:
                        return
        except (av.FFmpegError, OSError) as error:
            cause = str(error.strerror)
        raise self._broken(wanted, cause)

    def _pick(self, indices: Sequence[int], skip: str = "DEFAULT") -> Iterator[tuple[int, np.ndarray]]:
        converter, position, frames = Converter(self._codec, self._stored_size), -1, None
        with suppress(av.FFmpegError, OSError):
            for target in indices:
                if frames is None or self._key_before(target) > position + 1:
                    frames = self._numbered(target, skip)
                for position, frame in frames:
                    if position >= target:
                        if not frame.is_corrupt:
                            yield position, self._upright(frame, converter)
                        break

    def _sample(self, frames: range, count: int) -> Iterator[tuple[int, np.ndarray]]:
        keys = self._keys[(frames.start <= self._keys) & (self._keys < frames.stop)]
        targets = spread(keys if self._seekable and len(keys) >= count else np.array(frames), count)
        # Frames that no other depends on go undecoded, and a target gives way to the next frame that is.
        found = self._pick(targets, "NONREF" if len(frames) >= 8 * count else "DEFAULT")
        return (item for item in found if item[0] in frames)
