"""The loop that takes estimates from the tracker, or from the fit of the whole clip, to the output folder."""

import dataclasses
import math
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxtrack.io.video import BrokenVideoError
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._output import Output
from jaxtrack.pipeline._overlay import Overlay
from jaxtrack.pipeline._progress import progress_bar
from jaxtrack.pipeline._threads import deferred_interrupt, read_ahead, with_upcoming
from jaxtrack.pipeline._whole_clip import estimates as solved_estimates
from jaxtrack.tracker import ClipSolver, Estimate, Frame, Tracker

CHECKPOINT_INTERVAL = 5.0  # seconds
_CHECKPOINT_SHARE = 0.01  # of the time, at most, however slow the disk
_DRAWING_AFTER_INTERRUPT = 3.0  # seconds
_LIGHT_DECODING = 70e6  # pixels in a second of video; 1080p at 30 Hz decodes in less time than it is filtered
_UNSEEN_SD = 1.0  # metres and radians, for a frame before the person is found


def _reported(estimates: Sequence[Estimate], inputs: Inputs) -> Iterator[Estimate]:
    """The estimates of exactly the frames asked for, though tracking may begin before them or among them."""
    for estimate in estimates:
        if estimate.index == inputs.start_frame:
            for index in range(inputs.frames.start, estimate.index):
                yield dataclasses.replace(
                    estimate,
                    index=index,
                    time=inputs.times[index],
                    pose_sd=np.full_like(estimate.pose_sd, _UNSEEN_SD),
                    joints_sd=np.full_like(estimate.joints_sd, _UNSEEN_SD),
                    lost=True,
                    diagnostics={name: 1.0 if name == "absent" else np.nan for name in estimate.diagnostics},
                    unseen=np.ones(len(estimate.joints), bool),
                    lost_joints=None,
                )
        if estimate.index in inputs.frames:
            yield estimate


def _read(inputs: Inputs, first: int, overlay: Overlay | None) -> Generator[Frame, None, None]:
    """Small frames are decoded while the device filters. A third busy thread would delay both of those."""
    pixels = inputs.frame_rate * sum(math.prod(video.size) for video in inputs.videos)
    frames = inputs.read(first, overlay.offer if overlay else None)
    yield from read_ahead(frames, 2) if pixels > _LIGHT_DECODING else frames


def _follow(
    tracker: Tracker,
    state: Any,
    next_frame: int,
    inputs: Inputs,
    output: Output,
    overlay: Overlay | None,
    bar: tqdm,
) -> BaseException | None:
    """Track as far as possible and write every frame reached. Returns what stopped it early, if anything."""
    stopped: BaseException | None = inputs.damage
    due = time.monotonic() + CHECKPOINT_INTERVAL
    with deferred_interrupt() as interrupted, closing(_read(inputs, next_frame, overlay)) as frames:
        try:
            for frame, upcoming in with_upcoming(frames):
                state, estimates = tracker.step(state, dataclasses.replace(frame, upcoming=upcoming))
                output.append(list(_reported(estimates, inputs)))
                bar.update()
                if interrupted.is_set() or time.monotonic() > due:
                    began = time.monotonic()
                    output.save(state, frame.index + 1)
                    due = began + max(CHECKPOINT_INTERVAL, (time.monotonic() - began) / _CHECKPOINT_SHARE)
                    if interrupted.is_set():
                        stopped = KeyboardInterrupt()
                        break
                if overlay:
                    overlay.check()
        except BrokenVideoError as error:
            stopped = error
        # After an early stop these are smoothed with less of the future, so resuming replaces them.
        output.append(list(_reported(tracker.finish(state), inputs)))
    return stopped


def _break_in_video(inputs: Inputs) -> tuple[int, BrokenVideoError | None]:
    """The frame after the last good one, and any error there, at which a detector would just stop."""
    reached = max(min(int(view.frames.max(initial=0)) for view in inputs.keypoints), inputs.start_frame)
    try:
        for frame in inputs.read(min(reached, inputs.frames.stop - 1)):
            reached = frame.index + 1
    except BrokenVideoError as error:
        return reached, error
    return inputs.frames.stop, inputs.damage


def _solve(
    solver: ClipSolver,
    state: Any,
    next_frame: int,
    inputs: Inputs,
    output: Output,
    overlay: Overlay | None,
    bar: tqdm,
) -> BaseException | None:
    """Likewise, a window at a time."""
    stop, stopped = _break_in_video(inputs)
    with deferred_interrupt() as interrupted:
        first = inputs.frames.start + output.count
        for following, frame, estimates in solved_estimates(solver, inputs, state, first, stop):
            output.append(estimates)
            output.save(following, frame)
            bar.update(max(frame - next_frame, 0))
            next_frame = max(frame, next_frame)
            if interrupted.is_set():
                return KeyboardInterrupt()
            if overlay:
                overlay.check()
    return stopped


def stream(
    tracker: Tracker | ClipSolver,
    state: Any,
    next_frame: int,
    inputs: Inputs,
    output: Output,
    draw: bool,
    quiet: bool,
) -> None:
    """Run from `next_frame` to the end, leaving the folder complete or fit to resume."""
    overlay = Overlay(output, inputs, tracker.body, tracker.cameras) if draw else None
    total, done = inputs.frames.stop - inputs.start_frame, next_frame - inputs.start_frame
    try:
        with progress_bar("tracking", total, quiet, done) as bar:
            work: Any = _solve if isinstance(tracker, ClipSolver) else _follow
            stopped = work(tracker, state, next_frame, inputs, output, overlay, bar)
        if overlay:
            overlay.close(_DRAWING_AFTER_INTERRUPT if isinstance(stopped, KeyboardInterrupt) else np.inf)
        if stopped:
            raise stopped
    except BaseException as error:
        # The first failure is the one to report, and a full disk fails these too.
        with suppress(Exception):
            if overlay:
                overlay.close(0)
        with suppress(OSError):
            output.describe(status="broken video" if isinstance(error, BrokenVideoError) else "stopped")
        raise
    output.complete()
