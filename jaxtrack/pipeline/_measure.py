"""Measuring from files to files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtrack._errors import InputError
from jaxtrack._writing import creating, require_free
from jaxtrack.io import read_movement
from jaxtrack.io.runs import (
    DESCRIPTION,
    FEWEST_DRAWS,
    MEASURE_FILES,
    MEASURES,
    Run,
    csv_text,
    load,
    movement,
    write_results,
)
from jaxtrack.measure import Measure, Results, analyse
from jaxtrack.pipeline._output import locked
from jaxtrack.viz.report import REPORTS, write_report

STUDY = "study.csv"
_NO_DRAWS = "This run has no drawn paths, so no interval; track the clip again to get one."


def _of_run(run: Run, activity: str | None) -> Results:
    results = analyse(movement(run, draws=False), activity)
    if not results.measures:
        return results
    if run.samples.shape[1] >= FEWEST_DRAWS:
        return analyse(movement(run), activity)
    results.measures[:] = [
        row._replace(note=row.note or _NO_DRAWS * bool(row.unit)) for row in results.measures
    ]
    return results


def analysed(source: Run | Path, activity: str | None, reading: Mapping[str, Any]) -> Results:
    """A run, its folder or a marker file, measured in memory. `reading` is for `read_movement`."""
    if isinstance(source, Run) or source.is_dir():
        results = _of_run(source if isinstance(source, Run) else load(source), activity)
    elif not source.exists():
        raise InputError(f"{source}: no such folder or file")
    elif source.suffix.lower() in (".c3d", ".trc"):
        results = analyse(read_movement(source, **reading), activity)
    else:
        raise InputError(
            f"{source}: is not a run's folder, a C3D or a TRC file; a video needs `jaxtrack track` first"
        )
    if activity and not results.measures:
        name = source.folder if isinstance(source, Run) else source
        raise InputError(f"{name}: shows no {activity} in the frames where the person was seen")
    return results


def _store(run: Run, results: Results) -> None:
    write_results(run.folder, results)
    _, blurred, without_video = REPORTS
    for name in REPORTS:
        if len(run) and (run.folder / name).exists():
            write_report(run, overwrite=True, video=name != without_video, blur_face=name == blurred)


def measure_new_run(run: Run) -> None:
    """What `track` does, in a folder that it has locked: nothing, unless there is an activity to measure."""
    if not (run.folder / MEASURES).exists() and (results := _of_run(run, None)).measures:
        _store(run, results)


def measure_recording(
    source: Run | str | Path,
    *,
    activity: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scale: float | None = None,
    up: str | None = None,
) -> Results:
    """Measure a run or a marker file, and write the tables. This is `jaxtrack measure`.

    Args:
        source: a run, its folder, or a C3D or TRC file.
        activity: one of `measure.ACTIVITIES`, to look for that alone.
        out: the folder for measures.csv, events.csv and cycles.csv. By default a run's own, where they
            replace earlier ones and its reports are written again; for a marker file, nothing is written.
        overwrite: replace those files in another folder.
        scale: as in `io.read_motion`, for a marker file.
        up: likewise.
    """
    source = source if isinstance(source, Run) else Path(source)
    own = source.folder if isinstance(source, Run) else source if source.is_dir() else None
    folder = own if out is None else Path(out)
    if folder is None:
        return analysed(source, activity, {"scale": scale, "up": up})
    at_home = own is not None and own.resolve() == folder.resolve()
    if not at_home and (folder / DESCRIPTION).exists():
        raise InputError(f"{folder}: holds another run; choose another folder")
    try:
        with locked(folder):
            for name in () if at_home else MEASURE_FILES:
                require_free(folder / name, overwrite)
            run = load(folder) if at_home else None
            results = analysed(source if run is None else run, activity, {"scale": scale, "up": up})
            if run is None:
                write_results(folder, results)
            else:
                _store(run, results)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror or error})") from error
    return results


def write_study(folder: Path, trials: Mapping[str, Sequence[Measure]], overwrite: bool) -> Path:
    """Every trial's measures as one table. It replaces an earlier such table, but no other file."""
    path, fields = folder / STUDY, ("trial", *Measure._fields)
    text = csv_text(fields, ((name, *row) for name, rows in trials.items() for row in rows))
    ours = path.is_file() and path.read_bytes().startswith(csv_text(fields, ()).encode())
    with creating(path, overwrite or ours) as partial:
        partial.write_bytes(text.encode(errors="replace"))
    return path
