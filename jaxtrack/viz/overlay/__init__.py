"""The body drawn on a video's frames."""

from jaxtrack.viz.overlay._painter import Painter, mosaic

__all__ = ["Painter", "mosaic"]
