"""What the draws of the shared unknowns say of the camera and the floor, in figures and in sentences."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxtrack.tracker.clip._person import USUAL_HEIGHT, Setting
from jaxtrack.tracker.clip._shared import Shared
from jaxtrack.vision import Camera

_TOLD_FOCAL = 0.75  # the share of its prior spread below which a focal length counts as measured


class Surroundings(NamedTuple):
    """Fields of a `ClipFit`, and for each path the height that is taken as z = 0."""

    camera: Camera
    estimated: dict[str, tuple[float, float]]
    floor: float | None
    notes: tuple[str, ...]
    zeros: np.ndarray


def _estimated_camera(camera: Camera, setting: Setting, paths: Shared, zeros: np.ndarray) -> tuple:
    def figure(values: np.ndarray) -> tuple[float, float]:
        return float(values[0]), float(np.sqrt(np.mean((values[1:] - values[0]) ** 2)))

    rotations = np.array([setting.rotation @ Shared(tilt=tilt).turn(np) for tilt in paths.tilt])
    (x, y, z), place = rotations[..., 2].T, setting.places[0] - [0, 0, zeros[0]]
    half = np.max(np.asarray(camera.size) / np.asarray(camera.focal)) / 2 / np.exp(paths.focal)
    figures = {
        "pitch": figure(np.degrees(np.arcsin(-z.clip(-1, 1)))),
        "roll": figure(np.degrees(np.arctan2(x, -y))),
    }
    (pitch, pitch_sd), (roll, roll_sd) = figures.values()
    way = "down" if pitch > 0 else "up"
    note = f"From the person, the camera looks {abs(pitch):.0f} ± {pitch_sd:.0f}° {way} "
    note += f"and is rolled by {abs(roll):.0f} ± {roll_sd:.0f}°"
    if np.isfinite(setting.floor):
        figures["height"] = figure(setting.places[0, 2] - zeros)
        note += ", from {:.2f} ± {:.2f} m above the floor.".format(*figures["height"])
    else:
        note += f"; nothing is seen to rest on the floor, so it is taken to be {place[2]:.1f} m high."
    if setting.focal_sd:
        figures["field_of_view"] = figure(np.degrees(2 * np.arctan(half)))
        told = figure(paths.focal)[1] < _TOLD_FOCAL * setting.focal_sd
        source = "by the person's movement" if told else "which this clip does little to check"
        note += " Its longer side spans {:.0f} ± {:.0f}°, ".format(*figures["field_of_view"]) + f"{source}."
    focal = np.asarray(camera.focal) * np.exp(paths.focal[0])
    return (
        dataclasses.replace(camera, focal=focal, rotation=rotations[0], translation=-rotations[0] @ place),
        figures,
        note,
    )


def surroundings(camera: Camera, setting: Setting, shared: np.ndarray) -> Surroundings:
    """From the mode and the draws. Without a calibration, the floor is put at z = 0."""
    paths, found, single = Shared.of(shared), bool(np.isfinite(setting.floor)), len(setting.places) == 1
    zeros, figures, notes = paths.floor * np.float32(not setting.placed), {}, []
    floor = float(paths.floor[0] - zeros[0]) if found else None
    if not setting.placed:
        camera, figures, note = _estimated_camera(camera, setting, paths, zeros)
        notes.append(note)
    elif found and single and not setting.grounded:
        notes.append(
            f"The body rests at z = {floor:.2f} m, off the calibration's 0 or on something that moves, so "
            "the floor does not give the scale."
        )
    if not setting.stated:
        source = (
            f"taken to be {USUAL_HEIGHT} m" if single and not setting.grounded else "judged from the cameras"
        )
        notes.append(f"No height was given, so it is {source}.")
    return Surroundings(camera, figures, floor, tuple(notes), zeros)
