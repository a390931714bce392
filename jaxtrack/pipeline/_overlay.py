"""`overlay.mp4`, drawn by a thread that follows the stored estimates, and encoded by another.

Following the file means that a resumed run draws its earlier frames in the same way as its new ones. Small
frames wait in memory for the smoother, as the decoder gave them; large ones are decoded again.
"""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from jaxtrack.body import Body
from jaxtrack.io.runs import DETAILS, ESTIMATES, OVERLAY, details_type, record_type
from jaxtrack.io.video import Packed, write_video
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._output import Output
from jaxtrack.pipeline._threads import read_ahead
from jaxtrack.tracker import Frame
from jaxtrack.vision import Camera
from jaxtrack.viz.overlay import Marks, Painter, mosaic

_POLL = 0.05  # seconds
_BATCH = 32  # frames
_HELD_BYTES, _USUALLY_HELD = 100e6, 64  # the most that frames may take while they wait, and how many do


class Overlay:
    """Starts drawing at once, and goes on until `close`."""

    def __init__(self, output: Output, inputs: Inputs, body: Body, cameras: Sequence[Camera]) -> None:
        self._output, self._inputs = output, inputs
        self._painters = [Painter(body, camera) for camera in cameras]
        self._closing, self._deadline = threading.Event(), np.inf
        self._held: deque[list[Packed]] = deque()
        self._taken = threading.Event()
        self._wanted: int | None = inputs.frames.start  # the next frame to hold, until one is passed over
        pool = ThreadPoolExecutor(1, "jaxtrack-overlay")
        self._job = pool.submit(self._write)
        pool.shutdown(wait=False)

    def offer(self, index: int, views: list[Packed]) -> None:
        """Keep a frame that is about to be tracked, to spare decoding it again.

        If there is no room, wait while the drawing can make some: its work has to be done in any case.
        """
        if self._wanted is None or index < self._wanted:
            return
        size = sum(view.nbytes for view in views)
        room = _HELD_BYTES / size if size and index == self._wanted else 0
        if room >= _USUALLY_HELD:
            while len(self._held) >= room and self._can_draw(index - len(self._held)):
                self._taken.wait(_POLL)
                self._taken.clear()
        if room >= _USUALLY_HELD and len(self._held) < room:
            self._held.append(views)
            self._wanted = index + 1
        else:
            self._wanted = None

    def _can_draw(self, index: int) -> bool:
        return index < self._inputs.frames.start + self._output.count and not self._job.done()

    def _frames(self) -> Iterator[Frame]:
        """Each is asked for once its estimate is stored, and so after it was offered."""
        index = self._inputs.frames.start
        while self._held:
            views = self._held.popleft()
            self._taken.set()
            yield self._inputs.frame(index, tuple(view.unpack() for view in views))
            index += 1
        self._wanted = None
        self._held.clear()
        yield from self._inputs.read(index)

    def _write(self) -> None:
        with closing(read_ahead(self._pictures(), 2)) as pictures:
            try:
                write_video(self._output.folder / OVERLAY, pictures, self._inputs.frame_rate, quick=True)
            finally:
                self._deadline = -np.inf  # or the drawing thread would wait for more estimates

    def _batches(self) -> Iterator[list[np.ndarray]]:
        """The records and the details of the frames that are stored, as they come."""
        done, folder = 0, self._output.folder
        with (
            (folder / ESTIMATES).open("rb", buffering=0) as first,
            (folder / DETAILS).open("rb", buffering=0) as second,
        ):
            while time.monotonic() < self._deadline:
                last = self._closing.is_set()
                if count := min(self._output.count - done, _BATCH):
                    layouts = record_type(self._output.description), details_type(self._output.description)
                    pairs = zip((first, second), layouts, strict=True)
                    yield [np.frombuffer(file.read(count * kind.itemsize), kind) for file, kind in pairs]
                    done += count
                elif last:
                    return
                else:
                    self._closing.wait(_POLL)

    def _begin(self, record: np.void, detail: np.void) -> tuple[np.void, list[tuple]]:
        figures = dict(zip(self._output.description["diagnostics"], record["diagnostics"], strict=True))
        views = []
        for painter, turn, zoom in zip(self._painters, detail["rotation"], detail["zoom"], strict=True):
            marks = Marks(detail["unseen"], detail["lost_joints"], turn, zoom, figures)
            views.append((painter, marks, painter.begin(record["pose"], record["samples"], marks)))
        return record, views

    def _pictures(self) -> Iterator[tuple[float, np.ndarray]]:
        # Sent one at a time, each frame's geometry would wait for a step of the filter.
        rows = (row for batch in self._batches() for row in list(map(self._begin, *batch)))
        for (record, views), frame in zip(rows, self._frames(), strict=False):
            estimate, pictures = (record["pose"], record["samples"], record["joints_sd"], record["lost"]), []
            for camera, (painter, marks, begun) in enumerate(views):
                image = frame.images[camera] if frame.images else None
                keypoints = None if frame.keypoints is None else frame.keypoints[camera]
                pictures.append(painter(image, frame.index, *estimate, keypoints, marks, begun=begun))
            yield frame.time, mosaic(pictures)
            if time.monotonic() >= self._deadline:  # only now, since compiling may have used all the time
                return

    def check(self) -> None:
        """Raise the drawing thread's error, if it has failed."""
        if self._job.done():
            self._job.result()

    def close(self, within: float = np.inf) -> None:
        """Draw the frames that are written, or as many as there is time for, and finish the file."""
        self._deadline = min(self._deadline, time.monotonic() + within)
        self._closing.set()
        self._job.result()
