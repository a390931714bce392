"""What the page says of a run, for a reader who did not make it: times in seconds, and no paths or flags."""

import re
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.runs import Run, read_description
from jaxtrack.viz._figure import BAND
from jaxtrack.viz.report._angles import followed

_MOST_SPANS = 6
_MOSTLY = 0.8  # the share of the person's frames in which a joint is unseen, above which that is said
_SIDE_ON = 0.5  # the mean sine of the angle from the way the person faces to the camera; 30°
_LIMB_ENDS = {"arm": "wrist", "leg": "ankle"}
_WARNINGS = ("DO NOT TRUST", "The sampler mixed poorly")  # how they begin in a run's summary
_OPPOSITE = {"up": "down", "down": "up"}

# Notes are stored with a run, by this release or an earlier one, so they are reworded and not rewritten.
_REWORDINGS: tuple[tuple[str, Any], ...] = (
    (r"(?<!\S)\S*[/\\](?=[^\s/\\<>]+\.\w{2,5}\b)", ""),
    (r" \(--[\w-]+(, --[\w-]+)*\)", ""),
    (r"(-?[\d.]+) ± [\d.]+", r"about \1"),
    (r"-(\d+°) (up|down)", lambda found: f"{found[1]} {_OPPOSITE[found[2]]}"),
    (r"rolled by (about )?-?", r"tilted sideways by \1"),
    (r"^From the person, the camera", "The camera's position was estimated from the person. It"),
    (r"Its longer side spans", "Its field of view is"),
    (r"^No cameras were given", "The camera was not calibrated"),
    (r"^The first good keypoints are in frame (\d+);.*", r"The person is first seen clearly in frame \1."),
    (
        r"^No height was given, so it is taken to be ([\d.]+ m)\.",
        r"The person's height was not given, and is guessed to be \1. Lengths and speeds are off by as much "
        "as that guess is; angles and times hardly depend on it.",
    ),
)


def _name(path: str) -> str:
    return PureWindowsPath(path).name  # which parts a path at either slash


def plain(note: str, run: Run) -> str:
    """A stored note, reworded. Inputs lose their folders, however much of the path was typed."""
    for path in (path for paths in run.inputs.values() for path in paths):
        for start in [0, *(slash.end() for slash in re.finditer(r"[/\\](?=.*[/\\])", path))]:
            typed = rf"(\.\.?[/\\])*{re.escape(path[start:])}"
            note = re.sub(typed, _name(path), note) if path else note
    for pattern, replacement in _REWORDINGS:
        note = re.sub(pattern, replacement, note)
    return note


