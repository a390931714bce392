"""The people tracker: body, cues, motion and filter, working on arrays."""

from jaxtrack.tracker._data import Estimate, Frame, Start2D, Start3D

__all__ = ["Estimate", "Frame", "Start2D", "Start3D"]
