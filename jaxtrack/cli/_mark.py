"""`jaxtrack mark`."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("video", metavar="VIDEO", help="a video file or a folder of images")
    add("--out", default="start_2d.csv", metavar="FILE", help="the file for --start (default: %(default)s)")
    add("--frame", type=int, default=0, metavar="N", help="the frame to mark, from 0 (default: 0)")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def run(arguments: Namespace) -> None:
    from jaxtrack.viz import Marker

    marker = Marker(arguments.video, arguments.frame)
    if marker.ask(arguments.out, overwrite=arguments.overwrite):
        print(f"Wrote {arguments.out}")
    else:
        print("Cancelled; nothing was written.")
