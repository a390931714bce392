"""Comparing recordings, from files to files."""

from collections.abc import Sequence
from pathlib import Path

from jaxtrack._errors import InputError
from jaxtrack._writing import creating, require_free
from jaxtrack.io.runs import MEASURES, Run, csv_text, read_results
from jaxtrack.measure import Difference, Results, compare
from jaxtrack.pipeline._measure import analysed
from jaxtrack.pipeline._trials import trial_names

DIFFERENCES, CURVES = "differences.csv", "cycles.png"


def _results(source: Path) -> Results:
    results = read_results(source) if (source / MEASURES).exists() else analysed(source, None, {})
    if not results.measures:
        raise InputError(f"{source}: shows no walk, run, jump or repetitions to compare")
    return results


def compare_recordings(
    sources: Sequence[Run | str | Path], *, out: str | Path | None = None, overwrite: bool = False
) -> dict[str, list[Difference]]:
    """How each later recording differs from the first, by its name. This is `jaxtrack compare`.

    Args:
        sources: two or more runs, folders with a measures.csv, or C3D or TRC files.
        out: a folder for differences.csv and, if there is a gait cycle, the overlaid curves in cycles.png.
        overwrite: replace those files.
    """
    paths = [source.folder if isinstance(source, Run) else Path(source) for source in sources]
    if len(paths) < 2:
        raise InputError("give at least two recordings to compare")
    for name in (DIFFERENCES, CURVES) if out is not None else ():
        require_free(Path(out or ".") / name, overwrite)
    found = dict(zip(trial_names(paths), map(_results, paths), strict=True))
    first, *later = found
    changes = {name: compare(found[first].measures, found[name].measures) for name in later}
    for path, own in zip(paths[1:], changes.values(), strict=True):
        if not own:
            raise InputError(f"{path}: shares no measure with {paths[0]}; they show different activities")
    if out is not None:
        _write(Path(out), found, changes)
    return changes


def _write(folder: Path, found: dict[str, Results], changes: dict[str, list[Difference]]) -> None:
    from jaxtrack.viz.cycles import cycles_figure  # Matplotlib is slow to import

    rows = ((next(iter(found)), name, *row) for name, own in changes.items() for row in own)
    with creating(folder / DIFFERENCES, True) as partial:
        partial.write_bytes(csv_text(("first", "second", *Difference._fields), rows).encode(errors="replace"))
        (folder / CURVES).unlink(missing_ok=True)
    if figure := cycles_figure({name: results.cycles for name, results in found.items()}):
        with creating(folder / CURVES, True) as partial:
            figure.savefig(partial, dpi=130)
