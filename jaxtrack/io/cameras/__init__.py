"""Calibration files."""

from jaxtrack.io.cameras._calibration import read_calibration
from jaxtrack.io.cameras._match import match_camera

__all__ = ["match_camera", "read_calibration"]
