"""`jaxtrack measure`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtrack._errors import InputError

if TYPE_CHECKING:
    from jaxtrack.measure import Results


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="DIR", help="the output folder of a run, or a C3D or TRC file")
    add(
        "--activity",
        type=str.lower,
        choices=("walk", "run", "jump", "repetitions"),
        help="look for this alone, and accept a shorter or smaller one (default: any that is found)",
    )
    add(
        "--out",
        metavar="FOLDER",
        help="where to write the tables (default: a run's own folder; a marker file's are only printed); "
        "with several sources, where to write study.csv",
    )
    add("--up", metavar="AXIS", help="a marker file's upward axis, as in --up y or --up=-z")
    add("--scale", type=float, metavar="METRES", help="the length of a marker file's unit")
    add("--overwrite", action="store_true", help="replace tables in FOLDER")
    add("--quiet", action="store_true", help="print nothing but errors")


def _table(results: "Results") -> list[str]:
    from jaxtrack.measure import worded

    rows = [row for row in results.measures if row.number is None]
    notes, lines = list(dict.fromkeys(row.note for row in rows if row.note)), []
    for index, row in enumerate(rows):
        if not index or row.activity != rows[index - 1].activity:
            spells = [f"{b.start:.1f} to {b.stop:.1f} s" for b in results.bouts if b.activity == row.activity]
            lines.append(
                f"{row.activity.capitalize()}: {', '.join(spells[:4] + ['...'] * (len(spells) > 4))}"
            )
        name = row.measure.replace("_", " ") + f", {row.side}" * (row.side != "both")
        value = "withheld" if row.value is None else worded(row.value, row.low, row.high, row.unit)
        lines.append(f"  {name:<26}{value}" + (f" [{notes.index(row.note) + 1}]" if row.note else ""))
    intervals = ["Round brackets hold 90% intervals."] * any(r.low is not None and bool(r.unit) for r in rows)
    return [*lines, *intervals, *(f"[{number}] {note}" for number, note in enumerate(notes, 1))]


def run(arguments: Namespace) -> None:
    from jaxtrack.pipeline import measure_recording, trial_names, write_study

    sources, out = [Path(source) for source in arguments.sources], arguments.out
    options = {name: getattr(arguments, name) for name in ("activity", "overwrite", "scale", "up")}
    say = (lambda text: None) if arguments.quiet else print
    if len(sources) == 1:
        results = measure_recording(sources[0], out=out, **options)
        say("\n".join(_table(results)) or repr(results))
        folder = out or (sources[0] if sources[0].is_dir() else None)
        say(
            f"Wrote measures.csv, events.csv and cycles.csv in {folder}"
            if folder
            else "--out writes the tables."
        )
        return
    if out is None:
        raise InputError("with several sources, give --out: the folder for their one table, study.csv")
    trials = {}
    for name, source in zip(trial_names(sources), sources, strict=True):
        results = measure_recording(source, **options)
        trials[name] = results.measures
        say(f"Trial {name}\n{results!r}")
    say(f"Wrote {write_study(Path(out), trials, arguments.overwrite)}")
