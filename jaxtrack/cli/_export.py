"""`jaxtrack export`."""

from argparse import ArgumentParser, Namespace

from jaxtrack._errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="the output folder of a run")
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
    from jaxtrack.io import export, load
    from jaxtrack.viz.report import write_report

    if arguments.to != "html" and (arguments.blur_face or not arguments.video):
        raise InputError(f"--blur-face and --no-video are for --to html; {arguments.to} holds no video")
    result = load(arguments.folder)
    if arguments.to == "html":
        privacy = {"video": arguments.video, "blur_face": arguments.blur_face}
        path = write_report(result, arguments.out, overwrite=arguments.overwrite, **privacy)
    else:
        path = export(
            result, arguments.to, arguments.out, overwrite=arguments.overwrite, markers=arguments.markers
        )
    if result.lost.any() or not result.complete:
        print(result.summary())
    if arguments.to == "bvh" and result.times[0]:
        print(f"BVH has no clock; its first frame is {result.times[0]:.3f} s into the video.")
    if arguments.blur_face and result.overlay:
        print("Other people's faces are not blurred. Watch the report's video before you share it.")
    print(f"Wrote {path}")
