"""Files in and out: video, keypoints, cameras, motion capture and stored runs.

Names load on first use, so that a reader needs only its own libraries.
"""

from typing import TYPE_CHECKING

from jaxtrack._lazy import lazy_names

if TYPE_CHECKING:
    from jaxtrack.io._cameras import read_cameras as read_cameras
    from jaxtrack.io._capture import MotionCapture as MotionCapture
    from jaxtrack.io._demo import DemoClip as DemoClip
    from jaxtrack.io._demo import demo as demo
    from jaxtrack.io._demo import demo_clip as demo_clip
    from jaxtrack.io._export import export as export
    from jaxtrack.io._keypoints import Keypoints as Keypoints
    from jaxtrack.io._keypoints import read_keypoints as read_keypoints
    from jaxtrack.io._motion import read_motion as read_motion
    from jaxtrack.io._open_video import open_video as open_video
    from jaxtrack.io._run import Run as Run
    from jaxtrack.io._run import load as load
    from jaxtrack.io._start import read_start as read_start
    from jaxtrack.io._track import track as track
    from jaxtrack.io._video import Video as Video

_MODULES = {
    "DemoClip": "_demo",
    "Keypoints": "_keypoints",
    "MotionCapture": "_capture",
    "Run": "_run",
    "Video": "_video",
    "demo": "_demo",
    "demo_clip": "_demo",
    "export": "_export",
    "load": "_run",
    "open_video": "_open_video",
    "read_cameras": "_cameras",
    "read_keypoints": "_keypoints",
    "read_motion": "_motion",
    "read_start": "_start",
    "track": "_track",
}
__all__ = sorted(_MODULES)
__getattr__, __dir__ = lazy_names(__name__, _MODULES)
