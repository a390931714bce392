"""The body drawn on a video's frames."""

from jaxtrack.viz.overlay._mosaic import mosaic
from jaxtrack.viz.overlay._painter import Marks, Painter
from jaxtrack.viz.overlay._runs import paint_row

__all__ = ["Marks", "Painter", "mosaic", "paint_row"]
