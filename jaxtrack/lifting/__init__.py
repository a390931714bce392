"""Depth from learning: a network that lifts 2D keypoints to a distribution over the 3D pose."""

from jaxtrack.lifting._detector import simulate_detector
from jaxtrack.lifting._lifter import Lifter
from jaxtrack.lifting._network import Lifted
from jaxtrack.lifting._window import BONE_ENDS, BONE_GROUPS, BONES
from jaxtrack.lifting._window import LEAST_CONFIDENCE as LEAST_CONFIDENCE

__all__ = ["BONES", "BONE_ENDS", "BONE_GROUPS", "Lifted", "Lifter", "simulate_detector"]
