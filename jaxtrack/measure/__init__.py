"""Gait, jumps and repetitions from paths of joints, each figure with its interval."""

from jaxtrack.measure._rows import CyclePoint, Event, Measure

__all__ = ["CyclePoint", "Event", "Measure"]
