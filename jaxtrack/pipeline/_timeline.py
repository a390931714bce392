"""When each view's frames were taken. The first view's frames are the run's."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxtrack._pauses import after_pause
from jaxtrack.io.keypoints import LAST_FRAME, Detections, Keypoints
from jaxtrack.io.video import ASSUMED_FRAME_RATE, Video, average_rate, even_times
from jaxtrack.pipeline.views._clock import (
    CLEAR_GAIN,
    estimate_offset,
    keypoints_on,
    nearest,
    period,
    video_on,
)
from jaxtrack.pipeline.views._geometry import essential, poses
from jaxtrack.pipeline.views._rig import AGREEING, Rig, has_baseline, miss

_SAME_RATE = 0.02  # a share; cameras on one trigger may state rates this far apart


@dataclass(frozen=True)
class Timeline:
    """Each view's `times` by its own clock, which began `offsets` seconds after the first view's."""

    times: list[np.ndarray]
    offsets: np.ndarray

    @property
    def clock(self) -> np.ndarray:
        """The time of each frame of the run."""
        return self.times[0]

    def span(self, view: int) -> range:
        """The run's frames during which this view was recording."""
        own = self.times[view] + self.offsets[view]
        slack = 0.5 * min(period(own), period(self.clock), 1)
        return range(*np.searchsorted(self.clock, [own[0] - slack, own[-1] + slack]))

    def _nearest(self, view: int, frames: Sequence[int]) -> np.ndarray:
        return nearest(self.times[view], self.clock[np.asarray(frames, int)] - self.offsets[view])

    def own_frames(self, view: int, frames: range) -> range:
        """The view's own numbers for these frames of the run."""
        start, last = self._nearest(view, [frames.start, frames.stop - 1]).tolist()
        return range(start, last + 1)

    def pairing(self, frames: range) -> np.ndarray:
        """(frames, views) each view's own frame that is nearest to each of these frames of the run."""
        return np.stack([self._nearest(view, frames) for view in range(len(self.times))], 1)

    def keypoints(self, view: int, own: Keypoints, frames: range) -> Keypoints:
        """A view's keypoints in these frames of the run."""
        return keypoints_on(own, self.times[view], self.clock - self.offsets[view], frames)

    def video(self, view: int, own: Video, count: int, notes: list[str]) -> Video:
        """A view's pictures in the first `count` frames of the run."""
        clock = self.clock[:count]
        return video_on(own, self.times[view], clock - self.offsets[view], clock, notes)


def _is_steady(times: np.ndarray) -> bool:
    return len(times) < 3 or bool(np.diff(times).max() < 1.5 * period(times))


def own_times(
    videos: Sequence[Video], seen: Sequence[Detections], frame_rate: float | None, notes: list[str]
) -> list[np.ndarray]:
    """Each view's times by its own clock. One that has none keeps step with the first that has."""
    timed = [video for video in videos if video.timed]
    stated = [] if videos else [view.frame_rate for view in seen if view.frame_rate]
    if not timed and not stated and frame_rate is None:
        notes.append(
            f"No frame rate was given, so {ASSUMED_FRAME_RATE:g} a second is assumed (--frame-rate)."
        )
    if not videos:
        rates = [
            view.frame_rate or next(iter(stated), None) if frame_rate is None else frame_rate for view in seen
        ]
        times = [even_times(min(max(v.frames), LAST_FRAME) + 1, r) for v, r in zip(seen, rates, strict=True)]
        longest = round(max(own[-1] for own in times) * (rates[0] or ASSUMED_FRAME_RATE))
        return [even_times(min(longest, LAST_FRAME) + 1, rates[0]), *times[1:]]
    first, times = (timed or videos)[0], []
    for video in videos:
        alike = abs(video.frame_rate / first.frame_rate - 1) < _SAME_RATE
        if not video.timed:
            later = first.times[-1] + np.arange(1, len(video) - len(first) + 1) / first.frame_rate
            times.append(np.append(first.times, later)[: len(video)])
        elif alike and len(video) == len(first) and _is_steady(video.times) and _is_steady(first.times):
            times.append(first.times)
        else:
            times.append(video.times)
        if video.timed and not alike and len(video) > 1:
            notes.append(
                f"{video.name} has {average_rate(video.times):.4g} frames a second and {first.name} has "
                f"{first.frame_rate:.4g}; they are paired by time, which is wrong if only one is in slow "
                f"motion."
            )
    return times


def note_pauses(clock: np.ndarray, frames: range, name: str, notes: list[str]) -> None:
    """Say where the clock jumps within these frames."""
    if later := [frame for frame in np.flatnonzero(after_pause(clock)).tolist() if frame in frames[1:]]:
        more = f", and before {len(later) - 1} later frames" * (len(later) > 1)
        notes.append(
            f"{name} pauses for {clock[later[0]] - clock[later[0] - 1]:.4g} s before frame {later[0]}{more}. "
            "The track starts afresh after a pause; if the time stamps are wrong, give --frame-rate."
        )


def synchronised(
    timeline: Timeline,
    keypoints: Sequence[Keypoints],
    rig: Rig,
    sources: Sequence[str],
    asked: bool,
    notes: list[str],
) -> Timeline:
    """The timeline with the offsets that the person's motion shows: where it is plain, or else if `asked`."""
    placings, offsets = poses(rig.cameras), np.zeros(len(keypoints))
    whole = range(len(timeline.clock))
    for view in range(1, len(keypoints)):
        pair, cameras = [keypoints[0], keypoints[view]], [rig.cameras[0], rig.cameras[view]]
        geometry = essential(placings[0], placings[view]) if has_baseline(rig) else None
        found = estimate_offset(pair, [timeline.clock, timeline.times[view]], cameras, geometry)
        if found is None:
            if asked or not rig.placed:
                notes.append(
                    f"{sources[view]} shares too little motion with the first view to find its offset "
                    f"(--offsets)."
                )
            continue
        frames = found.seconds / period(timeline.clock)
        plain = found.gain > CLEAR_GAIN and abs(frames) > 0.5
        if plain and geometry is not None:  # or the calibration is at fault, and not the clock
            shifted = keypoints_on(pair[1], timeline.times[view], timeline.clock - found.seconds, whole)
            plain = miss([pair[0], shifted], cameras) < AGREEING
        if plain or asked:
            offsets[view] = found.seconds
            doubt = "" if plain or abs(frames) <= 1 else ", though it hardly shows"
            notes.append(
                f"By the person's motion{doubt}, {sources[view]} began {abs(found.seconds):.3f} s "
                f"({abs(frames):.1f} frames) {'after' if frames > 0 else 'before'} {sources[0]}, and it is "
                f"shifted to match (--offsets)."
            )
    return dataclasses.replace(timeline, offsets=offsets)
