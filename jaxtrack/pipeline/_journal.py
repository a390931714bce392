"""Keeping each answer of a long computation as it comes, so that a second attempt need not ask again."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.pipeline._kept import discard

_HEADER = struct.Struct("<II")  # an answer's bytes, and the CRC-32 of the question and the answer
_LARGEST = 2**24  # bytes in an answer


class Journal:
    """Answers in the order of their questions. From the first that does not fit, all are dropped."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._replaying = file, True

    def _next(self, asked: int) -> bytes | None:
        place = self._file.tell()
        if len(header := self._file.read(_HEADER.size)) == _HEADER.size:
            size, check = _HEADER.unpack(header)
            if zlib.crc32(answer := self._file.read(min(size, _LARGEST)), asked) == check:
                return answer
        self._replaying = False
        self._file.truncate(self._file.seek(place))
        return None

    def __call__(self, question: str, work: Callable[[], np.ndarray]) -> np.ndarray:
        """What `work` returns, flattened, as float64."""
        asked = zlib.crc32(question.encode())
        if not self._replaying or (answer := self._next(asked)) is None:
            answer = np.asarray(work(), "<f8").tobytes()
            self._file.write(_HEADER.pack(len(answer), zlib.crc32(answer, asked)) + answer)
            self._file.flush()
        return np.frombuffer(answer, "<f8")


@contextmanager
def journal(path: Path, trusted: bool) -> Iterator[Journal]:
    """Open the file, or begin it again unless it is `trusted`. It stays only if the work is cut short."""
    path.parent.mkdir(exist_ok=True)
    try:
        with path.open("r+b" if trusted and path.exists() else "w+b") as file:
            yield Journal(file)
    except InputError:
        discard(path)
        raise
    discard(path)
