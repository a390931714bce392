"""`jaxtrack export`."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="the output folder of a run")
    add(
        "--to",
        required=True,
        type=str.lower,
        choices=("trc", "bvh", "c3d"),
        help="TRC for OpenSim (metres, y up), BVH (centimetres, y up) or C3D (millimetres, z up)",
    )
    add("--out", metavar="FILE", help="default: joints.trc, motion.bvh or joints.c3d in DIR")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def run(arguments: Namespace) -> None:
    from jaxtrack.io import export, load

    result = load(arguments.folder)
    path = export(result, arguments.to, arguments.out, overwrite=arguments.overwrite)
    if result.lost.any() or not result.complete:
        print(result.summary())
    print(f"Wrote {path}")
