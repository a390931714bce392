"""The people tracker: body, cues, motion and filter, working on arrays."""

from jaxtrack._limits import SURVEY_FRAMES
from jaxtrack.tracker._ahead import compile_ahead as compile_ahead
from jaxtrack.tracker._catalogue import CUES, FILTERS, MOTIONS
from jaxtrack.tracker._data import Estimate, Frame, Start2D, Start3D
from jaxtrack.tracker._pose_filter import PoseFilter, pose_filter
from jaxtrack.tracker._pose_model import pose_model
from jaxtrack.tracker._settings import PRESETS, Settings, preset
from jaxtrack.tracker._synthetic import SyntheticWalk, synthetic_walk
from jaxtrack.tracker._tracker import Tracker
from jaxtrack.tracker.clip._belt import passing_ground as passing_ground
from jaxtrack.tracker.clip._estimates import estimates_of as estimates_of
from jaxtrack.tracker.clip._fit import fit_clip
from jaxtrack.tracker.clip._result import ClipFit, Fitted
from jaxtrack.tracker.clip._solver import ClipSolver as ClipSolver

__all__ = [
    "CUES",
    "FILTERS",
    "MOTIONS",
    "PRESETS",
    "SURVEY_FRAMES",
    "ClipFit",
    "Estimate",
    "Fitted",
    "Frame",
    "PoseFilter",
    "Settings",
    "Start2D",
    "Start3D",
    "SyntheticWalk",
    "Tracker",
    "fit_clip",
    "pose_filter",
    "pose_model",
    "preset",
    "synthetic_walk",
]
