"""The field of view that a file states, as the focal length that would give it on 35 mm film."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_FILM_SIDE = 34.6  # mm: the longer side of a 4:3 sensor with the film's diagonal, which video is cut from
_PLAUSIBLE = (10.0, 600.0)  # mm
_EXIF, _EQUIVALENT_FOCAL = 0x8769, 0xA405  # a directory, and a tag in it


def _field_of_view(stated: object) -> float | None:
    number = re.match(r"\s*(\d+(?:\.\d+)?)", str(stated))
    if number is None or not _PLAUSIBLE[0] <= float(number[1]) <= _PLAUSIBLE[1]:
        return None
    return math.degrees(2 * math.atan(_FILM_SIDE / 2 / float(number[1])))


def from_tags(tags: Mapping[str, str]) -> float | None:
    """Degrees across the longer side, from a tag like QuickTime's `camera.focal_length.35mm_equivalent`."""
    stated = (value for name, value in tags.items() if re.search("focal.*35", name, re.IGNORECASE))
    return next(filter(None, map(_field_of_view, stated)), None)


def from_exif(path: Path) -> float | None:
    """Likewise from an image."""
    from PIL import Image

    with suppress(OSError, SyntaxError, ValueError), Image.open(path) as image:
        return _field_of_view(image.getexif().get_ifd(_EXIF).get(_EQUIVALENT_FOCAL))
    return None
