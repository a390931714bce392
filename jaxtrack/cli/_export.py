"""`jaxtrack export`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from jaxtrack._errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        metavar="DIR",
        help="the output folder of a run; with --person all, everyone goes into one file",
    )
    add(
        "--to",
        required=True,
        type=str.lower,
        choices=("opensim", "gltf", "glb", "trc", "bvh", "c3d", "html"),
        help="an OpenSim model with its motion, a glTF animation for Blender, TRC (metres, y up), BVH "
        "(centimetres, y up), C3D (millimetres, z up), or the report",
    )
    add(
        "--markers",
        type=str.lower,
        choices=("jaxtrack", "pose2sim"),
        default="jaxtrack",
        help="the markers' names in TRC and C3D: left_hip, or LHip as Pose2Sim's models have it",
    )
    add(
        "--out",
        metavar="PATH",
        help="default: opensim/, motion.glb, joints.trc, motion.bvh, joints.c3d or report.html in DIR",
    )
    private = parser.add_mutually_exclusive_group().add_argument
    private(
        "--blur-face",
        action="store_true",
        help="blur the tracked person's face in the report, but nobody else's; by default it is then "
        "report_blurred.html",
    )
    private(
        "--no-video",
        dest="video",
        action="store_false",
        help="leave the video out of the report; by default it is then report_no_video.html",
    )
    add("--overwrite", action="store_true", help="replace files that exist")


def run(arguments: Namespace) -> None:
    from jaxtrack.io import export
    from jaxtrack.io.runs import load_people
    from jaxtrack.viz.report import write_report

    if arguments.to != "html" and (arguments.blur_face or not arguments.video):
        raise InputError(f"--blur-face and --no-video are for --to html; {arguments.to} holds no video")
    people = load_people(Path(arguments.folder))
    result = next(iter(people.values()))
    if arguments.to == "html":
        if "" not in people:
            raise InputError(
                f"{arguments.folder}: holds a run for each person; give one, such as {result.folder}"
            )
        privacy = {"video": arguments.video, "blur_face": arguments.blur_face}
        path = write_report(result, arguments.out, overwrite=arguments.overwrite, **privacy)
    else:
        options = {"overwrite": arguments.overwrite, "markers": arguments.markers}
        path = export(people.get("", arguments.folder), arguments.to, arguments.out, **options)
    for name, own in people.items():
        if own.lost.any() or not own.complete:
            print(f"{name}: " * bool(name) + own.summary())
    if arguments.to == "bvh" and result.times[0]:
        print(f"BVH has no clock; its first frame is {result.times[0]:.3f} s into the video.")
    if arguments.blur_face and result.overlay:
        print("Other people's faces are not blurred. Watch the report's video before you share it.")
    print(f"Wrote {path}")
