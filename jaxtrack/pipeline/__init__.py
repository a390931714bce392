"""The application: gather the inputs, stream them through the tracker, and write the output folder."""

from jaxtrack.pipeline._compare import compare_recordings
from jaxtrack.pipeline._demo import DemoClip, demo, demo_clip
from jaxtrack.pipeline._measure import measure_recording
from jaxtrack.pipeline._measure import write_study as write_study
from jaxtrack.pipeline._track import track
from jaxtrack.pipeline._trials import each_trial as each_trial
from jaxtrack.pipeline._trials import track_trials
from jaxtrack.pipeline._trials import trial_names as trial_names

__all__ = [
    "DemoClip",
    "compare_recordings",
    "demo",
    "demo_clip",
    "measure_recording",
    "track",
    "track_trials",
]
