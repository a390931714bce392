"""The numbers that the page's script draws. None grows with the number of drawn paths."""

import base64
from typing import Any

import numpy as np

from jaxtrack.io.runs import Run
from jaxtrack.measure import CyclePoint
from jaxtrack.viz._figure import BAND, CHAINS
from jaxtrack.viz.report._angles import KINDS, Angle, followed
from jaxtrack.viz.report._words import absent
from jaxtrack.viz.usual import usual_band, usual_words

_MISSING = 2**16 - 1
_FAR = 1e4  # pixels; a point beside the camera's plane would use up all of a column's precision


def _bytes(values: np.ndarray, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def _packed(values: np.ndarray) -> dict[str, Any]:
    """A row for each frame, in 16 bits that span each column's own range."""
    values = values.reshape(len(values), -1).astype(float)
    known = np.isfinite(values)
    low = np.where(known.any(0), values.min(0, where=known, initial=np.inf), 0)
    step = (values - low).max(0, where=known, initial=1e-9) / (_MISSING - 1)
    counts = np.where(known, np.round((values - low) / step), _MISSING)
    return {"low": low.tolist(), "step": step.tolist(), "bytes": _bytes(counts, "<u2")}


def _cycles(points: list[CyclePoint]) -> list[dict[str, Any]]:
    plots: dict[tuple[str, str], dict[str, list[CyclePoint]]] = {}
    for point in sorted(points, key=lambda point: point.percent):
        plots.setdefault((point.activity, point.angle), {}).setdefault(point.side, []).append(point)
    return [
        {
            "activity": activity,
            "name": angle.replace("_", " ").capitalize(),
            "usual": [] if (usual := usual_band(activity, angle)) is None else usual.tolist(),
            "curves": [
                {"side": side, "points": [(p.percent, p.degrees, p.low, p.high) for p in curve]}
                for side, curve in curves.items()
            ],
        }
        for (activity, angle), curves in plots.items()
    ]


def content(run: Run, angles: list[Angle], video: dict[str, str]) -> dict[str, Any]:
    """As JSON values."""
    camera, measured = run.cameras[0], np.sum([angle.measured for angle in angles], axis=0)
    return {
        "firstFrame": int(run.frames[0]),
        "firstShown": int(np.argmax(measured == measured.max())),
        "times": _bytes(run.times, "<f8"),
        "states": _bytes(np.where(absent(run), 2, run.lost), "u1"),
        "columns": [
            {"kind": angle.kind, "name": KINDS[angle.kind][0], "side": angle.side} for angle in angles
        ],
        "angles": _packed(np.transpose([angle.degrees for angle in angles])),
        "margins": _packed(np.transpose([BAND * angle.sd for angle in angles])),
        "joints": _packed(run.joints),
        "headings": _packed(run.poses[:, run.body.dofs.index("heading")]),
        "followed": _bytes(followed(run), "u1"),
        "pixels": None if video else _packed(run.joints_2d[:, 0].clip(-_FAR, _FAR)),
        "imageSize": np.asarray(camera.size).tolist(),
        "viewDirection": np.asarray(camera.rotation)[2].tolist(),
        "chains": CHAINS,
        "events": [event._asdict() for event in run.events],
        "cycles": _cycles(run.cycles),
        "usualWords": usual_words(),
        "video": video,
    }
