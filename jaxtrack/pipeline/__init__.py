"""The application: gather the inputs, stream them through the tracker, and write the output folder."""

from jaxtrack.pipeline._demo import DemoClip, demo, demo_clip
from jaxtrack.pipeline._track import track
from jaxtrack.pipeline._trials import each_trial as each_trial
from jaxtrack.pipeline._trials import track_trials

__all__ = ["DemoClip", "demo", "demo_clip", "track", "track_trials"]
