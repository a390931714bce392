"""Frames of finished runs, drawn."""

import numpy as np

from jaxtrack.io.runs import Run
from jaxtrack.viz.overlay._painter import Marks, Painter


def paint_row(
    painter: Painter, image: np.ndarray | None, run: Run, row: int, camera: int = 0, person: int | None = None
) -> np.ndarray:
    """One row of a run over its image."""
    motion = run.camera_rotation[row, camera], run.camera_zoom[row, camera]
    figures = {name: values[row] for name, values in run.diagnostics.items()}
    marks = Marks(run.unseen[row], run.lost_joints[row], *motion, figures)
    estimate = run.poses[row], run.samples[row], run.joints_sd[row], run.lost[row]
    return painter(image, int(run.frames[row]), *estimate, marks=marks, person=person)
