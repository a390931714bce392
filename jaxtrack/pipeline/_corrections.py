"""A user's corrections, checked against a run's views and made in its keypoints."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import (
    LIMB_JOINTS,
    PARTS,
    Correction,
    Keypoints,
    corrected,
    disregarded,
    read_corrections,
)
from jaxtrack.pipeline._arguments import is_path, listed
from jaxtrack.pipeline._timeline import Timeline
from jaxtrack.pipeline.views._rig import size_of
from jaxtrack.vision import Camera

_FEWEST = 6  # limb joints, without which a frame is not fitted
_NEAR = 0.06  # seconds within which a sighting takes up a mark
_LISTED = 12  # corrections that a note spells out
_BEYOND = 0.5  # of the image's size; a joint may be placed so far outside it


def given_corrections(source: Any, person: Any) -> list[Correction]:
    """The file's rows. They must name their person under `--person all`, and may under `--person N`."""
    if source is None:
        return []
    if not is_path(source):
        raise InputError(f"corrections must be the path of a table, not {type(source).__name__}")
    rows, chosen = read_corrections(Path(source)), listed(person)
    for row in rows:
        if row.person is None and chosen == ["all"]:
            raise row.error("with --person all, the column person must say whose correction it is")
        if row.person is not None and (len(chosen) != 1 or isinstance(chosen[0], str)) and chosen != ["all"]:
            raise row.error(f"is for person {row.person}, so it needs --person {row.person} or --person all")
    return rows


def _view_of(row: Correction, cameras: Sequence[Camera]) -> int:
    names = [camera.name for camera in cameras]
    if len(names) == 1 and not row.camera:
        return 0
    if names.count(row.camera) == 1:
        return names.index(row.camera)
    if row.camera.isdecimal() and int(row.camera) < len(names):
        return int(row.camera)
    raise row.error(f"the column camera must be one of {', '.join(names)}, or its number from 0")


def _check(rows: list[Correction], camera: Camera, count: int) -> None:
    size, placed = np.array(size_of(camera)), set()
    for row in rows:
        if row.first >= count:
            raise row.error(f"there is no frame {row.first}; the frames are 0 to {count - 1}")
        if row.pixel and (np.abs(row.pixel / size - 0.5) > 0.5 + _BEYOND).any():
            raise row.error("({:g}, {:g}) is far outside the image, which is {}x{}".format(*row.pixel, *size))
        if row.pixel and 0 < max(row.pixel) < 1:
            raise row.error("x and y must be pixels, not shares of the image")
        for frame in range(row.first, min(row.last + 1, count)) if row.pixel else ():
            if (row.part, frame) in placed:
                raise row.error(f"{row.part} is placed twice in frame {frame}")
            placed.add((row.part, frame))


def _listed(rows: Sequence[Correction]) -> str:
    return "; ".join(
        [*map(str, rows[:_LISTED]), *[f"and {len(rows) - _LISTED} more"] * (len(rows) > _LISTED)]
    )


def _is_too_bare(own: Keypoints, times: np.ndarray, frame: int) -> bool:
    near = own.points[np.abs(times[own.frames] - times[frame]) < _NEAR]
    return not ((near[:, LIMB_JOINTS, 2] > 0).sum(1) >= _FEWEST).any() and not near[:, :5, 2].any()


def by_view(
    rows: Sequence[Correction], cameras: Sequence[Camera], timeline: Timeline
) -> list[list[Correction]]:
    """Each camera's rows, checked. A span may run on past the last frame."""
    views: list[list[Correction]] = [[] for _ in cameras]
    for row in rows:
        views[_view_of(row, cameras)].append(row)
    for own, camera, times in zip(views, cameras, timeline.times, strict=True):
        _check(own, camera, len(times))
    return views


def with_corrections(
    keypoints: list[Keypoints], views: list[list[Correction]], timeline: Timeline
) -> list[Keypoints]:
    """Each view's keypoints, under its own frame numbers."""
    if not keypoints and (rows := [row for own in views for row in own]):
        raise rows[0].error(
            "corrects keypoints, and this run has none; give --keypoints, or use the detector"
        )
    return [corrected(*view) for view in zip(keypoints, timeline.times, views, strict=False)]


def correction_notes(
    keypoints: list[Keypoints],
    views: list[list[Correction]],
    cameras: Sequence[Camera],
    timeline: Timeline,
    frames: range,
) -> list[str]:
    """What was corrected in these frames of the run, and which rows have no effect."""
    notes = []
    for view, (own, rows) in enumerate(zip(keypoints, views, strict=False)):
        span, where = timeline.own_frames(view, frames), f" in {cameras[view].name}" * (len(cameras) > 1)
        used = [row for row in rows if row.first < span.stop and row.last >= span.start]
        bare = [r for r in used if r.pixel and len(views) == 1 and _is_too_bare(own, timeline.clock, r.first)]
        for some, lead in (
            (used, f"Corrected{where}"),
            ([row for row in rows if row not in used], f"Outside the frames that are tracked{where}"),
            (bare, f"A frame needs {_FEWEST} limb joints, so these may have no effect until more are placed"),
        ):
            notes += [f"{lead}: {_listed(some)}."] * bool(some)
    return notes


def left_out(views: list[list[Correction]], timeline: Timeline, stop: int) -> np.ndarray | None:
    """(frames from 0, joints) whether every view is to disregard a joint; None if none ever is to."""
    if not any(row.action == "disregard" for rows in views for row in rows):
        return None
    out = np.ones((stop, len(JOINTS)), bool)
    for rows, own in zip(views, timeline.pairing(range(stop)).T, strict=True):
        out &= disregarded(rows, own)
    return out


def swapped(views: list[list[Correction]], timeline: Timeline, stop: int) -> np.ndarray | None:
    """(frames from 0, views, joints) whether a swap holds there; None if there is none."""
    out = np.zeros((stop, len(views), len(JOINTS)), bool)
    for view, (rows, own) in enumerate(zip(views, timeline.pairing(range(stop)).T, strict=True)):
        for row in (row for row in rows if row.action == "swap"):
            out[:, view][np.ix_((row.first <= own) & (own <= row.last), np.array(PARTS[row.part]))] = True
    return out if out.any() else None
