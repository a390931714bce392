"""What the videos show besides the pose: a camera that moves, cuts, and frames without the person."""

import dataclasses
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._archive import read_arrays
from jaxtrack._errors import InputError
from jaxtrack.io.keypoints import Keypoints
from jaxtrack.io.video import BrokenVideoError, Video
from jaxtrack.pipeline._inputs import Inputs, checksum
from jaxtrack.pipeline._kept import keep, kept_path
from jaxtrack.pipeline._progress import counted, progress_bar
from jaxtrack.pipeline._stream import CHECKPOINT_INTERVAL
from jaxtrack.pipeline._threads import deferred_interrupt, read_ahead
from jaxtrack.tracker import Frame
from jaxtrack.vision import Camera, CameraMotion, CameraMotionEstimator, camera_motion

_MOTION = "camera motion"  # the kind of its archive
_ABSENT = 0.4  # seconds without a detection from which the person is taken to be gone, and not just missed
_BOX_MARGIN = 0.15  # of a person's size, round their keypoints
_UNKNOWN = 0.1  # the share of the frames without a background from which the user is told


def _boxes(people: Sequence[Keypoints], frame: int) -> np.ndarray:
    """Where the people were when last or next seen, within a few frames of this one."""
    boxes = []
    for person in (person for person in people if len(person.frames)):
        row = min(int(np.searchsorted(person.frames, frame)), len(person.frames) - 1)
        seen = person.points[row, person.points[row, :, 2] > 0.1, :2]
        if abs(person.frames[row] - frame) <= 4 and len(seen):
            margin = _BOX_MARGIN * np.ptp(seen, axis=0).max()
            boxes.append([*(seen.min(0) - margin), *(seen.max(0) + margin)])
    return np.array(boxes)


def _is_still(survey: Sequence[Frame], view: int, camera: Camera, people: Sequence[Keypoints]) -> bool:
    """Whether frames from all over the clip share one background, which spares reading the rest."""
    if not survey:
        return True
    size: Any = survey[0].images[view].shape[1::-1]
    factor = round(float(np.asarray(camera.size)[0]) / size[0])
    if factor > 1:
        camera = camera.cropped(np.zeros(2), 1 / factor, size)
    motion = camera_motion(
        (f.images[view] for f in survey), camera, lambda i: _boxes(people, survey[i].index) / max(factor, 1)
    )
    return motion.still and bool(motion.known.all() and not motion.cut.any())


def _measured(
    folder: Path, video: Video, frames: range, camera: Camera, people: Sequence[Keypoints], quiet: bool
) -> CameraMotion:
    """It is kept in the folder as it goes, and goes on from whatever is kept there."""
    path = kept_path(
        folder, video, frames, _MOTION, checksum([camera, [(p.frames, p.points) for p in people]])
    )
    estimator = CameraMotionEstimator(camera)
    columns: dict[str, list] = {field.name: [] for field in dataclasses.fields(CameraMotion)}
    with suppress(InputError):  # a missing or damaged one is made again
        kept = read_arrays(path, _MOTION, columns)
        estimator.restore(kept)
        columns = {name: list(kept[name]) for name in columns}
    done, due = len(columns["zoom"]), time.monotonic() + CHECKPOINT_INTERVAL
    with (
        progress_bar("following the camera", len(frames), quiet, done) as bar,
        deferred_interrupt() as interrupted,
        closing(read_ahead(video.read(frames.start + done, frames.stop))) as images,
        suppress(BrokenVideoError),  # tracking reports it, once the good frames are written
    ):
        for frame, image in zip(frames[done:], counted(images, bar), strict=False):
            row = estimator.add(image, _boxes(people, frame))
            for name, column in columns.items():
                column.append(getattr(row, name))
            if (stop := interrupted.is_set()) or frame == frames[-1] or time.monotonic() > due:
                with suppress(OSError):  # it only saves time, and the results report a full disk
                    keep(path, _MOTION, estimator.state() | columns)
                due = time.monotonic() + CHECKPOINT_INTERVAL
            if stop:
                break
    if interrupted.is_set():
        raise KeyboardInterrupt
    rows = np.minimum(np.arange(len(frames)), len(columns["zoom"]) - 1)  # a broken video ends early
    return CameraMotion(*(np.array(column)[rows] for column in columns.values()))


def _notes(name: str, motion: CameraMotion, first: int, carried: bool) -> list[str]:
    notes = []
    if not (motion.still or carried):
        turn = np.degrees(
            np.arccos(np.clip((np.trace(motion.rotation, axis1=1, axis2=2).min() - 1) / 2, -1, 1))
        )
        notes.append(
            f"The camera of {name} turns by up to {turn:.1f}° and zooms by {motion.zoom.min():.2f} to "
            f"{motion.zoom.max():.2f} times. That is taken out of the person's motion."
        )
    if not motion.still and motion.known.mean() < 1 - _UNKNOWN:
        notes.append(f"In {(~motion.known).sum()} frames of {name} the background did not show how it moved.")
    if len(cuts := first + np.flatnonzero(motion.cut)):
        shown = ", ".join([*map(str, cuts[:8]), *["..."] * (len(cuts) > 8)])
        notes.append(f"{name} has a cut before frame {shown}. Positions do not carry across a cut.")
    return notes


def footage_notes(inputs: Inputs) -> list[str]:
    """On each camera's turns and cuts."""
    each = zip(inputs.videos, inputs.motions or (), strict=False)
    return [note for v, m in each if m for note in _notes(v.name, m, inputs.span.start, inputs.carried)]


def with_camera_motion(
    inputs: Inputs,
    survey: Sequence[Frame],
    everyone: dict[str, list[Keypoints]],
    known: dict,
    folder: Path,
    quiet: bool,
) -> Inputs:
    """The inputs, with each camera's motion from the first frame to be read.

    `everyone` holds those whom a detector found in each video. `known` keeps the results, for another person,
    and the output `folder` for another run.
    """
    frames, motions = inputs.span, []
    for view, video in enumerate(inputs.videos):
        camera = inputs.cameras[view] if inputs.cameras else Camera.phone(*video.size)
        people = inputs.keypoints[view : view + 1] + (everyone.get(video.name, []) if view == 0 else [])
        if (key := (view, frames)) not in known:
            still = _is_still(survey, view, camera, people)
            known[key] = None if still else _measured(folder, video, frames, camera, people, quiet)
        motions.append(known[key])
    moves = any(m is not None and (not m.still or m.cut.any()) for m in motions)
    return dataclasses.replace(inputs, motions=motions) if moves else inputs


def with_absences(inputs: Inputs) -> Inputs:
    """The inputs, with the long stretches marked in which the detector did not see the person."""
    seen = np.unique(np.concatenate([view.frames[view.points[..., 2].any(1)] for view in inputs.keypoints]))
    frames = np.arange(inputs.frames.stop)
    # The start, and the frame after the last, bound the gaps at either end.
    bounds = np.unique([inputs.start_frame, *seen, inputs.frames.stop])
    after = np.clip(np.searchsorted(bounds, frames), 1, len(bounds) - 1)
    times = np.append(inputs.times[: len(frames)], inputs.times[len(frames) - 1] + 1 / inputs.frame_rate)
    long = times[bounds[after]] - times[bounds[after - 1]] > _ABSENT + 1 / inputs.frame_rate
    return dataclasses.replace(inputs, absent=long & ~np.isin(frames, bounds))
