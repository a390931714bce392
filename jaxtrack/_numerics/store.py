"""Files that only save time. One that is missing, damaged or cannot be written is made again."""

import hashlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = 32


def _path(folder: Path, key: bytes) -> Path:
    return folder / hashlib.sha256(key).hexdigest()


def recalled(folder: Path, key: bytes) -> bytes | None:
    """What was kept under this key, if it is whole."""
    with suppress(OSError):
        content = _path(folder, key).read_bytes()
        if content[:_CHECKSUM_BYTES] == hashlib.sha256(content[_CHECKSUM_BYTES:]).digest():
            return content[_CHECKSUM_BYTES:]
    return None


def keep(folder: Path, key: bytes, content: bytes) -> None:
    """Write a file that begins with a checksum of the rest."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            (partial := Path(scratch) / "partial").write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(_path(folder, key))


def kept(folder: Path, key: bytes, make: Callable[[], bytes]) -> bytes:
    """What `make` gave for this key, now or earlier."""
    if (content := recalled(folder, key)) is None:
        keep(folder, key, content := make())
    return content
