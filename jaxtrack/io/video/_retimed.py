"""A video on another video's clock."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from jaxtrack.io.video._source import Packed, Video


class Retimed(Video):
    """Frame `i` is the source's frame `picks[i]`, which never goes back, and is shown at `times[i]`."""

    def __init__(self, source: Video, picks: np.ndarray, times: np.ndarray) -> None:
        super().__init__(source.name, source.size, times, source.timed)
        self._source, self._picks = source, picks.tolist()
        self.quarter_turns, self.damage, self.pixel_aspect = (
            source.quarter_turns,
            source.damage,
            source.pixel_aspect,
        )
        self.field_of_view = source.field_of_view
        self.checksum = zlib.crc32(picks.astype("<i8").tobytes(), source.checksum)

    def read(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        return (frame.unpack() for frame in self._packed(start, stop))

    def _packed(self, start: int, stop: int | None) -> Iterator[Packed]:
        if picks := self._picks[start:stop]:
            frames, at = self._source._packed(picks[0], picks[-1] + 1), picks[0] - 1
            for pick in picks:
                while at < pick:
                    frame, at = next(frames), at + 1
                yield frame

    def _pick(self, indices: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        for pick, image in self._source._pick(sorted({self._picks[index] for index in indices})):
            yield from ((index, image) for index in indices if self._picks[index] == pick)
