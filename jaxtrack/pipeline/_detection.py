"""Running a detector over the videos, keeping what it finds, and choosing whom to follow."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack import detect
from jaxtrack._archive import read_arrays
from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import Keypoints, numbered, numbers_of
from jaxtrack.io.video import BrokenVideoError, Video
from jaxtrack.pipeline._journal import Journal, journal
from jaxtrack.pipeline._kept import DETECTIONS, keep, kept_path
from jaxtrack.pipeline._progress import counted, progress_bar
from jaxtrack.pipeline._threads import read_ahead

INSTALL = 'pip install ".[detect]"'
_NEAR, _SOON = 0.35, 0.5  # a person is the start's if within this share of its size, within these seconds
_NEEDS = (
    ". The detector must see a head, and someone small must move and be at least 40 pixels tall (80 in 4K); "
    "film from closer, or give --keypoints"
)
_SMALL = 100  # pixels of height, below which the detector's joints are ever further off
_CONFIDENT = 0.3
_COLUMNS = ("people", "frames", "points", "depths")


def _height(person: Keypoints) -> float:
    """Pixels, by the joints' usual spread, which is nine tenths of a standing person."""
    return float(np.median(np.ptp(person.points[..., :2], axis=1).max(1))) / 0.9


def _nearest(people: list[Keypoints], near: np.ndarray, times: np.ndarray, first: int) -> Keypoints | None:
    """Whoever is at the keypoints `near` as tracking begins."""
    size = max(float(np.ptp(near[near[:, 2] > _CONFIDENT, :2], axis=0).max()), 1.0)

    def miss(person: Keypoints) -> float:
        weights = near[:, 2] * person.points[0, :, 2]
        if times[person.frames[0]] > times[first] + _SOON or not weights.any():
            return np.inf
        return (
            np.average(np.linalg.norm(person.points[0, :, :2] - near[:, :2], axis=1), weights=weights) / size
        )

    return min((person for person in people if miss(person) < _NEAR), key=miss, default=None)


