"""Files in and out: video, keypoints, cameras, motion capture and stored runs.

Names load on first use, so that a reader needs only its own libraries.
"""

from typing import TYPE_CHECKING

from jaxtrack._lazy import lazy_names

if TYPE_CHECKING:
    from jaxtrack.io.cameras._calibration import read_cameras as read_cameras
    from jaxtrack.io.keypoints._keypoints import Keypoints as Keypoints
    from jaxtrack.io.keypoints._keypoints import read_keypoints as read_keypoints
    from jaxtrack.io.keypoints._start import read_start as read_start
    from jaxtrack.io.mocap._capture import MotionCapture as MotionCapture
    from jaxtrack.io.mocap._movement import read_movement as read_movement
    from jaxtrack.io.mocap._read import read_motion as read_motion
    from jaxtrack.io.runs._export import export as export
    from jaxtrack.io.runs._run import Run as Run
    from jaxtrack.io.runs._run import load as load
    from jaxtrack.io.video._open import open_video as open_video
    from jaxtrack.io.video._source import Video as Video

_MODULES = {
    "Keypoints": ".keypoints._keypoints",
    "MotionCapture": ".mocap._capture",
    "Run": ".runs._run",
    "Video": ".video._source",
    "export": ".runs._export",
    "load": ".runs._run",
    "open_video": ".video._open",
    "read_cameras": ".cameras._calibration",
    "read_keypoints": ".keypoints._keypoints",
    "read_motion": ".mocap._read",
    "read_movement": ".mocap._movement",
    "read_start": ".keypoints._start",
}
# These belong to the pipeline, and were released here.
_MODULES |= dict.fromkeys(("DemoClip", "demo", "demo_clip", "track"), "..pipeline")
__all__ = sorted(_MODULES)
__getattr__, __dir__ = lazy_names(__name__, _MODULES)
