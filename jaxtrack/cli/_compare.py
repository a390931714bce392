"""`jaxtrack compare`."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("first", metavar="FIRST", help="a run's folder, a folder with a measures.csv, or a C3D or TRC file")
    add("later", nargs="+", metavar="LATER", help="others of those, each to compare with the first")
    add(
        "--out",
        metavar="FOLDER",
        help="write differences.csv there, and the gait cycles overlaid in cycles.png",
    )
    add("--overwrite", action="store_true", help="replace those files")


def run(arguments: Namespace) -> None:
    from jaxtrack.measure import worded
    from jaxtrack.pipeline import compare_recordings

    sources = [arguments.first, *arguments.later]
    changes = compare_recordings(sources, out=arguments.out, overwrite=arguments.overwrite)
    for source, rows in zip(arguments.later, changes.values(), strict=True):
        for activity in dict.fromkeys(row.activity for row in rows):
            print(f"{activity.capitalize()}, from {arguments.first} to {source}")
            for row in (row for row in rows if row.activity == activity):
                name = row.measure.replace("_", " ") + f", {row.side}" * (row.side != "both")
                values = "".join(
                    f"{worded(value, None, None, row.unit):<17}" for value in (row.before, row.after)
                )
                clear = row.low is not None and row.high is not None and row.unit and row.low * row.high > 0
                change = worded(row.difference, row.low, row.high, row.unit, "+")
                print(f"  {name:<26}{values}{change}{' *' if clear else ''}")
    print("Brackets hold 90% intervals, and * marks one that leaves out zero. One in ten does so by chance.")
    if arguments.out:
        print(f"Wrote {arguments.out}")
