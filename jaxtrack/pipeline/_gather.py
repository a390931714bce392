"""From the files and arrays that a user names to the tracker's `Inputs`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.cameras import Calibration, read_calibration
from jaxtrack.io.keypoints import (
    Correction,
    Detections,
    Keypoints,
    follow,
    is_crowded,
    people_in_order,
    stacked,
)
from jaxtrack.io.video import ASSUMED_FRAME_RATE, BrokenVideoError, Video, average_rate, open_video
from jaxtrack.pipeline import _checks as checks
from jaxtrack.pipeline import _corrections as correcting
from jaxtrack.pipeline import _people as people
from jaxtrack.pipeline._arguments import frame_bounds, is_path, listed, name_of
from jaxtrack.pipeline._detection import Detection
from jaxtrack.pipeline._given_start import given_start, start_pixels
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._timeline import Timeline, note_pauses, own_times, synchronised
from jaxtrack.pipeline.views import _rig as rigs
from jaxtrack.pipeline.views import _world as world
from jaxtrack.pipeline.views._clock import given_offsets
from jaxtrack.pipeline.views._geometry import sample
from jaxtrack.pipeline.views._names import on_frames_of, pair_by_name
from jaxtrack.pipeline.views._rig import Rig
from jaxtrack.tracker import Start2D, Start3D

__all__ = ["gather", "is_path", "listed"]


def _paired(
    videos: list[Video], seen: list[Detections], person: Any, notes: list[str]
) -> tuple[list[Detections], list[Any]]:
    """Each video's keypoint file, under that video's frame numbers, and whom to follow in it."""
    if videos and seen and len(videos) != len(seen):
        raise InputError(f"give one keypoint file for each video, not {len(seen)} for {len(videos)}")
    chosen = listed(person) or [None]
    if seen and len(chosen) not in (1, len(seen)):
        raise InputError(f"--person takes one value, or one for each of the {len(seen)} keypoint files")
    chosen = (chosen * len(seen))[: len(seen)]
    owners = pair_by_name([str(view.path) for view in seen], [Path(video.name).stem for video in videos])
    if owners and owners != sorted(owners):
        seen, chosen = ([items[i] for i in np.argsort(owners)] for items in (seen, chosen))
        notes.append("The keypoint files are paired with the videos by name, and not in the order given.")
    return [on_frames_of(view, videos[i] if videos else None, notes) for i, view in enumerate(seen)], chosen


def _rig(
    source: Any,
    videos: list[Video],
    seen: list[Detections],
    image_size: tuple[int, int] | None,
    scale: float | str | None,
    up: str | None,
    notes: list[str],
) -> Rig:
    files = [str(view.path) for view in seen]
    if listed(source):
        calibration = read_calibration(Path(source)) if is_path(source) else Calibration(listed(source), True)
        return rigs.calibrated_rig(
            calibration, name_of(source, "cameras"), videos, files, image_size, scale, up, notes
        )
    if scale not in (None, world.PERSON) or up not in (None, world.PERSON):
        raise InputError("--scale and --up describe a calibration, so they need --cameras")
    if not videos:
        sizes = [people.image_size_of(view, image_size, notes) for view in seen]
        if len(seen) == 1:
            notes.append("No cameras were given, so a typical phone is assumed: 65° wide, level, 1.3 m high.")
        return rigs.phone_rig(sizes, [1] * len(seen), files)
    for video in videos:
        if video.field_of_view:
            notes.append(
                f"{video.name} states its focal length: {video.field_of_view:.0f}° across the longer side."
            )
        if video.pixel_aspect != 1:
            notes.append(
                f"{video.name} has pixels {video.pixel_aspect:.3g} times as wide as high. A typical phone "
                f"with such pixels is assumed; keypoints must be in the stored pixels, and the overlay "
                f"looks squeezed."
            )
    return rigs.phone_rig(
        [v.size for v in videos],
        [v.pixel_aspect for v in videos],
        [v.name for v in videos],
        [v.field_of_view for v in videos],
    )


def _extent(
    timeline: Timeline, videos: list[Video], name: str, first: int, stop: int | None
) -> tuple[int, int, BrokenVideoError | None, list[str]]:
    """How many frames every video covers, where tracking stops, any damage there, and notes on it."""
    ends, notes, damage = [timeline.span(view).stop for view in range(len(videos))], [], None
    count, shortest = min(ends, default=len(timeline.clock)), videos[np.argmin(ends)] if videos else None
    name = shortest.name if shortest else name
    if first >= count:
        raise InputError(f"{name}: has {count} frames, so tracking cannot begin at frame {first}")
    if (
        any(
            own[-1] + offset > timeline.clock[count - 1] + 0.05
            for own, offset in zip(timeline.times, timeline.offsets, strict=True)
        )
        and videos
    ):
        notes.append(f"The videos differ in length; {name} ends first, after {count} frames.")
    if shortest and shortest.damage and (stop is None or stop > count):
        damage = BrokenVideoError(f"{name}: cannot be decoded at frame {len(shortest)} ({shortest.damage})")
    elif stop is not None and stop > count:
        notes.append(f"{name} has only {count} frames, so tracking stops there.")
    return count, min(stop or count, count), damage, notes


def _followed(
    seen: list[Detections],
    chosen: list[Any],
    start: Start2D | Start3D | None,
    rig: Rig,
    timeline: Timeline,
    frames: range,
    notes: list[str],
) -> list[Keypoints]:
    """One person in each file, under its own frame numbers; the same one in all, as far as can be told."""
    found: list[Keypoints] = []
    for index, (view, near) in enumerate(zip(seen, start_pixels(start, rig.cameras), strict=True)):
        own = stacked(follow(view, chosen[index], near, timeline.own_frames(index, frames)), view)
        main = "its subject" if view.settled else "the one who fills most of the clip"
        which = main if near is None else "the one nearest to the start"
        if index and chosen[index] is None and near is None and rigs.has_baseline(rig):

            def miss(other: Keypoints, index: int = index) -> float:
                pair = [timeline.keypoints(0, found[0], frames), timeline.keypoints(index, other, frames)]
                return rigs.miss(pair, [rig.cameras[0], rig.cameras[index]])

            usual, own = own, people.matching_person(view, own, miss, rigs.AGREEING)
            which = which if own is usual else "the one whom the first view shows"
        if chosen[index] is None and is_crowded(view):
            notes.append(f"{view.path} shows several people; {which} is followed (--person).")
        people.note_strangers(view, own, chosen[index], timeline.own_frames(index, frames), notes)
        found.append(own)
    return found


def _everyone(seen: list[Detections], detect: Detection | None, frames: range) -> dict[int, Keypoints]:
    """All whom the first view shows, by their numbers, with the main subject first."""
    if seen:
        return {
            number: stacked(person, seen[0]) for number, person in people_in_order(seen[0], frames).items()
        }
    return detect.found[0] if detect and detect.found else {}


def _settle_world(
    rig: Rig,
    keypoints: list[Keypoints],
    start: Start2D | Start3D | None,
    sources: list[str],
    height: float | None,
    scale: float | str | None,
    up: str | None,
    notes: list[str],
) -> None:
    """Leave the rig's cameras in metres over a level floor, or refuse them."""
    if not rig.placed:
        if len(rig.cameras) > 1:
            rigs.place(rig, keypoints, sources, height, notes)
        return
    if not keypoints and isinstance(start, Start2D):
        keypoints = [Keypoints(np.zeros(1, int), points[None]) for points in start.keypoints]
    agreeing = (
        bool(keypoints) and rigs.has_baseline(rig) and rigs.check_agreement(rig, keypoints, sources, notes)
    )
    if (
        agreeing
        and not isinstance(start, Start3D)
        and rigs.fit_world(rig, keypoints, height, scale, up, notes)
    ):
        return
    if world.PERSON in (scale, up):
        raise InputError(
            f"{rig.name}: to take its scale or level from the person, two views must have keypoints that "
            f"agree, and the start must not be 3D"
        )
    if isinstance(start, Start3D):
        return
    checks.check_distances(rig.cameras, np.zeros(3), rig.name)
    if up is None:
        checks.check_world_up(rig.cameras, start.keypoints if start else None, rig.name, notes)
    if len(rig.cameras) > 1 and up != "z" and world.is_a_cameras_frame(rig.cameras):
        notes.append(f"The world of {rig.name} is a camera's own; without keypoints it cannot be levelled.")
    elif keypoints:
        world.check_floor(
            rig.cameras[0], sample(keypoints[:1], rig.cameras[:1], 60)[0], height, rig.name, notes
        )


