"""2D keypoints and start poses, as detectors and people write them."""

from jaxtrack.io.keypoints._corrected import corrected, disregarded
from jaxtrack.io.keypoints._corrections import CORRECTIONS, Correction, corrections_text, read_corrections
from jaxtrack.io.keypoints._corrections import PARTS as PARTS
from jaxtrack.io.keypoints._detections import LAST_FRAME, Detections, is_keypoint_source, read_detections
from jaxtrack.io.keypoints._follow import follow, is_crowded, numbered, numbers_of, people_in_order
from jaxtrack.io.keypoints._joint_names import LIMB_JOINTS, SHOULDERS
from jaxtrack.io.keypoints._keypoints import Keypoints, follow_everyone, stacked
from jaxtrack.io.keypoints._layouts import misfit
from jaxtrack.io.keypoints._listing import number_in
from jaxtrack.io.keypoints._own_table import OTHER, SUBJECT, own_table_lines
from jaxtrack.io.keypoints._start import read_start, read_start_views

__all__ = [
    "CORRECTIONS",
    "LAST_FRAME",
    "LIMB_JOINTS",
    "OTHER",
    "SHOULDERS",
    "SUBJECT",
    "Correction",
    "Detections",
    "Keypoints",
    "corrected",
    "corrections_text",
    "disregarded",
    "follow",
    "follow_everyone",
    "is_crowded",
    "is_keypoint_source",
    "misfit",
    "number_in",
    "numbered",
    "numbers_of",
    "own_table_lines",
    "people_in_order",
    "read_corrections",
    "read_detections",
    "read_start",
    "read_start_views",
    "stacked",
]
