"""Gait, jumps and repetitions from paths of joints, each figure with its interval."""

from jaxtrack.measure._analyse import analyse
from jaxtrack.measure._compare import compare
from jaxtrack.measure._movement import Movement
from jaxtrack.measure._results import ACTIVITIES, Results
from jaxtrack.measure._results import main_figures as main_figures
from jaxtrack.measure._results import worded as worded
from jaxtrack.measure._rows import Bout, CyclePoint, Difference, Event, Measure

__all__ = [
    "ACTIVITIES",
    "Bout",
    "CyclePoint",
    "Difference",
    "Event",
    "Measure",
    "Movement",
    "Results",
    "analyse",
    "compare",
]