def gather(
    videos: Any,
    keypoints: Any,
    cameras: Any,
    start: Any,
    frames: Any,
    person: Any,
    frame_rate: float | None,
    image_size: tuple[int, int] | None,
    *,
    detect: Detection | None = None,
    height: float | None = None,
    layout: str | Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    keypoint_size: tuple[int, int] | None = None,
    scale: float | str | None = None,
    up: str | None = None,
    offsets: Sequence[float] | str | None = None,
    corrections: Sequence[Correction] = (),
    census: bool = False,
) -> Inputs:
    """Read and check the arguments of `track` that have these names.

    Where there are no `keypoints`, `detect` is asked for those of each video, in a range of its frames.
    With `census`, `Inputs.everyone` is filled for any source, and not only for a run's own table.
    """
    (asked_first, asked_stop), scale, up = frame_bounds(frames), world.parse_scale(scale), world.parse_up(up)
    opened = [open_video(source, frame_rate) for source in listed(videos)]
    seen = [people.detections_of(source, layout, names) for source in listed(keypoints)]
    if not opened and not seen:
        raise InputError("there is nothing to track; give a video, or --keypoints")
    notes = [note for source in (*opened, *seen) for note in source.notes]  # type: ignore[attr-defined]
    seen, chosen = _paired(opened, seen, person, notes)
    sources = [str(view.path) for view in seen] or [video.name for video in opened]
    known_offsets = given_offsets(offsets, len(sources))

    rig = _rig(cameras, opened, seen, image_size or keypoint_size, scale, up, notes)
    if len(sources) > 1 and not (seen or detect) and (not rig.placed or (known_offsets is None and offsets)):
        need = "their offsets" if rig.placed else "where each camera stands, or --cameras to say so"
        raise InputError(f"{len(sources)} views need --keypoints to find {need}")
    seen = [
        people.in_pixels_of(view, rigs.size_of(camera), stated, keypoint_size, notes)
        for view, camera, stated in zip(seen, rig.cameras, rig.stated_sizes, strict=False)
    ]

    start_name, start_frame = sources[0] if start is None else name_of(start, "the start"), None
    if start is not None:
        whom = None if seen else next(iter(listed(person)), None)
        start_frame, start = given_start(start, rig, asked_first, whom, layout, names, notes)
    first = asked_first
    if first is None:
        first = start_frame or (0 if opened else min(min(view.frames) for view in seen))
    start_frame = first if start_frame is None else start_frame
    if start_frame > first:
        raise InputError(
            f"{start_name}: is the pose in frame {start_frame}, but tracking is to begin at frame {first}"
        )
    if start_frame < first:
        notes.append(
            f"{start_name} is the pose in frame {start_frame}, so tracking begins there, unreported."
        )

    for detections in () if opened else seen:
        checks.check_frame_numbers(detections, start_frame, asked_stop)
    times = own_times(opened, seen, frame_rate, notes)
    timeline = Timeline(times, np.zeros(len(times)) if known_offsets is None else known_offsets)
    # Until the offsets are known, a short view may yet turn out to cover later frames.
    unsure = known_offsets is None and len(sources) > 1
    tracked = range(
        start_frame, _extent(timeline, opened[:1] if unsure else opened, sources[0], first, asked_stop)[1]
    )
    own = _followed(seen, chosen, start, rig, timeline, tracked, notes) if seen else []
    if detect and not seen:
        ranges = [timeline.own_frames(view, tracked) for view in range(len(opened))]
        own = detect.in_each(opened, ranges, listed(person), start_pixels(start, rig.cameras), notes)
    everyone = _everyone(seen, detect, tracked) if census or (seen and seen[0].settled) else {}
    uncorrected, rows = own, correcting.by_view(corrections, rig.cameras, timeline)
    own = correcting.with_corrections(own, rows, timeline)
    if own and unsure:
        timeline = synchronised(timeline, own, rig, sources, offsets is not None, notes)
    count, stop, damage, remarks = _extent(timeline, opened, sources[0], first, asked_stop)
    notes += remarks

    begun = max((timeline.span(view).start for view in range(len(opened))), default=0)
    if begun >= stop:
        raise InputError(
            f"the videos are all recording only from frame {begun}, and tracking stops at {stop}"
        )
    if begun > start_frame and start is not None:
        notes.append(
            f"Not every video has begun before frame {begun}; until then, its first picture stands in."
        )
    elif begun > start_frame:
        notes.append(f"Tracking begins at frame {begun}, when every video has begun.")
        start_frame, first = begun, begun if asked_first is None else first
    tracked = range(start_frame, stop)
    followed = [timeline.keypoints(index, view, tracked) for index, view in enumerate(own)]
    notes += correcting.correction_notes(own, rows, rig.cameras, timeline, tracked)
    for index, view in enumerate(followed):
        if rows[index] and not view.points.any():
            if any(other.points.any() for other in followed):
                continue
            raise rows[index][-1].error(f"no keypoints are left in frames {tracked.start}:{tracked.stop}")
        if seen and not view.points.any():
            raise InputError(f"{sources[index]}: has no keypoints in frames {tracked.start}:{tracked.stop}")
        if seen:
            checks.check_pixels(view.points, rig.cameras[index], sources[index])
        if seen and opened:
            people.note_coverage(seen[index], opened[index], timeline.own_frames(index, tracked), notes)
    in_step = [timeline.video(index, video, count, notes) for index, video in enumerate(opened)]

    if start is None and followed:
        start_frame = people.first_good_frame(followed, start_name)
        start = Start2D(np.stack([view.at(start_frame) for view in followed]))
        if start_frame > first:
            notes.append(
                f"The first good keypoints are in frame {start_frame}; earlier frames are marked lost."
            )
    if len(sources) == 1 and not rig.placed and isinstance(start, Start2D):
        points = followed[0].points if followed else np.asarray(start.keypoints)
        checks.note_sideways(points, opened[0].name if opened else sources[0], bool(opened), notes)
    _settle_world(rig, followed, start, sources, height, scale, up, notes)

    clock = timeline.clock[:count]
    note_pauses(clock, tracked, opened[0].name if opened else sources[0], notes)
    # For one ordinary video, the tracker assumes its phone itself.
    assumed = (
        len(opened) == 1
        and not rig.calibrated
        and opened[0].pixel_aspect == 1
        and not opened[0].field_of_view
    )
    return Inputs(
        in_step,
        followed,
        None if assumed else rig.cameras,
        start,
        start_name,
        start_frame,
        range(first, stop),
        clock,
        average_rate(clock) if count > 1 else frame_rate or ASSUMED_FRAME_RATE,
        damage,
        notes,
        rig.placed,
        timeline.pairing(range(first, stop)),
        calibrated=rig.calibrated,
        everyone=everyone,
        detected=bool(own) and all(view.settled for view in seen),
        uncorrected=uncorrected,
        own_times=timeline.times[: len(own)],
        disregarded=correcting.left_out(rows, timeline, stop),
        sided=correcting.swapped(rows, timeline, stop),
    )
