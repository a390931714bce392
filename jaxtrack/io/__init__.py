"""Files in and out: video, keypoints, cameras, motion capture and stored runs.

Names load on first use, so that a reader needs only its own libraries.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxtrack.io._capture import MotionCapture as MotionCapture
    from jaxtrack.io._motion import read_motion as read_motion

_MODULES = {
    "MotionCapture": "_capture",
    "read_motion": "_motion",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
