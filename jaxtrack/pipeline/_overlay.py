"""`overlay.mp4`, drawn by a thread that follows the stored estimates with its own decoder.

Following the file means that no image waits in memory for the smoother, and that a resumed run
draws its earlier frames in the same way as its new ones.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxtrack.body import Body
from jaxtrack.io.runs import DETAILS, ESTIMATES, OVERLAY, details_type, record_type
from jaxtrack.io.video import write_video
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._output import Output
from jaxtrack.vision import Camera
from jaxtrack.viz.overlay import Marks, Painter, mosaic

_POLL = 0.05  # seconds


class Overlay:
    """Starts drawing at once, and goes on until `close`."""

    def __init__(self, output: Output, inputs: Inputs, body: Body, cameras: Sequence[Camera]) -> None:
        self._output, self._inputs = output, inputs
        self._painters = [Painter(body, camera) for camera in cameras]
        self._closing, self._deadline = threading.Event(), np.inf
        pool = ThreadPoolExecutor(1, "jaxtrack-overlay")
        self._job = pool.submit(write_video, output.folder / OVERLAY, self._pictures(), inputs.frame_rate)
        pool.shutdown(wait=False)

    def _records(self) -> Iterator[list[np.void]]:
        done, folder = 0, self._output.folder
        with (
            (folder / ESTIMATES).open("rb", buffering=0) as first,
            (folder / DETAILS).open("rb", buffering=0) as second,
        ):
            while time.monotonic() < self._deadline:
                closing = self._closing.is_set()
                if done < self._output.count:
                    layouts = record_type(self._output.description), details_type(self._output.description)
                    pairs = zip((first, second), layouts, strict=True)
                    yield [np.frombuffer(file.read(layout.itemsize), layout)[0] for file, layout in pairs]
                    done += 1
                elif closing:
                    return
                else:
                    self._closing.wait(_POLL)

    def _pictures(self) -> Iterator[tuple[float, np.ndarray]]:
        frames = self._inputs.read(self._inputs.frames.start)
        for (record, detail), frame in zip(self._records(), frames, strict=False):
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
        self._deadline = time.monotonic() + within
        self._closing.set()
        self._job.result()
