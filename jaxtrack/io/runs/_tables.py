"""The CSV files of an output folder."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxtrack.vision import Camera, camera_place, carried_camera, moved_camera

TABLES = ("joints.csv", "joints_2d.csv", "angles.csv", "frames.csv", "visibility.csv")

project = jax.jit(Camera.project)


def text_cell(name: str) -> str:
    """A CSV cell that a spreadsheet shows as text, and never runs as a formula."""
    name = re.sub(r"[\x00-\x1f\x7f]", " ", name)
    if name.lstrip().startswith(("=", "+", "-", "@")):
        name = "'" + name
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",;]', name) else name


def headers(description: dict[str, Any]) -> list[str]:
    """The first line of each of `TABLES`."""
    return [
        "frame,time,joint,x,y,z,x_sd,y_sd,z_sd\n",
        "frame,time,camera,joint,u,v\n",
        "frame,time,angle,degrees,degrees_sd\n",
        ",".join(["frame,time,lost", *map(text_cell, description["diagnostics"])]) + "\n",
        "frame,time,joint,unseen,lost\n",
    ]


def rows(
    record: np.void, detail: np.void, description: dict[str, Any], cameras: Sequence[Camera]
) -> list[str]:
    """One frame's lines in each of `TABLES`."""
    lead = f"{record['index']},{record['time']:.6f}"
    joints = description["joints"]

    def lines(names: Sequence[str], values: Any, digits: int, before: str = "") -> Iterator[str]:
        layout = f",%.{digits}f" * values.shape[1] + "\n"
        for name, row in zip(names, values.tolist(), strict=True):
            yield f"{lead},{before}{name}" + layout % tuple(row)

    place = camera_place(dict(zip(description["diagnostics"], record["diagnostics"], strict=True)))
    now = map(moved_camera, (carried_camera(c, place) for c in cameras), detail["rotation"], detail["zoom"])
    pixels = [(text_cell(c.name) + ",", np.asarray(project(c, record["joints"]))) for c in now]
    angles = np.degrees(np.stack([record["pose"], record["pose_sd"]], 1)[3:])
    return [
        "".join(lines(joints, np.hstack([record["joints"], record["joints_sd"]]), 5)),
        "".join(line for camera, points in pixels for line in lines(joints, points, 2, camera)),
        "".join(lines(description["dofs"][3:], angles, 2)),
        f"{lead},{record['lost']}" + "".join(f",{value:.6g}" for value in record["diagnostics"]) + "\n",
        "".join(lines(joints, np.stack([detail["unseen"], detail["lost_joints"]], 1), 0)),
    ]
