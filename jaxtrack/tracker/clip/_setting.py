"""What is believed of the shared unknowns beforehand, and what the fit then says of the camera."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxtrack.tracker.clip._shared import Shared
from jaxtrack.vision import Camera

# Relative, given the stature: of `LENGTHS` between people, and of `OFFSETS` between detectors and clothing.
_LENGTH_SD = np.array([0.07, 0.04, 0.06, 0.1, 0.05, 0.04, 0.025, 0.025, 0.08])
_OFFSET_SD = np.array([0.04, 0.15, 0.025, 0.08, 0.05, 0.03, 0.04, 0.04])
_STATED_SD, _ADULT_SD = 0.02, 0.07  # of the stature: what a stated height leaves open, and among adults
_FLOOR_SD = 0.012  # metres, of a calibrated floor
_TILT_SD = 0.2  # radians
_FIXED, _FREE = 1e-4, 10.0
# The share of the camera's height by which the feet may miss z = 0, and yet be taken to stand on it.
_NEAR_THE_FLOOR = (0.25, 0.15)  # with no stated height, and with one
_LEAST_TILT_SD = 3.5  # degrees: the network's idea of upright errs by this much, however long the clip
_FOCAL_CREDIT = 0.05  # of what the fit claims to know of the focal length; set on the calibrated clips
_TOLD_FOCAL = 0.75  # the share of its prior spread below which a focal length counts as measured
# The lasting error in the distance, as a share of it, by what gave the scale.
_DISTANCE_ERROR = {"floor": 0.009, "aloft": 0.035, "height": 0.045, "guess": 0.08}
_NO_CHECK = 0.02  # the further error where no height checks the floor
_ALOFT = 0.15  # metres above the floor from which only the body's size in the image holds the distance
_DISAGREEMENT = 0.35  # the share of a disagreement between the floor and the height that is left as error


class Setting(NamedTuple):
    """What is known.

    Attributes:
        placed: the camera's pose was measured.
        stated: the height was given.
        focal_sd: relative; 0 if the focal length is known.
        lengths: whether to fit the limbs' lengths.
    """

    placed: bool
    stated: bool
    focal_sd: float
    lengths: bool

    def priors(self, level: float | None = None, on_floor: bool = False) -> Shared:
        """The standard deviations, before the floor's `level` is known and after."""
        found = level is not None
        return Shared(
            (_STATED_SD if self.stated else _ADULT_SD) if on_floor else _FIXED,
            _LENGTH_SD if self.lengths else _FIXED,
            _OFFSET_SD,
            _FLOOR_SD if on_floor else _FREE,
            _TILT_SD if found and not self.placed else _FIXED,
            max(self.focal_sd * found, _FIXED),
        )

    def focal_left(self, fitted_sd: float) -> float:
        """The focal length's relative uncertainty, given what the fit's curvature claims."""
        if not self.focal_sd:
            return 0.0
        claimed = max(fitted_sd**-2 - self.focal_sd**-2, 0)
        return float((self.focal_sd**-2 + _FOCAL_CREDIT * claimed) ** -0.5)

    def miss(self, level: float, camera_height: float) -> float | None:
        """The share by which the height and a floor at z = 0 disagree on the scale, if both may hold."""
        miss = abs(level) / max(camera_height, 1e-3)
        return miss if self.placed and miss < _NEAR_THE_FLOOR[self.stated] else None

    def distance_error(self, miss: float | None, sd: Shared, clearance: np.ndarray) -> np.ndarray:
        """As a share of the distance, in frames whose lowest foot is `clearance` metres above the floor."""
        by_size = np.hypot(_DISTANCE_ERROR["height" if self.stated else "guess"], sd.focal)
        if miss is None:
            return np.full(len(clearance), by_size)
        by_floor = np.hypot(_DISTANCE_ERROR["floor"], _DISAGREEMENT * miss if self.stated else _NO_CHECK)
        return np.hypot(by_floor, _DISTANCE_ERROR["aloft"] * np.clip(clearance / _ALOFT, 0, 1))


def _field_of_view(camera: Camera, factor: float = 1.0) -> float:
    return float(
        np.degrees(2 * np.arctan(np.max(np.asarray(camera.size) / np.asarray(camera.focal)) / 2 / factor))
    )


def estimated_camera(
    camera: Camera,
    rotation: np.ndarray,
    place: np.ndarray,
    found: Shared,
    sd: Shared,
    setting: Setting,
    reach: float | None,
) -> tuple[Camera, dict[str, tuple[float, float]], list[str]]:
    """The camera under the fitted unknowns, its figures with their standard deviations, and a note of them.

    `reach` is the distance to the feet that showed the floor, if any did.
    """
    rotation = rotation @ found.turn
    focal = np.asarray(camera.focal) * np.exp(found.focal)
    camera = dataclasses.replace(camera, focal=focal, rotation=rotation, translation=-rotation @ place)
    (x, y, z), tilt_sd = rotation[:, 2], float(np.hypot(np.degrees(sd.tilt).max(), _LEAST_TILT_SD))
    figures = {
        "pitch": (float(np.degrees(np.arcsin(-z))), tilt_sd),
        "roll": (float(np.degrees(np.arctan2(x, -y))), tilt_sd),
    }
    said = "From the person, the camera looks {:.0f}° down and is rolled by {:.0f}° (each ± {:.0f}°)"
    note = said.format(figures["pitch"][0] + 0.0, figures["roll"][0], tilt_sd)
    if reach is None:
        note += f"; no foot is seen on the floor, so it is taken to be {place[2]:.1f} m high."
    else:
        scale_sd = _DISTANCE_ERROR["height" if setting.stated else "guess"]
        figures["height"] = float(place[2]), float(np.hypot(reach * np.radians(tilt_sd), scale_sd * place[2]))
        note += ", from {:.2f} ± {:.2f} m above the floor.".format(*figures["height"])
    width, wider = _field_of_view(camera), _field_of_view(camera, np.exp(-sd.focal))
    if setting.focal_sd:
        figures["field_of_view"] = width, wider - width
        told = sd.focal < _TOLD_FOCAL * setting.focal_sd
        source = "by the person's movement" if told else "which this clip does little to check"
        note += f" Its longer side spans {width:.0f} ± {wider - width:.0f}°, {source}."
    return camera, figures, [note]