class Detection:
    """Finds the people in each video once, and keeps them in the output folder.

    Args:
        folder: the output folder.
        detector: a function from an image to keypoints, or None for BlazePose.
        insist: the user asked for it, so it is an error if it cannot run.
        everyone: look for all, and not only for those who might be the subject.
        closer: look again, for small people, in a video that shows nobody.
        resume: a user's own function is the one that it was, so its kept results hold.
        quiet: show no progress.
    """

    def __init__(
        self,
        folder: Path,
        detector: Callable | None,
        insist: bool,
        everyone: bool,
        closer: bool,
        resume: bool,
        quiet: bool,
    ) -> None:
        self._folder, self._detector, self.insist = folder, detector, insist
        self._everyone, self._quiet, self._trust_kept = everyone, quiet, resume or detector is None
        self._closer = closer and detector is None
        self._made: set[tuple[str, Path]] = set()
        self.found: list[dict[int, Keypoints]] = []  # everyone in each view by number, the main subject first
        self.failure: str | None = None  # why it was left out, if it could not run

    @cached_property
    def _model(self) -> Callable:
        return self._detector or detect.BlazePose(quiet=self._quiet)

    def _path(self, video: Video, frames: range) -> Path:
        maker = getattr(self._detector, "__qualname__", type(self._detector).__qualname__)
        return kept_path(self._folder, video, frames, maker, self._everyone)

    def _detected(self, video: Video, frames: range, closer: bool, recall: Journal) -> dict[str, np.ndarray]:
        def images() -> Any:
            with suppress(BrokenVideoError):  # tracking reports it, once the good frames are written
                yield from video.read(frames.start, frames.stop)

        times, model = video.times[frames.start : frames.stop], self._model
        with (
            progress_bar("looking closer" if closer else "detecting", len(frames), self._quiet) as bar,
            closing(read_ahead(images())) as ahead,
        ):
            people = detect.find_people(
                counted(ahead, bar), times, model, everyone=self._everyone, closer=closer, recall=recall
            )
        rows = [
            (i, frames.start + f, p, 0 * p[:, 0] if who.depths is None else who.depths[row])
            for i, who in enumerate(people)
            for row, (f, p) in enumerate(zip(who.frames, who.points, strict=True))
        ]
        return {name: np.array([row[i] for row in rows]) for i, name in enumerate(_COLUMNS)}

    def people(self, video: Video, frames: range) -> list[Keypoints]:
        """Everyone in these frames, the main subject first."""
        path, kept = self._path(video, frames), None
        if path.exists() and (self._trust_kept or (video.name, path) in self._made):
            with suppress(InputError):  # a damaged one is made again
                kept = read_arrays(path, DETECTIONS, _COLUMNS)
        if kept is None:
            with journal(path.with_suffix(".journal"), self._trust_kept) as recall:
                kept = self._detected(video, frames, False, recall)
                if self._closer and not len(kept["people"]):
                    kept = self._detected(video, frames, True, recall)
                if len(kept["people"]):
                    keep(path, DETECTIONS, kept)
                    self._made.add((video.name, path))
        rows = (kept["people"] == person for person in np.unique(kept["people"]))
        return [Keypoints(*(kept[name][own] for name in _COLUMNS[1:])) for own in rows]

    def _follow(
        self, video: Video, frames: range, person: Any, near: np.ndarray | None, notes: list[str]
    ) -> Keypoints | None:
        """One person's keypoints, or None if the detector does not see them at the given start."""
        people = self.people(video, frames)
        numbers = numbers_of([(int(own.frames[0]), own.points[0]) for own in people])
        self.found.append(dict(zip(numbers, people, strict=True)))
        if near is not None and person is None:
            if chosen := _nearest(people, near, video.times, frames.start):
                return chosen
            notes.append(f"The detector sees nobody at the start in {video.name}, so it is left out there.")
            return None
        if not people:
            why = _NEEDS * (self._detector is None)
            raise InputError(f"{video.name}: nobody was found in frames {frames.start}:{frames.stop}{why}")
        if isinstance(person, str):
            raise InputError(
                f"{video.name}: the detector gives no names such as {person!r}; use a number or all"
            )
        if person is None and len(people) > 1:
            notes.append(
                f"{video.name} shows several people; the one who fills most of it is followed (--person)."
            )
        return people[0] if person is None else numbered(video.name, self.found[-1], person)

    def in_each(
        self, videos: list[Video], ranges: list[range], chosen: list, near: list, notes: list[str]
    ) -> list[Keypoints]:
        """The person's keypoints in each view; none at all if tracking should go on without the detector.

        `chosen` is empty, or holds one `--person` for all views or one for each. `near` is the start in each.
        """
        self.found = []
        if len(chosen) not in (0, 1, len(videos)):
            raise InputError(f"--person takes one value, or one for each of the {len(videos)} videos")
        if self._detector is None and not self.insist and not self._path(videos[0], ranges[0]).exists():
            try:
                _ = self._model
            except InputError as error:
                if chosen or (len(videos) > 1 and near[0] is None):  # nothing else can say who, or where
                    raise InputError(f"{videos[0].name}: the detector cannot run: {error}") from error
                self.failure = str(error)
                notes.append(f"The detector cannot run, so it is left out: {error}")
                return []
        views = zip(videos, ranges, (chosen or [None]) * len(videos), near, strict=False)
        found = [self._follow(*view, notes) for view in views]
        for video, person in zip(videos, found, strict=True):
            if person and self._detector is None and (tall := _height(person)) < _SMALL:
                notes.append(
                    f"The person in {video.name} is only about {tall:.0f} pixels tall, so the pose is rough; "
                    "check the overlay, and film from closer if you can."
                )
        nobody = Keypoints(np.zeros(0, int), np.zeros((0, len(JOINTS), 3), np.float32))
        return [person or nobody for person in found] if any(found) else []


def chosen_detector(wanted: Any, has_keypoints: bool, has_videos: bool, useful: bool) -> bool:
    """Whether a detector runs, given the `detect` argument of `track`. Unasked, it must be `useful`."""
    if not (wanted is None or isinstance(wanted, bool) or callable(wanted)):
        raise InputError(
            f"detect must be True, False or a function from an image to keypoints, not {wanted!r}"
        )
    if wanted is None:
        return useful and has_videos and not has_keypoints and detect.available()
    if wanted and has_keypoints:
        raise InputError("give either --keypoints or --detect, not both")
    if wanted is True and not detect.available():
        raise InputError(
            f"--detect needs the detector; in a clone of jaxtrack, run {INSTALL} (not on an Intel Mac)"
        )
    return bool(wanted)
