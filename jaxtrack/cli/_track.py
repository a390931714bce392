"""`jaxtrack track`."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace


def _image_size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)[xX×](\d+)", text)):
        raise ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 1920x1080, not {text!r}")
    return int(match[1]), int(match[2])


def _person(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("videos", nargs="*", metavar="VIDEO", help="a video file or a folder of images for each camera")
    add("--start", metavar="FILE", help="the first pose, in 3D or 2D (default: the first good keypoints)")
    add(
        "--cameras",
        metavar="FILE",
        help="an Anipose, Pose2Sim or OpenCV calibration (default: a typical phone)",
    )
    add(
        "--keypoints",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="DeepLabCut, OpenPose or COCO keypoints for each camera; they also work with no video",
    )
    add(
        "--person",
        nargs="+",
        type=_person,
        metavar="WHO",
        help="whom to follow in each keypoint file: a name, or a number counted from 0 at the left",
    )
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

    add = parser.add_argument_group("tracker", "An unknown NAME is answered with the choices.").add_argument
    add(
        "--preset", default="default", metavar="NAME", help="settings to start from, such as fast or poon2002"
    )
    add("--filter", metavar="NAME", help="the inference method")
    add("--motion", metavar="NAME", help="the prior over motion")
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
    add("--resume", action="store_true", help="finish the run in DIR; repeat its other arguments")
    add("--overwrite", action="store_true", help="replace the run in DIR")
    add("--quiet", action="store_true", help="print nothing but errors")


def run(arguments: Namespace) -> None:
    from jaxtrack.pipeline import track

    try:
        result = track(**{name: value for name, value in vars(arguments).items() if value is not None})
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"Any frames so far are in {arguments.out}; the same command with --resume goes on."
        )
        raise
    if not arguments.quiet:
        print(result.summary())
        print(f"Wrote {result.folder}")
