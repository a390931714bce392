"""The application: gather the inputs, stream them through the tracker, and write the output folder."""

from jaxtrack.pipeline._demo import DemoClip, demo, demo_clip
from jaxtrack.pipeline._track import track

__all__ = ["DemoClip", "demo", "demo_clip", "track"]
