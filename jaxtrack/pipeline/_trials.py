"""Many trials in one process, so that the tracker compiles once."""

import glob
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxtrack._errors import InputError
from jaxtrack.io.keypoints import is_keypoint_source
from jaxtrack.io.runs import MEASURES, Run, read_results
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


def each_trial(
    trials: Sequence[str | Path], out: str | Path, options: dict[str, Any]
) -> Iterator[tuple[str, Run | InputError]]:
    """Each trial's name and outcome, as soon as it is known."""
    paths = [Path(trial) for trial in listed(trials)]
    if not paths:
        raise InputError("there are no trials to track")
    for name in ("videos", "keypoints", "corrections"):
        if not all(map(_is_pattern, listed(options.get(name)))):
            raise InputError(
                f"with --trials, the {name} must be named after each trial, such as '{{trial}}/*.mp4' or "
                "'{stem}.csv'"
            )
    for trial, name in zip(paths, trial_names(paths), strict=True):
        if not options.get("quiet"):
            print(f"Trial {name}", flush=True)
        try:
            yield name, track(**options | _sources(trial, options), out=Path(out) / name)
        except InputError as error:
            yield name, error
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
    trials: Sequence[str | Path], *, out: str | Path, **options: Any
) -> dict[str, Run | InputError]:
    """Track each trial into a subfolder of `out`. This is `jaxtrack track --trials`.

    Returns each subfolder's name with its run, or with the error that stopped that trial alone. The trials'
    measures are gathered in `study.csv`.

    Args:
        trials: a video, a keypoint file or a folder for each.
        out: the folder that holds the trials' folders.
        **options: passed to `track`. In `videos`, `keypoints`, `cameras`, `start` and `corrections`,
            `{trial}` stands for the trial's path, `{stem}` for that path without its suffix and `{name}` for
            the last part of that; `*` then matches as in a shell. Without `videos`, the trial itself is the
            source. A trial need have no corrections.
    """
    return dict(each_trial(trials, out, options))
