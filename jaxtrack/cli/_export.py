"""`jaxtrack export`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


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
    add("--overwrite", action="store_true", help="replace files that exist")


def run(arguments: Namespace) -> None:
    from jaxtrack.io import export, load
    from jaxtrack.viz.report import write_report

    result = load(arguments.folder)
    if arguments.to == "html":
        path = write_report(result, arguments.out and Path(arguments.out), overwrite=arguments.overwrite)
    else:
        path = export(
            result, arguments.to, arguments.out, overwrite=arguments.overwrite, markers=arguments.markers
        )
    if result.lost.any() or not result.complete:
        print(result.summary())
    if arguments.to == "bvh" and result.times[0]:
        print(f"BVH has no clock; its first frame is {result.times[0]:.3f} s into the video.")
    print(f"Wrote {path}")
