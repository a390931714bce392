"""`jaxtrack demo`."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", default="jaxtrack-demo", metavar="DIR", help="output folder (default: %(default)s)"
    )


def run(arguments: Namespace) -> None:
    from jaxtrack.pipeline import demo

    demo(arguments.out)