def listed(items: list[str]) -> str:
    """As in a sentence."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def absent(run: Run) -> np.ndarray:
    """In which frames the person was not in view."""
    return run.diagnostics.get("absent", np.zeros(len(run))) > 0


def _when(run: Run, marked: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    spans = [
        f"from {first:.2f} to {last:.2f} s" if last > first else f"at {first:.2f} s"
        for first, last in run.times[edges - np.arange(2)]
    ]
    if len(spans) > _MOST_SPANS:
        spans[_MOST_SPANS - 1 :] = [f"{len(spans) - _MOST_SPANS + 1} more times"]
    return listed(spans)


def _height(run: Run) -> str:
    with suppress(InputError):  # the folder may be gone, and the run still in memory
        height = read_description(run.folder)["request"].get("height")
        return f"{height:.2f} m, as given" if isinstance(height, int | float) else "not given, so estimated"
    return "not known"


def facts(run: Run) -> list[tuple[str, str]]:
    """What heads the page."""
    source = "videos" if run.inputs.get("videos") else "keypoints"
    names = [_name(path) for path in run.inputs.get(source, [])]
    seconds = run.times[-1] - run.times[0] + 1 / run.frame_rate
    return [
        *([("Video" if source == "videos" else "Joints read from", listed(names))] if names else []),
        ("Length", f"{seconds:.1f} s, at {round(run.frame_rate, 2):g} frames a second"),
        ("Cameras", str(len(run.cameras))),
        ("Person's height", _height(run)),
    ]


def warnings(run: Run) -> list[str]:
    """What must be read before any figure."""
    lines = [line for line in run.summary().split("\n") if line.startswith(_WARNINGS)]
    return lines + ["Tracking stopped early, so this is only a part of the recording."] * (not run.complete)


def _accuracy(run: Run) -> str:
    if "posture_sd" not in run.diagnostics:
        spread = 100 * BAND * np.median(np.linalg.norm(run.joints_sd[~run.lost], axis=-1))
        return f"A typical joint is placed to within {spread:.0f} cm (90% interval)."
    pose, distance = (
        100 * BAND * np.median(run.diagnostics[name][~run.lost]) for name in ("posture_sd", "distance_sd")
    )
    drift = ""
    if "camera_sd" in run.diagnostics:
        metres = BAND * run.diagnostics["camera_sd"][-1]
        drift = f" The camera was carried, and by the end its place is known to within {metres:.1f} m."
    return (
        f"A typical joint is placed to within {pose:.0f} cm, measured from the hips, and the distance from "
        f"the camera to within {distance:.0f} cm (90% intervals).{drift}"
    )


def sightings(run: Run) -> list[str]:
    """How well the person was seen, and when not at all."""
    lines, away = [], absent(run)
    if away.any():
        lines.append(f"The person was not in view {_when(run, away)}.")
    if (lost := run.lost & ~away).any():
        lines.append(f"Tracking was lost {_when(run, lost)}.")
    if run.lost.all():
        return lines
    for side in ("left", "right"):
        for limb, end in _LIMB_ENDS.items():
            if (lost := run.lost_joints[:, run.joint_names.index(f"{side}_{end}")] & ~run.lost).any():
                lines.append(f"The {side} {limb} was lost {_when(run, lost)}.")
    shares = zip(run.joint_names, (~followed(run))[~run.lost].mean(0), strict=True)
    if hidden := [name.replace("_", " ") for name, share in shares if share > _MOSTLY]:
        lines.append(f"Hardly ever seen, and so only guessed: {listed(hidden)}.")
    return [*lines, _accuracy(run)]


def far_side(run: Run) -> str:
    """A caution, if one camera saw the person mostly from one side."""
    if len(run.cameras) > 1 or run.lost.all():
        return ""
    poses = run.poses[~run.lost]
    x, y, _ = (np.asarray(run.cameras[0].position) + run.camera_travel[~run.lost] - poses[:, :3]).T
    leftward = np.mean(np.sin(np.arctan2(y, x) - poses[:, run.body.dofs.index("heading")]))
    if not abs(leftward) > _SIDE_ON:
        return ""
    near, far = ("left", "right") if leftward > 0 else ("right", "left")
    return (
        f"The camera was on the person's {near}. The {far} limbs were partly hidden and may read as bending "
        "less than they did, so film from the other side too before taking a difference for an asymmetry."
    )


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ", ".join(map(str, value)) if isinstance(value, tuple | list) else str(value)


def details(run: Run) -> list[tuple[str, str]]:
    """What someone would need to make the run again."""
    cameras = [
        "{}: {:.0f}×{:.0f} pixels, focal length {:.0f} pixels".format(
            camera.name, *np.asarray(camera.size), np.asarray(camera.focal)[0]
        )
        for camera in run.cameras
    ]
    files = [_name(path) for paths in run.inputs.values() for path in paths]
    settings = {**run.settings, "seed": run.seed}
    return [
        ("Files", listed(files) or "none"),
        ("Views", "; ".join(cameras)),
        ("Frames", f"{run.frames[0]} to {run.frames[-1]}"),
        ("Height, by the fitted limbs", f"{float(run.body.stature):.2f} m"),
        *((name.replace("_", " ").capitalize(), _setting(value)) for name, value in settings.items()),
    ]
