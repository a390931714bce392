"""The video that a page carries."""

import base64
import os
import tempfile
from pathlib import Path
from urllib.parse import quote

from jaxtrack.io.runs import Run
from jaxtrack.io.video import open_video, quick_bytes, write_video
from jaxtrack.viz.report._blur import blurred

_LARGEST_EMBEDDED = 64 * 2**20  # bytes; a larger video is played from beside the page, unless it is blurred
_SLACK = 1.2  # how far an overlay may be over its budget before it is worth encoding again


def _encoded_again(run: Run, overlay: Path, blur_face: bool) -> bytes:
    video = open_video(overlay)
    frames = zip(video.times, blurred(run, video) if blur_face else video, strict=False)
    with tempfile.TemporaryDirectory() as folder:
        write_video(Path(folder, overlay.name), frames, run.frame_rate, quick=True)
        return Path(folder, overlay.name).read_bytes()


def carried(run: Run, page: Path, blur_face: bool) -> dict[str, str]:
    """The overlay's "bytes", or a "link" to it. Earlier releases wrote large ones, which are made smaller."""
    if (overlay := run.overlay) is None:
        return {}
    size = overlay.stat().st_size
    budget = _SLACK * quick_bytes(run.times[-1] - run.times[0], run.frame_rate)
    if not blur_face and min(size, budget) > _LARGEST_EMBEDDED:
        return {"link": "./" + quote(Path(os.path.relpath(overlay, page.parent)).as_posix())}
    data = _encoded_again(run, overlay, blur_face) if blur_face or size > budget else overlay.read_bytes()
    return {"bytes": base64.b64encode(data).decode()}
