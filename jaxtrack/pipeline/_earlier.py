"""The run that a folder already holds, and whether a request may go on with it."""

import json
from pathlib import Path
from typing import Any

import jaxtrack
from jaxtrack._errors import InputError
from jaxtrack.io.runs import load, read_description
from jaxtrack.pipeline._output import own_files
from jaxtrack.tracker import PRESETS

_SHARED = ["brightness", "template"]
_PLAIN = {"smooth": False, "hypotheses": 1, "refine": False, "model_error": False}
# The fields of the presets that were otherwise in versions 0.1.0 and 0.2.0.
_RELEASED_PRESETS: list[tuple[str, dict[str, Any]]] = [
    (
        "default",
        {"cues": ["foreground", *_SHARED, "edges", "keypoints", "floor", "collisions", "limits", "posture"]},
    ),
    (
        "fast",
        {
            "cues": ["coarse-foreground", *_SHARED, "keypoints", "floor", "limits", "posture"],
            "effort": 0.5,
            "rate": 20.0,
        },
    ),
    (
        "poon2002",
        _PLAIN
        | {
            "cues": ["poon-edges"],
            "motion": "second-order",
            "filter": "poon-hmc",
            "tracked": "full-body",
            "effort": 1.0,
            "rate": 30.0,
        },
    ),
    (
        "poon2002",
        _PLAIN | {"cues": ["wide-contours", "limits"], "motion": "calm-second-order", "effort": 6.0},
    ),
    ("sidenbladh2000", {"cues": ["grey-brightness"], "motion": "gait", "effort": 5.0}),
]


def earlier_run(
    folder: Path, paths: dict[str, list[str]], resume: bool, overwrite: bool
) -> dict[str, Any] | None:
    """The description of the run to resume, if there is one."""
    existing = own_files(folder)
    if existing and not (resume or overwrite):
        raise InputError(
            f"{folder}: already holds a run ({existing[0].name}); choose another folder, finish it with "
            "--resume, or replace it with --overwrite"
        )
    for path in existing:
        if any(str(path.resolve()) in names for names in paths.values()):
            raise InputError(f"{path}: is an input, and the new run would replace it; choose another folder")
    if not (existing and resume):
        return None
    load(folder)  # refuses a damaged one
    return read_description(folder)


def _changed_in_a_preset(before: dict[str, Any], now: dict[str, Any]) -> set[str]:
    """The settings that differ only because the same preset has changed since an earlier release."""
    for name, then in _RELEASED_PRESETS:
        present = json.loads(json.dumps({field: getattr(PRESETS[name], field) for field in then}))
        moved = {
            field for field in then if before.get(field) == then[field] and now.get(field) == present[field]
        }
        if "cues" in moved:  # A run does not record its preset's name, but the cues tell which it was.
            return moved
    return set()


def require_same(folder: Path, earlier: dict[str, Any], request: dict[str, Any]) -> None:
    """Refuse to go on with a run that had other inputs or options."""

    def flat(entries: dict[str, Any]) -> dict[str, Any]:
        return entries | entries["settings"] | entries["checksums"] | {"settings": None, "checksums": None}

    before, now = flat(earlier["request"]), flat(json.loads(json.dumps(request)))
    before.setdefault("solver", PRESETS["default"].solver)  # before version 0.3.0 there was no choice
    names = before.keys() | now.keys()
    if earlier["jaxtrack_version"] != jaxtrack.__version__:
        names -= _changed_in_a_preset(before, now)
    changed = sorted(name for name in names if before.get(name) != now.get(name))
    if changed:
        raise InputError(
            f"{folder}: the run there differs in its {', '.join(changed)}; --resume needs the same "
            "inputs and options, and --overwrite starts again"
        )
