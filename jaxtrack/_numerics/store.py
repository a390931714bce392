"""Files that only save time. One that is missing, damaged or cannot be written is made again."""

import hashlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = 32


def kept(folder: Path, key: bytes, make: Callable[[], bytes]) -> bytes:
    """What `make` gave for this key, now or earlier. The file begins with a checksum of the rest."""
    path = folder / hashlib.sha256(key).hexdigest()
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_CHECKSUM_BYTES] == hashlib.sha256(content[_CHECKSUM_BYTES:]).digest():
            return content[_CHECKSUM_BYTES:]
    content = make()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            (Path(scratch) / path.name).write_bytes(hashlib.sha256(content).digest() + content)
            (Path(scratch) / path.name).replace(path)
    return content
