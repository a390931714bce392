"""Tracking from files to files."""

import dataclasses
import json
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jaxtrack
from jaxtrack import tracker as tracking
from jaxtrack._errors import InputError
from jaxtrack.io.runs import CHECKPOINT, Run, describe_body, describe_camera, load, read_description
from jaxtrack.io.video import BrokenVideoError
from jaxtrack.pipeline._gather import gather, is_path, listed
from jaxtrack.pipeline._inputs import Inputs, checksum
from jaxtrack.pipeline._output import Output, locked, own_files
from jaxtrack.pipeline._stream import stream
from jaxtrack.viz.report import REPORT, write_report

_HEIGHTS = (0.5, 2.6)  # metres


def track(
    videos: Any = None,
    *,
    out: str | Path | None = None,
    start: Any = None,
    cameras: Any = None,
    keypoints: Any = None,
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
    report: bool = True,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> Run:
    """Track one person, write the output folder and return the result. This is `jaxtrack track`.

    Args:
        videos: anything `open_video` takes, or a list with one for each camera.
        out: the output folder. By default a temporary one, which lasts as long as the result.
        start: the first pose: a file for `read_start`, a `Start3D` or a `Start2D`. By default the
            first good frame of `keypoints`.
        cameras: a file for `read_cameras`, a `Camera` or a list. By default a typical phone;
            several phones are placed from the person's keypoints and `height`.
        keypoints: a file for `read_keypoints`, `Keypoints` or a (frames, joints, 3) array, or a list
            with one for each camera.
        height: the person's stature, in metres.
        frames: "START:STOP", a pair or a range, counting from 0 in the source video. By default,
            from the start's frame to the end.
        preset: one of `tracker.PRESETS`.
        seed: the same seed and inputs give the same result.
        overlay: whether to write `overlay.mp4`.
        person: as in `read_keypoints`, or a list with one for each file. By default the one nearest
            to `start`, or else the largest.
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
        report: whether to write `report.html`.
        resume: finish the run in `out`, which must have had the same arguments.
        overwrite: replace the run in `out`.
        quiet: show no progress bar and print no notes.
        **settings: fields of `tracker.Settings` that replace the preset's, such as `smooth=False`.
            `motion` and `cues` also take your own objects.
    """
    if height is not None and not _HEIGHTS[0] <= height <= _HEIGHTS[1]:
        raise InputError(f"the height must be in metres, from {_HEIGHTS[0]} to {_HEIGHTS[1]}, not {height:g}")
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed must be from 0 to {2**32 - 1}, not {seed}")
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite, not both")
    objects = {name: settings.pop(name) for name in ("motion", "cues") if _is_object(settings.get(name))}
    chosen = tracking.preset(preset, **settings)
    sources = {"videos": videos, "keypoints": keypoints, "cameras": cameras, "start": start}
    paths = {
        name: [str(Path(s).resolve()) for s in listed(given) if is_path(s)] for name, given in sources.items()
    }

    folder = Path(tempfile.mkdtemp(prefix="jaxtrack-") if out is None else out)
    try:
        with locked(folder):
            earlier = _earlier_run(folder, paths, resume, overwrite)
            inputs = gather(
                *(videos, keypoints, cameras, start, frames, person, frame_rate, image_size),
                height=height,
                layout=layout,
                names=names,
                keypoint_size=keypoint_size,
                scale=scale,
                up=up,
                offsets=offsets,
            )
            request = {
                "frames": [inputs.frames.start, inputs.frames.stop],
                "height": None if height is None else float(height),
                "seed": int(seed),
                "settings": dataclasses.asdict(chosen),
                "checksums": inputs.checksums() | {name: checksum(value) for name, value in objects.items()},
            }
            if earlier and earlier["status"] == "broken video":
                # The background was learned from the broken video, and frames near the break may be wrong.
                inputs.notes.append(
                    "A broken video stopped the earlier run, so it is tracked from its start."
                )
                earlier = None
            if earlier:
                _require_same(folder, earlier, request)
            if not earlier or earlier["status"] != "complete":
                tracker = _tracker(inputs, settings=chosen, height=height, seed=seed, **objects)
                output = Output(folder, _describe(tracker, inputs, request, paths), tracker.cameras)
                if not quiet:
                    for note in output.description["notes"]:
                        print(f"Note: {note}", flush=True)
                _run(tracker, inputs, output, earlier, overlay, quiet)
            run = load(folder)
            if report and not (folder / REPORT).exists():
                write_report(run)
    except BaseException as error:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
            advice = "; the frames so far are kept, and --resume goes on from them" * bool(own_files(folder))
            raise InputError(f"{folder}: cannot be written ({error.strerror or error}){advice}") from error
        raise
    if out is None:
        weakref.finalize(run, shutil.rmtree, folder, ignore_errors=True)
    return run


def _is_object(value: Any) -> bool:
    """Whether a motion or cues argument holds the user's own objects, and not just names."""
    return value is not None and not all(isinstance(item, str) for item in listed(value))


def _earlier_run(
    folder: Path, paths: dict[str, list[str]], resume: bool, overwrite: bool
) -> dict[str, Any] | None:
    """The description of the run to resume, if there is one."""
    existing = own_files(folder)
    if existing and not (resume or overwrite):
        raise InputError(
            f"{folder}: already holds a run ({existing[0].name}); choose another folder, finish it with "
            "--resume, or replace it with --overwrite"
        )
    for path in existing:
        if any(str(path.resolve()) in names for names in paths.values()):
            raise InputError(f"{path}: is an input, and the new run would replace it; choose another folder")
    if not (existing and resume):
        return None
    load(folder)  # refuses a damaged one
    return read_description(folder)


def _require_same(folder: Path, earlier: dict[str, Any], request: dict[str, Any]) -> None:
    def flat(entries: dict[str, Any]) -> dict[str, Any]:
        return entries | entries["settings"] | entries["checksums"] | {"settings": None, "checksums": None}

    before, now = flat(earlier["request"]), flat(json.loads(json.dumps(request)))
    changed = sorted(name for name in before.keys() | now.keys() if before.get(name) != now.get(name))
    if earlier["jaxtrack_version"] != jaxtrack.__version__ and earlier["status"] != "complete":
        changed.append("version of jaxtrack")
    if changed:
        raise InputError(
            f"{folder}: the run there differs in its {', '.join(changed)}; --resume needs the same "
            "inputs and options, and --overwrite starts again"
        )


def _tracker(inputs: Inputs, **options: Any) -> tracking.Tracker:
    survey = inputs.survey(tracking.SURVEY_FRAMES)
    first = next(inputs.read(inputs.start_frame))
    try:
        return tracking.Tracker(
            first,
            inputs.start,
            inputs.cameras,
            placed=inputs.placed,
            survey=survey,
            frame_rate=inputs.frame_rate,
            **options,
        )
    except InputError as error:
        raise InputError(f"cannot start from {inputs.start_name}: {error}") from error


def _describe(
    tracker: tracking.Tracker, inputs: Inputs, request: dict[str, Any], paths: dict[str, list[str]]
) -> dict[str, Any]:
    return {
        "jaxtrack_version": jaxtrack.__version__,
        "status": "running",
        "request": request,
        "inputs": paths,
        "notes": [*inputs.notes, *tracker.notes],
        "frame_rate": inputs.frame_rate,
        "cameras": [describe_camera(camera) for camera in tracker.cameras],
        "joints": [point.name for point in tracker.body.skeleton.points],
        "dofs": tracker.body.dofs,
        "diagnostics": [],
        "samples": 0,
        **describe_body(tracker.body),
    }


def _run(
    tracker: tracking.Tracker,
    inputs: Inputs,
    output: Output,
    earlier: dict[str, Any] | None,
    draw: bool,
    quiet: bool,
) -> None:
    state, next_frame = tracker.init(), inputs.start_frame
    if earlier and (output.folder / CHECKPOINT).exists():
        checkpoint = output.resume(earlier, state)
        state, next_frame = checkpoint.state, checkpoint.next_frame
        if not quiet:
            print(f"Resuming at frame {next_frame}.", flush=True)
    else:
        output.begin()
    try:
        stream(tracker, state, next_frame, inputs, output, draw, quiet)
    except BrokenVideoError as error:
        raise InputError(f"{error}; the {output.count} frames before it are in {output.folder}") from error
