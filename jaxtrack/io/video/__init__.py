"""Video files, folders of images and arrays."""

from jaxtrack.io.video._encode import quick_bytes as quick_bytes
from jaxtrack.io.video._encode import write_video
from jaxtrack.io.video._images import natural_order
from jaxtrack.io.video._open import is_image, open_video
from jaxtrack.io.video._retimed import Retimed
from jaxtrack.io.video._source import (
    ASSUMED_FRAME_RATE,
    BrokenVideoError,
    Video,
    average_rate,
    check_image_size,
    even_times,
)
from jaxtrack.io.video._source import Packed as Packed
from jaxtrack.io.video._source import read_packed as read_packed
from jaxtrack.io.video._survey import begin_survey as begin_survey
from jaxtrack.io.video._survey import survey

__all__ = [
    "ASSUMED_FRAME_RATE",
    "BrokenVideoError",
    "Retimed",
    "Video",
    "average_rate",
    "check_image_size",
    "even_times",
    "is_image",
    "natural_order",
    "open_video",
    "survey",
    "write_video",
]
