"""Likelihoods of a pose. Each is differentiable, and they add."""

from jaxtrack.cues._appearance import BrightnessConstancy, Template
from jaxtrack.cues._base import Coverage, Cue, Hint, Scene
from jaxtrack.cues._contours import Contours
from jaxtrack.cues._edges import Edges
from jaxtrack.cues._floor import Floor
from jaxtrack.cues._foreground import Foreground
from jaxtrack.cues._guide import Guide
from jaxtrack.cues._image_motion import ImageMotion
from jaxtrack.cues._keypoints import Keypoints
from jaxtrack.cues._patches import Patches
from jaxtrack.cues._posture import Collisions, JointLimits, Posture

__all__ = [
    "BrightnessConstancy",
    "Collisions",
    "Contours",
    "Coverage",
    "Cue",
    "Edges",
    "Floor",
    "Foreground",
    "Guide",
    "Hint",
    "ImageMotion",
    "JointLimits",
    "Keypoints",
    "Patches",
    "Posture",
    "Scene",
    "Template",
]
