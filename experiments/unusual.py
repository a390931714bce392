"""Whether unusual movement reads as it is: changed walks, tremors, and people who do not stand on their feet.

    python -m experiments.unusual --data DATA

The walks are by subjects that no shipped model was fitted to. The camera and the height are given.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments._corpus import CACHE, HELD_OUT, load_corpus
from experiments._report import Options, command, publish, table
from experiments._supports import SUPPORTED, supported
from experiments._unusual import CAMERA, DETECTORS, FRAMES, KINDS, RATE, VIEWS, Walk, detections, walks
from jaxtrack.body import JOINTS, Body
from jaxtrack.tracker import fit_clip

_HIP, _INNER = JOINTS.index("left_hip"), slice(5, -5)
_HERTZ, _TREMOR = (2, 5, 8, 11), np.radians(10)


def read(walk: Walk) -> tuple[float, float, float]:
    """In degrees: the true summary of the changed angle, the one that is read, and that angle's stated sd."""
    times = np.arange(FRAMES) / RATE
    found = fit_clip(walk.keypoints, times, CAMERA, height=walk.height).resampled(times).frames
    true, got, sd = (np.degrees(rows[_INNER, walk.dof]) for rows in (walk.poses, found.pose, found.pose_sd))
    return KINDS[walk.kind].summary(true), KINDS[walk.kind].summary(got), float(np.median(sd))


def tremor(hertz: float, detector: str, filmed: float, fitted: float) -> float:
    """The share that is read of an elbow's tremor of 10°, side on, at these frame rates."""
    body, times = Body.human(1.72), np.arange(round(3 * filmed)) / filmed
    elbow = body.dofs.index("left_elbow_flexion")
    poses = np.tile(
        body.pose(root_y=3.5, root_z=0.93, heading=np.pi, left_elbow_flexion=1.4), (len(times), 1)
    )
    poses[:, elbow] += _TREMOR * np.sin(2 * np.pi * hertz * times)
    joints = np.asarray(jax.vmap(body.joints)(poses))
    keypoints = detections(joints, detector, np.random.default_rng(0), filmed)
    found = (
        fit_clip(keypoints, times, CAMERA, height=1.72, rate=fitted).resampled(times).frames.pose[:, elbow]
    )
    return float(2 * abs(np.mean((found - found.mean()) * np.exp(2j * np.pi * hertz * times))) / _TREMOR)


def held(name: str, placed: bool) -> tuple[float, float, float]:
    """In metres: the error of the hips' height, its stated sd, and the height of the lowest joint."""
    joints = supported(name)
    keypoints, times = detections(joints, "precise", np.random.default_rng(0)), np.arange(len(joints)) / 30
    found = fit_clip(keypoints, times, CAMERA, height=1.72, placed=placed).frames
    error = np.mean(found.joints[:, _HIP, 2] - joints[:, _HIP, 2])
    return float(error), float(found.joints_sd[:, _HIP, 2].mean()), float(found.joints[..., 2].min())


def _scores(rows: Iterable[tuple[Walk, tuple]]) -> list[float]:
    true, got, sd = np.array([figures for _, figures in rows]).T
    return [
        len(sd),
        np.abs(got - true).mean(),
        np.abs(got - true).max(),
        np.mean(abs(got - true) < 1.645 * sd),
    ]


def _picture(rows: list[tuple[Walk, tuple]]) -> Figure:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for axes, detector in zip(figure.subplots(1, 2, sharex=True, sharey=True), DETECTORS, strict=True):
        for shift, view in enumerate(VIEWS):
            own = [
                (walk.kind, *found) for walk, found in rows if (walk.detector, walk.view) == (detector, view)
            ]
            kinds, true, got, sd = map(np.array, zip(*own, strict=True))
            places = np.array([list(KINDS).index(kind) for kind in kinds]) + 0.2 * (shift - 1)
            axes.errorbar(got - true, places, xerr=1.645 * sd, fmt="o", markersize=3, label=view)
        axes.axvline(0, color="0.6", linewidth=1)
        axes.set(title=f"{detector} keypoints", xlabel="error and 90% interval, °")
        axes.set_yticks(range(len(KINDS)), list(KINDS))
    axes.legend()
    return figure


def main(options: Options, seed: int = 0, cache: Path = CACHE) -> None:
    """Run the three sweeps.

    Args:
        options: the data folder and where to write.
        seed: for the walks, their sides and sizes, and the detectors.
        cache: where the retargeted corpus is kept.
    """
    rows = [(walk, read(walk)) for walk in walks(load_corpus(options.data, cache, HELD_OUT), seed)]
    sweep = {
        f"{detector}, {name}": _scores(
            row
            for row in rows
            if row[0].detector == detector and (row[0].view == KINDS[row[0].kind].view) == flat
        )
        for detector in DETECTORS
        for name, flat in (("in the image's plane", True), ("other views", False))
    }
    rates = ((30, 30), (120, 30), (120, 120))
    shares = {
        f"{detector}, filmed at {filmed}, fitted at {fitted}": [
            tremor(f, detector, filmed, fitted) for f in _HERTZ
        ]
        for detector in DETECTORS
        for filmed, fitted in rates[:: 1 if detector == "precise" else 3]
    }
    supports = {name: [*held(name, True)[:2], *held(name, False)] for name in SUPPORTED}
    figures: dict[str, Any] = {"sweep": sweep, "tremor": shares, "supports": supports}
    headers = (
        ["Keypoints and view", "Walks", "Mean error, °", "Worst, °", "Covered"],
        ["Share of a tremor that is read", *(f"{hertz} Hz" for hertz in _HERTZ)],
        ["Support", "Hips' error, m", "sd", "Uncalibrated", "sd", "Lowest joint"],
    )
    each = zip(headers, figures.values(), strict=True)
    tables = [table(header, [[name, *row] for name, row in own.items()]) for header, own in each]
    publish(options, "unusual", _picture(rows), tables, figures)


if __name__ == "__main__":
    command(main)
