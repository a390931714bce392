"""Many trials: one after another, so that the tracker compiles once, or shared out by an executor."""

import glob
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from pathlib import Path
from typing import Any

from jaxtrack._errors import InputError
from jaxtrack.io.keypoints import is_keypoint_source
from jaxtrack.io.runs import MEASURES, Run, load, read_results
from jaxtrack.io.video import natural_order
from jaxtrack.pipeline._arguments import is_path, listed
from jaxtrack.pipeline._measure import STUDY, write_study
from jaxtrack.pipeline._track import track

_SOURCES = ("videos", "keypoints", "cameras", "start", "corrections")
_SINGLE = _SOURCES[2:]  # those that take one file
_MARKS = ("{trial}", "{stem}", "{name}")


def trial_names(trials: list[Path]) -> list[str]:
    """A folder name for each trial: its own, with as many of its parents' as tell them all apart."""
    paths = [Path(os.path.abspath(trial)) for trial in trials]
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{twice[0]}: is listed twice among the trials")
    for parts in ([_stem(path).parts[1:] for path in paths], [path.parts[1:] for path in paths]):
        for depth in range(1, max(map(len, parts)) + 1):
            names = ["-".join(words[-depth:]) for words in parts]
            if len({name.casefold() for name in names}) == len(names):
                return names
    raise InputError("the trials' names differ only in case, so their folders would clash; rename them")


def _stem(trial: Path) -> Path:
    return trial if trial.is_dir() or not trial.name else trial.with_suffix("")


def _is_pattern(source: Any) -> bool:
    return is_path(source) and any(mark in str(source) for mark in _MARKS)


def _expanded(source: Any, trial: Path) -> list[Any]:
    """The files that a pattern names for this trial; anything else is shared by all trials."""
    if not _is_pattern(source):
        return [source]
    plain = pattern = str(source)
    for mark, value in zip(_MARKS, (trial, _stem(trial), _stem(trial).name), strict=True):
        plain, pattern = plain.replace(mark, str(value)), pattern.replace(mark, glob.escape(str(value)))
    if os.path.exists(plain):
        return [plain]
    if not (found := glob.glob(pattern)):
        raise InputError(f"{plain}: no such file")
    return natural_order([Path(name) for name in found])


def _sources(trial: Path, options: dict[str, Any]) -> dict[str, Any]:
    sources: dict[str, Any] = {}
    for name in _SOURCES:
        if any(map(_is_pattern, given := listed(options.get(name)))):
            try:
                found = [path for source in given for path in _expanded(source, trial)]
            except InputError:
                if name != "corrections":
                    raise
                if not options.get("quiet"):
                    print(
                        f"Note: {given[0]} names no file for this trial, so it is not corrected.", flush=True
                    )
                sources[name] = None
                continue
            if name in _SINGLE and len(found) > 1:
                raise InputError(
                    f"{given[0]}: matches {len(found)} files for {trial}, and --{name} takes one"
                )
            sources[name] = found[0] if name in _SINGLE else found
    if not listed(options.get("videos")):
        if not is_keypoint_source(trial):
            alone = "keypoints" in sources and trial.is_dir()  # the folder only holds the trial's files
            return sources if alone else sources | {"videos": trial}
        sources.setdefault("keypoints", trial)
    return sources


def _announce(name: str, options: dict[str, Any], notes: Sequence[str] = ()) -> None:
    if not options.get("quiet"):
        print(f"Trial {name}", *(f"Note: {note}" for note in notes), sep="\n", flush=True)


