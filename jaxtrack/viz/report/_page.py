"""Filling the page with a run's numbers and words.

Everything that a user wrote travels as JSON, and the page's script only ever sets it as text. The page's
policy lets that one script run, and lets nothing reach a network.
"""

import base64
import hashlib
import json
import os
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._writing import creating
from jaxtrack.io.runs import Run
from jaxtrack.viz._figure import CHAINS, LEFT, LOST, RIGHT

REPORT = "report.html"
_LARGEST_EMBEDDED_VIDEO = 64 * 2**20  # bytes; a larger one is played from beside the page


def _packed(values: np.ndarray, kind: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def _degrees(run: Run) -> np.ndarray:
    """(frames, angles), without jumps of a whole turn."""
    angles = run.poses[:, 3:].astype(float)
    winding = np.ix_(np.isfinite(angles).all(axis=1), np.isinf(run.body.skeleton.limits[0, 3:]))
    angles[winding] = np.unwrap(angles[winding], axis=0)
    return np.degrees(angles)


def _guessed(run: Run) -> np.ndarray:
    """(frames, angles): where an angle is not a measurement, since no joint that it moves was followed."""
    unknown = run.lost[:, None] | run.unseen | run.lost_joints
    skeleton, columns = run.body.skeleton, []
    for segment in skeleton.segments:
        below = {segment.name}
        for other in skeleton.segments:
            below |= {other.name} if other.parent in below else set()
        moved = [p.segment in below and bool(p.offset or p.segment != segment.name) for p in skeleton.points]
        columns += [unknown[:, moved].all(axis=1)] * len(segment.dofs)
    return np.column_stack(columns) | ~np.isfinite(run.poses[:, 3:])


def _ranges(run: Run) -> list[dict[str, Any]]:
    """Each angle's extremes over the frames in which it was measured, and its typical deviation."""
    rows = []
    columns = zip(
        run.body.dofs[3:], _degrees(run).T, np.degrees(run.poses_sd[:, 3:]).T, _guessed(run).T, strict=True
    )
    for name, values, spread, guessed in columns:
        row: dict[str, Any] = {
            "name": name,
            "frames": int((~guessed).sum()),
            "held": not spread[~guessed].any(),
        }
        if row["frames"]:
            row |= {"least": values[~guessed].min(), "most": values[~guessed].max()}
            row["sd"] = float(np.nan_to_num(np.median(spread[~guessed])))
        rows.append(row)
    return rows


def _facts(run: Run) -> list[tuple[str, str]]:
    cameras = [
        "{} ({:.0f}×{:.0f}, focal length {:.0f} px)".format(
            camera.name, *np.asarray(camera.size), np.asarray(camera.focal)[0]
        )
        for camera in run.cameras
    ]
    return [
        *(
            (kind.capitalize(), ", ".join(Path(p).name for p in paths))
            for kind, paths in run.inputs.items()
            if paths
        ),
        ("Views", ", ".join(cameras)),
        ("Frame rate", f"{run.frame_rate:.4g} a second"),
        ("Stature, by the limbs", f"{float(run.body.stature):.2f} m"),
        (
            "Settings",
            ", ".join(f"{name}={value}" for name, value in {**run.settings, "seed": run.seed}.items()),
        ),
    ]


def _video(run: Run, page: Path) -> dict[str, str]:
    if run.overlay is None:
        return {}
    if run.overlay.stat().st_size > _LARGEST_EMBEDDED_VIDEO:
        return {"link": "./" + quote(Path(os.path.relpath(run.overlay, page.parent)).as_posix())}
    return {"bytes": base64.b64encode(run.overlay.read_bytes()).decode()}


def _content(run: Run, page: Path) -> dict[str, Any]:
    camera = run.cameras[0]
    return {
        "title": run.folder.resolve().name,
        "summary": run.summary().split("\n"),
        "notes": run.notes,
        "facts": _facts(run),
        "ranges": _ranges(run),
        "firstFrame": int(run.frames[0]),
        "times": _packed(run.times, "<f8"),
        "lost": _packed(run.lost, "u1"),
        "guessed": _packed(_guessed(run), "u1"),
        "angles": _packed(_degrees(run)),
        "anglesSd": _packed(np.degrees(run.poses_sd[:, 3:])),
        "jointCount": len(run.joint_names),
        "joints": _packed(run.joints),
        "jointsSd": _packed(run.joints_sd),
        "pixels": "" if run.overlay else _packed(run.joints_2d[:, 0]),
        "imageSize": np.asarray(camera.size).tolist(),
        "viewDirection": np.asarray(camera.rotation)[2].tolist(),
        "chains": CHAINS,
        "colours": {"left": LEFT, "right": RIGHT, "lost": LOST},
        "video": _video(run, page),
    }


def write_report(run: Run, path: Path | None = None, *, overwrite: bool = False) -> Path:
    """Write the page, by default in the run's folder."""
    path = path or run.folder / REPORT
    if not len(run):
        raise InputError(f"{run.folder}: has no frame to report")
    page, style, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.html", "page.css", "page.js")
    )
    content = json.dumps(_content(run, path), allow_nan=False).replace("<", "\\u003c")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    with creating(path, overwrite) as partial:
        partial.write_bytes(
            Template(page).substitute(style=style, script=script, digest=digest, content=content).encode()
        )
    return path
