"""Calibration files."""

from jaxtrack.io.cameras._calibration import Calibration, is_at_origin, moved, read_calibration
from jaxtrack.io.cameras._match import match_camera, sized_like

__all__ = ["Calibration", "is_at_origin", "match_camera", "moved", "read_calibration", "sized_like"]
