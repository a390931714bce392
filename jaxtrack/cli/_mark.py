"""`jaxtrack mark`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from jaxtrack._errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "video",
        metavar="VIDEO|DIR",
        help="a video file or a folder of images, to mark a start; or a run's folder, to correct it",
    )
    add(
        "--out",
        metavar="FILE",
        help="the file for --start (default: start_2d.csv), or the one for --corrections, which is added to "
        "(default: the run's, or corrections.csv in DIR)",
    )
    add("--frame", type=int, metavar="N", help="the frame to show, from 0 (default: the first)")
    add("--overwrite", action="store_true", help="replace the start file if it exists")


def _start(arguments: Namespace) -> None:
    from jaxtrack.viz import Marker

    path = arguments.out or "start_2d.csv"
    if Marker(arguments.video, arguments.frame or 0).ask(path, overwrite=arguments.overwrite):
        print(f"Wrote {path}")
    else:
        print("Cancelled; nothing was written.")


def _corrections(arguments: Namespace) -> None:
    from jaxtrack.viz import Corrector

    if arguments.overwrite:
        raise InputError("corrections are added to, so --overwrite is not needed; --out begins another file")
    corrector = Corrector(arguments.video, arguments.out, arguments.frame)
    if not corrector.ask():
        print("Nothing was written.")
        return
    if kept := corrector.save():
        print(f"The earlier table, with its own layout and any remarks, is kept as {kept}")
    print(f"Wrote {corrector.path}")
    print(f"Repeat the track command with: --corrections {corrector.path} --overwrite")


def run(arguments: Namespace) -> None:
    from jaxtrack.io.runs import DESCRIPTION, people_folders

    folder = Path(arguments.video)
    holds_a_run = any((own / DESCRIPTION).exists() for own in (folder, *people_folders(folder).values()))
    (_corrections if holds_a_run else _start)(arguments)
