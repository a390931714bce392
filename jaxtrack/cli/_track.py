"""`jaxtrack track`."""

import os
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from typing import Any

from jaxtrack._errors import InputError
from jaxtrack._limits import SURVEY_FRAMES, SURVEY_PIXELS

_DECISIVE = "detect", "preset", "solver", "filter", "motion", "tracked", "smooth", "camera_travels", "overlay"


def _image_size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)[xX×](\d+)", text)):
        raise ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 1920x1080, not {text!r}")
    return int(match[1]), int(match[2])


def _jobs(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"expected a number from 1, not {text!r}")
    return int(text)


def _person(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _renaming(text: str) -> list[tuple[str, str]]:
    pairs = [pair.rpartition("=") for pair in text.split(",") if pair]
    if not pairs or not all(theirs and ours for theirs, _, ours in pairs):
        raise ArgumentTypeError(f"expected THEIRS=OURS, such as knee=left_knee, not {text!r}")
    return [(theirs, ours) for theirs, _, ours in pairs]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("videos", nargs="*", metavar="VIDEO", help="a video file or a folder of images for each camera")
    add("--start", metavar="FILE", help="the first pose, in 3D or 2D (default: the first good keypoints)")
    add(
        "--cameras",
        metavar="FILE",
        help="an Anipose, Pose2Sim, FreeMoCap, Caliscope, EasyMocap or OpenCV calibration (default: "
        "a typical phone; several are placed from the person)",
    )
    add(
        "--keypoints",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="keypoints for each camera, from DeepLabCut, OpenPose, MediaPipe, MMPose, Ultralytics, SLEAP, "
        "Sports2D or COCO; they also work with no video",
    )
    add(
        "--detect",
        action=BooleanOptionalAction,
        help="find keypoints in the video (default: when the detector is installed and none are given)",
    )
    add(
        "--person",
        nargs="+",
        type=_person,
        metavar="WHO",
        help="whom to follow in each view: a name in the keypoints, or a number counted from 0 at the left; "
        "'all' tracks everyone, into subfolders of DIR with those numbers",
    )
    add("--corrections", metavar="FILE", help="keypoints to swap, place or disregard; see `jaxtrack mark`")
    add("--height", type=float, metavar="METRES", help="the person's stature")
    add(
        "--frames", metavar="START:STOP", help="frames to track, from 0, without STOP; either may be left out"
    )
    add(
        "--frame-rate",
        type=float,
        metavar="HZ",
        help="for images and keypoints (default: 30), or slow motion",
    )
    add("--image-size", type=_image_size, metavar="WxH", help="for keypoints with neither video nor cameras")
    add(
        "--trials",
        nargs="+",
        action="extend",
        metavar="TRIAL",
        help="track each of these videos, keypoint files or folders into a subfolder of DIR; other inputs "
        "may be named after it, as in '{trial}/*.mp4', '{stem}.csv' or 'poses/{name}'",
    )
    add("--jobs", type=_jobs, metavar="N", help="trials to track at once (default: one for each core or GPU)")

    add = parser.add_argument_group(
        "how to read the input", "Each is found out where it can be."
    ).add_argument
    add("--layout", metavar="NAME", help="the keypoints' model, such as body25b, or their names with commas")
    add(
        "--names",
        nargs="+",
        action="extend",
        type=_renaming,
        metavar="THEIRS=OURS",
        help="our joint for each of the file's names, such as knee=left_knee",
    )
    add("--keypoint-size", type=_image_size, metavar="WxH", help="the image size that the detector saw")
    add("--scale", metavar="UNIT", help="the calibration's unit: mm, cm, a length in metres, or 'person'")
    add("--up", metavar="AXIS", help="the calibration's upward axis, as in --up y or --up=-z, or 'person'")
    add(
        "--offsets",
        nargs="+",
        metavar="SECONDS",
        help="how long after the first each view began recording, or 'auto'",
    )
    add("--camera-travels", action=BooleanOptionalAction, help="the camera is carried, and not on a tripod")

    add = parser.add_argument_group("tracker", "An unknown NAME is answered with the choices.").add_argument
    add(
        "--preset",
        default="default",
        metavar="NAME",
        help="settings to start from, such as careful or poon2002",
    )
    add("--solver", metavar="NAME", help="laplace or hmc for the whole clip at once, or filter")
    add("--filter", metavar="NAME", help="the method that follows the person frame by frame")
    add("--motion", metavar="NAME", help="the prior over motion")
    add("--lifter", metavar="FILE", help="your own network from keypoints to 3D")
    add("--dofs", dest="tracked", metavar="SUBSET", help="track only these, such as lower-body or left-arm")
    add(
        "--no-smooth",
        dest="smooth",
        action="store_false",
        default=None,
        help="use no later frames for an estimate",
    )
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")

    add = parser.add_argument_group("output").add_argument
    add("--out", required=True, metavar="DIR", help="the output folder")
    add("--no-overlay", dest="overlay", action="store_false", help="do not write overlay.mp4")
    add("--no-report", dest="report", action="store_false", help="do not write report.html")
    add("--resume", action="store_true", help="finish the run in DIR; repeat its other arguments")
    add("--overwrite", action="store_true", help="replace the run in DIR")
    add("--quiet", action="store_true", help="print nothing but errors")


def _show(result: Any) -> None:
    for run in result if isinstance(result, list) else [result]:
        print(run.summary())
        print(f"Wrote {run.folder}")


def _run_trials(trials: list[str], jobs: int | None, options: dict[str, Any]) -> None:
    from jaxtrack.cli._workers import workers
    from jaxtrack.pipeline import each_trial

    failed = []
    with workers(len(trials), jobs) as executor:
        if executor and not options["quiet"]:
            print(f"Tracking {len(trials)} trials, several at once.", flush=True)
        for name, outcome in each_trial(trials, options.pop("out"), options, executor):
            if isinstance(outcome, InputError):
                failed.append(name)
                cause = "".join(c if c.isprintable() else " " for c in f"{name} failed: {outcome}")
                print(f"jaxtrack: trial {cause}", file=sys.stderr, flush=True)
            elif not options["quiet"]:
                _show(outcome)
    if failed:
        raise InputError(f"{len(failed)} of {len(trials)} trials failed: {', '.join(failed)}")


def anticipate(arguments: Namespace) -> None:
    """Begin what can be done while JAX is imported: the usual run needs frames from all over its video."""
    whole = len(arguments.videos) == 1 and not (arguments.frames or arguments.resume)
    if whole and os.path.isfile(arguments.videos[0]):
        from jaxtrack.io.video import begin_survey

        begin_survey(arguments.videos[0], SURVEY_FRAMES, SURVEY_PIXELS)


def _purpose(options: dict[str, Any]) -> str:
    """The options that mostly decide which programs a run needs."""
    counts = [len(options.get(name, ())) for name in ("videos", "keypoints")]
    chosen = [options.get(name) for name in _DECISIVE]
    return repr((counts, chosen, "start" in options))


def _track(options: dict[str, Any]) -> Any:
    from jaxtrack._numerics.compile import preloading

    with preloading(_purpose(options)):
        from jaxtrack.pipeline import track

        return track(**options)


def run(arguments: Namespace) -> None:
    options = {name: value for name, value in vars(arguments).items() if value is not None}
    jobs = options.pop("jobs", None)
    if "names" in options:
        options["names"] = dict(pair for pairs in options["names"] for pair in pairs)
    try:
        if trials := options.pop("trials", None):
            return _run_trials(trials, jobs, options)
        result = _track(options)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"Any detections and frames are kept in {arguments.out}; the same command with --resume goes on."
        )
        raise
    if not arguments.quiet:
        _show(result)