def _in_turn(trials: dict[str, Path], out: Path, options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, trial in trials.items():
        _announce(name, options)
        try:
            yield name, track(**options | _sources(trial, options), out=out / name)
        except InputError as error:
            yield name, error


def _absolute(source: Any) -> Any:
    """A worker may have another working directory."""
    if isinstance(source, list | tuple):
        return [_absolute(item) for item in source]
    return os.path.abspath(source) if is_path(source) else source


def _track_remotely(arguments: dict[str, Any]) -> list[str] | None:
    """Track, and name the subfolders of everyone's runs, if it has any. The results travel as files."""
    result = track(**arguments)
    return [run.folder.name for run in result] if isinstance(result, list) else None


def _submitted(executor: Executor, trial: Path, folder: Path, options: dict[str, Any]) -> Future:
    try:
        arguments = options | _sources(trial, options) | {"out": folder, "quiet": True}
        arguments |= {name: _absolute(arguments.get(name)) for name in (*_SOURCES, "lifter", "out")}
        return executor.submit(partial(_track_remotely, arguments))
    except (InputError, BrokenExecutor) as error:
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _shared_out(
    executor: Executor, trials: dict[str, Path], out: Path, options: dict[str, Any]
) -> Iterator[tuple[str, Any]]:
    futures = {name: _submitted(executor, trial, out / name, options) for name, trial in trials.items()}
    try:
        for name, future in futures.items():
            outcome: Any
            try:
                people = future.result()
                outcome = load(out / name) if people is None else [load(out / name / own) for own in people]
            except InputError as error:
                outcome = error
            except BrokenExecutor:
                outcome = InputError("a worker died, perhaps for lack of memory; --resume with fewer --jobs")
            _announce(name, options, [note for run in listed(outcome) for note in getattr(run, "notes", ())])
            yield name, outcome
    finally:
        for future in futures.values():
            future.cancel()


def each_trial(
    trials: Sequence[str | Path], out: str | Path, options: dict[str, Any], executor: Executor | None = None
) -> Iterator[tuple[str, Run | InputError]]:
    """Each trial's name and outcome, in order, as soon as it is known."""
    paths = [Path(trial) for trial in listed(trials)]
    if not paths:
        raise InputError("there are no trials to track")
    for name in ("videos", "keypoints", "corrections"):
        if not all(map(_is_pattern, listed(options.get(name)))):
            raise InputError(
                f"with --trials, the {name} must be named after each trial, such as '{{trial}}/*.mp4' or "
                "'{stem}.csv'"
            )
    given = dict(zip(trial_names(paths), paths, strict=True)), Path(out), options
    yield from _in_turn(*given) if executor is None else _shared_out(executor, *given)
    _tabulate(Path(out), options)


def _tabulate(folder: Path, options: dict[str, Any]) -> None:
    """One table of every measured trial in the folder, those of earlier calls too."""
    measured = [
        path.parent for pattern in ("*", "*/person_*") for path in folder.glob(f"{pattern}/{MEASURES}")
    ]
    if measured or (folder / STUDY).exists():
        trials = {p.relative_to(folder).as_posix(): read_results(p).measures for p in natural_order(measured)}
        path = write_study(folder, trials, bool(options.get("overwrite")))
        if not options.get("quiet"):
            print(f"Wrote {path}", flush=True)


def track_trials(
    trials: Sequence[str | Path], *, out: str | Path, executor: Executor | None = None, **options: Any
) -> dict[str, Run | InputError]:
    """Track each trial into a subfolder of `out`. This is `jaxtrack track --trials`.

    Returns each subfolder's name with its run, or with the error that stopped that trial alone. The trials'
    measures are gathered in `study.csv`.

    Args:
        trials: a video, a keypoint file or a folder for each.
        out: the folder that holds the trials' folders.
        executor: tracks the trials at once: a process pool, Dask's `client.get_executor()` or any other. Its
            workers must see the same files. By default the trials take turns in this process.
        **options: passed to `track`. In `videos`, `keypoints`, `cameras`, `start` and `corrections`,
            `{trial}` stands for the trial's path, `{stem}` for that path without its suffix and `{name}` for
            the last part of that; `*` then matches as in a shell. Without `videos`, the trial itself is the
            source. A trial need have no corrections.
    """
    return dict(each_trial(trials, out, options, executor))
