"""Tracking from files to files."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtrack import tracker as tracking
from jaxtrack._errors import InputError
from jaxtrack.io.runs import Run
from jaxtrack.lifting import Lifter
from jaxtrack.pipeline._arguments import listed
from jaxtrack.pipeline._corrections import given_corrections
from jaxtrack.pipeline._detection import INSTALL, Detection, chosen_detector
from jaxtrack.pipeline._everyone import track_everyone
from jaxtrack.pipeline._job import Job
from jaxtrack.pipeline._kept import DETECTIONS
from jaxtrack.pipeline._output import locked, own_files
from jaxtrack.pipeline._progress import noting_compilation

_HEIGHTS = (0.5, 2.6)  # metres


def track(
    videos: Any = None,
    *,
    out: str | Path | None = None,
    start: Any = None,
    cameras: Any = None,
    keypoints: Any = None,
    detect: bool | Callable[[Any], Any] | None = None,
    height: float | None = None,
    frames: str | range | slice | tuple[int | None, int | None] | None = None,
    preset: str = "default",
    seed: int = 0,
    overlay: bool = True,
    person: int | str | Sequence[int | str] | None = None,
    frame_rate: float | None = None,
    image_size: tuple[int, int] | None = None,
    layout: str | Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    keypoint_size: tuple[int, int] | None = None,
    scale: float | str | None = None,
    up: str | None = None,
    offsets: Sequence[float] | str | None = None,
    camera_travels: bool | None = None,
    lifter: Lifter | str | Path | None = None,
    corrections: str | Path | None = None,
    report: bool = True,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> Any:
    """Track a person, write the output folder and return the `Run`. This is `jaxtrack track`.

    Args:
        videos: anything `open_video` takes, or a list with one for each camera.
        out: the output folder. By default a temporary one, which lasts as long as the result.
        start: the first pose: a file for `read_start`, a `Start3D` or a `Start2D`. By default the
            first good frame of `keypoints`.
        cameras: a file for `read_cameras`, a `Camera` or a list. By default a typical phone;
            several phones are placed from the person's keypoints and `height`.
        keypoints: a file for `read_keypoints`, `Keypoints` or a (frames, joints, 3) array, or a list
            with one for each camera.
        detect: whether to find keypoints in the videos, or a function from an image to them; see
            `detect.find_people`. By default it runs if it is installed and no `keypoints` are given.
        height: the person's stature, in metres.
        frames: "START:STOP", a pair or a range, counting from 0 in the source video. By default,
            from the start's frame to the end.
        preset: one of `tracker.PRESETS`.
        seed: the same seed and inputs give the same result.
        overlay: whether to write `overlay.mp4`.
        person: as in `read_keypoints`, or a list with one for each view. By default the one nearest to
            `start`, or else the main subject. "all" tracks everyone into subfolders with their numbers, and
            gives a list in that order.
        frame_rate: frames per second, for sources that have none or whose own is wrong.
        image_size: (width, height) in pixels, for keypoints with neither video nor cameras.
        layout: as in `read_keypoints`: the model whose points a file lists without names.
        names: as in `read_keypoints`: our joint for each name of the file's that is not understood.
        keypoint_size: (width, height) of the images that the keypoints were found in, if not the video's.
        scale: metres in one unit of the calibration, a unit such as "mm", or "person" to take it from
            `height`. By default metres, unless the person's size shows that to be wrong.
        up: the calibration's upward axis, such as "y" or "-z", or "person" to level the world from the
            person. By default z, unless the person and the cameras show that to be wrong.
        offsets: for each view, the seconds by which it began recording after the first, or "auto" to
            estimate them from the person's motion. By default they are estimated, and used if clear.
        camera_travels: whether the one camera is carried, so that its path must be estimated. By default
            that is found from the video, if there is one.
        lifter: your own `lifting.Lifter` or its file, for the fit of the whole clip.
        corrections: a table that swaps, places or disregards keypoints, as `jaxtrack mark` writes it.
        report: whether to write `report.html`.
        resume: finish the run in `out`, which must have had the same arguments.
        overwrite: replace the run in `out`.
        quiet: show no progress bar and print no notes.
        **settings: fields of `tracker.Settings` that replace the preset's, such as `smooth=False`.
            `motion` and `cues` also take your own objects, and `filter` a function from a `Model` to
            a `Filter`.
    """
    if height is not None and not _HEIGHTS[0] <= height <= _HEIGHTS[1]:
        raise InputError(f"the height must be in metres, from {_HEIGHTS[0]} to {_HEIGHTS[1]}, not {height:g}")
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed must be from 0 to {2**32 - 1}, not {seed}")
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite, not both")
    own = [name for name in ("motion", "cues", "filter") if _is_object(settings.get(name))]
    objects = {name: settings.pop(name) for name in own}
    chosen = tracking.preset(preset, **settings)
    sources = {"videos": videos, "keypoints": keypoints, "cameras": cameras, "start": start}
    reading: dict[str, Any] = {"frames": frames, "frame_rate": frame_rate, "image_size": image_size}
    reading |= {"layout": layout, "names": names, "keypoint_size": keypoint_size}
    reading |= {"scale": scale, "up": up, "offsets": offsets}
    network = lifter if lifter is None or isinstance(lifter, Lifter) else Lifter.load(lifter)
    everyone = [whom for whom in listed(person) if isinstance(whom, str)] == ["all"]
    if everyone and (start is not None or max(len(listed(videos)), len(listed(keypoints))) > 1):
        raise InputError("--person all takes one camera and no --start; otherwise track each person in turn")
    rows = given_corrections(corrections, person)
    folder = Path(tempfile.mkdtemp(prefix="jaxtrack-") if out is None else out)
    cues = [
        tracking.CUES.get(cue, cue) if isinstance(cue, str) else cue
        for cue in objects.get("cues", chosen.cues)
    ]
    useful = start is None or any(getattr(cue, "needs", None) == "keypoints" for cue in cues)
    detection = None
    if chosen_detector(detect, bool(listed(keypoints)), bool(listed(videos)), useful):
        function = detect if callable(detect) else None
        everyones = everyone or person is not None or start is not None
        detection = Detection(folder, function, detect is not None, everyones, start is None, resume, quiet)
    elif everyone and not listed(keypoints):
        raise InputError(f"--person all needs --keypoints or the detector ({INSTALL})")
    job = Job(
        sources,
        reading,
        detection,
        chosen,
        objects,
        height,
        seed,
        overlay,
        report,
        resume,
        overwrite,
        quiet,
        network,
        rows,
        corrections,
        camera_travels=camera_travels,
    )
    try:
        with locked(folder), noting_compilation(quiet):
            result = track_everyone(job, folder) if everyone else job.run(folder, person)
    except BaseException as error:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
            advice = "; the frames so far are kept, and --resume goes on from them" * bool(own_files(folder))
            advice = advice or "; the detections so far are kept, and --resume goes on from them" * any(
                folder.glob(f"{DETECTIONS}/*.journal")
            )
            raise InputError(f"{folder}: cannot be written ({error.strerror or error}){advice}") from error
        raise
    if out is None:
        _remove_with_the_last(listed(result), folder)
    return result


def _remove_with_the_last(runs: list[Run], folder: Path) -> None:
    remaining = set(range(len(runs)))

    def release(index: int) -> None:
        remaining.discard(index)
        if not remaining:
            shutil.rmtree(folder, ignore_errors=True)

    for index, run in enumerate(runs):
        weakref.finalize(run, release, index)


def _is_object(value: Any) -> bool:
    """Whether a setting holds the user's own objects, and not just names."""
    return value is not None and not all(isinstance(item, str) for item in listed(value))
