"""What the stages before tracking found in a video, kept in the output folder for a later run."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jaxtrack
from jaxtrack._archive import write_arrays
from jaxtrack._writing import replacing
from jaxtrack.io.video import Video

DETECTIONS = "detections"  # the subfolder, and the kind of the detector's archives


def kept_path(folder: Path, video: Video, frames: range, *facts: Any) -> Path:
    """A name that changes with the video, the version or any of the `facts`."""
    key = (jaxtrack.__version__, video.checksum, video.size, video.frame_rate, frames, *facts)
    return folder / DETECTIONS / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.npz"


def keep(path: Path, kind: str, arrays: Mapping[str, Any]) -> None:
    """Write or replace an archive there."""
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as partial, partial.open("wb") as file:
        write_arrays(file, kind, arrays)


def discard(path: Path) -> None:
    """Remove a file there, and the subfolder with the last."""
    with suppress(OSError):
        path.unlink()
        path.parent.rmdir()
