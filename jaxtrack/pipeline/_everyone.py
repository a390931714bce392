"""A run for each person, and one overlay with them all."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.runs import OVERLAY, Run, people_folders, person_folder
from jaxtrack.io.video import Video, open_video, write_video
from jaxtrack.pipeline._arguments import CannotStartError, listed
from jaxtrack.pipeline._detection_tables import replace_tables
from jaxtrack.pipeline._job import Job
from jaxtrack.pipeline._output import locked, own_files
from jaxtrack.pipeline._progress import counted, progress_bar
from jaxtrack.viz.overlay import Painter, paint_row


def _people_folders(folder: Path) -> list[Path]:
    """The subfolders in which an earlier call left runs."""
    return [path for path in people_folders(folder).values() if own_files(path)]


def _pictures(runs: dict[int, Run], video: Video | None) -> Iterator[tuple[float, np.ndarray]]:
    painters = {person: Painter(run.body, run.cameras[0]) for person, run in runs.items()}
    times = {int(f): float(t) for run in runs.values() for f, t in zip(run.frames, run.times, strict=True)}
    first, last = min(times), max(times)
    images = video.read(first, last + 1) if video else itertools.repeat(None)
    for frame, image in zip(range(first, last + 1), images, strict=False):
        here = {person: run for person, run in runs.items() if run.frames[0] <= frame <= run.frames[-1]}
        for person in sorted(here, key=lambda p: -_distance(here[p], frame)):
            image = paint_row(painters[person], image, here[person], here[person].row(frame), person=person)
        if here and image is not None:
            yield times[frame], image


def _distance(run: Run, frame: int) -> float:
    place = run.poses[run.row(frame), :3] - run.camera_travel[run.row(frame)]
    return float(np.linalg.norm(place - np.asarray(run.cameras[0].position)))


def track_everyone(job: Job, folder: Path) -> list[Run]:
    """Track each person into a subfolder with their number. One with no start is passed over.

    The main subject is tracked first, and places the camera for the rest.
    """
    earlier = [*own_files(folder), *_people_folders(folder)]
    if earlier and not (job.resume or job.overwrite):
        raise InputError(
            f"{folder}: already holds a run ({earlier[0].name}); choose another folder, finish it with "
            "--resume, or replace it with --overwrite"
        )
    runs: dict[int, Run] = {}
    numbers = job.numbers()
    for row in job.corrections:
        if row.person not in numbers:
            raise row.error(
                f"there is no person {row.person}; the people are {', '.join(map(str, sorted(numbers)))}"
            )
    for person in numbers:
        try:
            with locked(own := person_folder(folder, person)):
                runs[person] = job.run(own, person, among_all=True)
            if not job.shared.pop("unfitted", False):
                job.shared.setdefault("camera", runs[person].cameras[0])
        except CannotStartError as error:
            if not runs:
                raise
            if not job.quiet:
                print(f"Note: person {person} is left out: {error}", flush=True)
    stale = {*_people_folders(folder), folder} - {run.folder for run in runs.values()}
    for other in stale if job.overwrite else ():
        replace_tables(other, {}, job.paths["keypoints"])
        for path in own_files(other):
            path.unlink()
    if job.overlay:
        main = next(iter(runs.values()))
        video = next((open_video(v, job.reading["frame_rate"]) for v in listed(job.sources["videos"])), None)
        with progress_bar("drawing everyone", len(main), job.quiet) as bar:
            write_video(folder / OVERLAY, counted(_pictures(runs, video), bar), main.frame_rate, quick=True)
    return [runs[person] for person in sorted(runs)]
