"""Plots of a tracked run."""

from collections.abc import Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxtrack._errors import InputError
from jaxtrack.io.runs import Run
from jaxtrack.io.video import open_video
from jaxtrack.viz._figure import BAND, CHAINS, LOST, side_colour
from jaxtrack.viz.overlay import Painter, paint_row

_DARK = "0.25"


def _row(run: Run, frame: int | None) -> int:
    if frame is None and len(run):
        return len(run) - 1
    return run.row(frame or 0)


def plot_overlay(
    run: Run, frame: int | None = None, *, camera: int = 0, video: Any = None, ax: Axes | None = None
) -> Axes:
    """One frame with the mean's outline and posterior samples, as in `overlay.mp4`.

    Args:
        run: a result.
        frame: its number in the first video; by default the last.
        camera: the view, from 0.
        video: that view's source, if it was an array or has moved.
        ax: axes to draw in.
    """
    row, videos = _row(run, frame), run.inputs["videos"]
    if not 0 <= camera < len(run.cameras):
        raise InputError(f"{run.folder}: has cameras 0 to {len(run.cameras) - 1}, and no camera {camera}")
    if video is None and len(videos) == len(run.cameras):
        video = videos[camera]
    image = None if video is None else open_video(video)[int(run.camera_frames[row, camera])]
    ax = ax or plt.figure(layout="constrained").add_subplot()
    ax.imshow(paint_row(Painter(run.body, run.cameras[camera]), image, run, row, camera))
    ax.set_axis_off()
    return ax


def plot_skeleton(run: Run, frame: int | None = None, *, ax: Any = None) -> Any:
    """The skeleton in 3D among its posterior samples, by default in the last frame. `ax` must be 3D."""
    row = _row(run, frame)
    joints, samples = run.joints[row], np.asarray(jax.jit(jax.vmap(run.body.joints))(run.samples[row, :8]))
    ax = ax or plt.figure().add_subplot(projection="3d")
    for name, chain in CHAINS:
        colour = LOST if run.lost[row] else side_colour(name, _DARK)
        for sample in samples:
            ax.plot(*sample[chain].T, color=colour, alpha=0.2, lw=0.8)
        ax.plot(*joints[chain].T, "o-", color=colour, lw=2, ms=3)
    x, y, z = np.nan_to_num(joints.min(0) + joints.max(0)) / 2
    ax.set(xlim=(x - 1, x + 1), ylim=(y - 1, y + 1), zlim=(z - 1, z + 1), box_aspect=(1, 1, 1))
    ax.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)", title=f"frame {run.frames[row]}")
    ax.locator_params(nbins=4)
    return ax


def shade_lost(ax: Axes, x: np.ndarray, lost: np.ndarray) -> None:
    """Tint the stretches in which the track was lost."""
    half = np.median(np.diff(x)) / 2 if len(x) > 1 else 0.5
    spans = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
    for number, (start, stop) in enumerate(spans):
        ax.axvspan(
            x[start] - half, x[stop - 1] + half, color=LOST, alpha=0.15, lw=0, label="_" * number + "lost"
        )


def plot_angles(
    run: Run,
    names: str | Sequence[str] = ("left_knee_flexion", "right_knee_flexion"),
    *,
    ax: Axes | None = None,
) -> Axes:
    """Joint angles over time with 90% bands. `run.body.dofs[3:]` lists the names."""
    names, angles = [names] if isinstance(names, str) else list(names), run.body.dofs[3:]
    if unknown := [name for name in names if name not in angles]:
        raise InputError(f"no angle is called {unknown[0]!r}; choose from {', '.join(angles)}")
    ax = ax or plt.figure(figsize=(7, 3.2), layout="constrained").add_subplot()
    colours = [side_colour(name, _DARK) for name in names]
    for name, colour in zip(names, colours, strict=True):
        dof = run.body.dofs.index(name)
        mean, sd = np.degrees(np.unwrap(run.poses[:, dof])), np.degrees(run.poses_sd[:, dof])
        (line,) = ax.plot(
            run.times, mean, label=name, color=colour if len({*colours}) == len(colours) else None
        )
        ax.fill_between(
            run.times, mean - BAND * sd, mean + BAND * sd, color=line.get_color(), alpha=0.25, lw=0
        )
    shade_lost(ax, run.times, run.lost)
    ax.set(xlabel="time (s)", ylabel="degrees, with 90% band")
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
