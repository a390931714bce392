"""`overlay.mp4`, drawn by a thread that follows the stored estimates, and encoded by another.

Following the file means that a resumed run draws its earlier frames in the same way as its new ones. Small
frames wait in memory for the smoother; large ones are decoded again.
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
from jaxtrack.io.video import write_video
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._output import Output
from jaxtrack.pipeline._threads import read_ahead
from jaxtrack.tracker import Frame
from jaxtrack.vision import Camera
from jaxtrack.viz.overlay import Marks, Painter, mosaic

_POLL = 0.05  # seconds
_HELD_BYTES, _USUALLY_HELD = 100e6, 64  # the most that frames may take while they wait, and how many do


class Overlay:
    """Starts drawing at once, and goes on until `close`."""

    def __init__(self, output: Output, inputs: Inputs, body: Body, cameras: Sequence[Camera]) -> None:
        self._output, self._inputs = output, inputs
        self._painters = [Painter(body, camera) for camera in cameras]
        self._closing, self._deadline = threading.Event(), np.inf
        self._held: deque[Frame] = deque()
        self._wanted: int | None = inputs.frames.start  # the next frame to hold, until one is passed over
        pool = ThreadPoolExecutor(1, "jaxtrack-overlay")
        self._job = pool.submit(self._write)
        pool.shutdown(wait=False)

    def offer(self, frame: Frame) -> None:
        """Keep a frame that is about to be tracked, if there is room, to spare decoding it again."""
        if self._wanted is not None and frame.index >= self._wanted:
            size = sum(image.nbytes for image in frame.images)
            if frame.index == self._wanted and 0 < size * max(len(self._held), _USUALLY_HELD) < _HELD_BYTES:
                self._held.append(frame)
                self._wanted += 1
            else:
                self._wanted = None

    def _frames(self) -> Iterator[Frame]:
        """Each is asked for once its estimate is stored, and so after it was offered."""
        index = self._inputs.frames.start
        while self._held:
            yield self._held.popleft()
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

    def _records(self) -> Iterator[list[np.void]]:
        done, folder = 0, self._output.folder
        with (
            (folder / ESTIMATES).open("rb", buffering=0) as first,
            (folder / DETAILS).open("rb", buffering=0) as second,
        ):
            while time.monotonic() < self._deadline:
                last = self._closing.is_set()
                if done < self._output.count:
                    layouts = record_type(self._output.description), details_type(self._output.description)
                    pairs = zip((first, second), layouts, strict=True)
                    yield [np.frombuffer(file.read(layout.itemsize), layout)[0] for file, layout in pairs]
                    done += 1
                elif last:
                    return
                else:
                    self._closing.wait(_POLL)

    def _pictures(self) -> Iterator[tuple[float, np.ndarray]]:
        for (record, detail), frame in zip(self._records(), self._frames(), strict=False):
            figures = dict(zip(self._output.description["diagnostics"], record["diagnostics"], strict=True))
            estimate, views = (record["pose"], record["samples"], record["joints_sd"], record["lost"]), []
            for camera, painter in enumerate(self._painters):
                image = frame.images[camera] if frame.images else None
                keypoints = None if frame.keypoints is None else frame.keypoints[camera]
                motion = detail["rotation"][camera], detail["zoom"][camera]
                marks = Marks(detail["unseen"], detail["lost_joints"], *motion, figures)
                views.append(painter(image, frame.index, *estimate, keypoints, marks))
            yield frame.time, mosaic(views)

    def check(self) -> None:
        """Raise the drawing thread's error, if it has failed."""
        if self._job.done():
            self._job.result()

    def close(self, within: float = np.inf) -> None:
        """Draw the frames that are written, or as many as there is time for, and finish the file."""
        self._deadline = min(self._deadline, time.monotonic() + within)
        self._closing.set()
        self._job.result()
