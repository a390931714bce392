"""Images in, keypoints out: a 2D pose detector, and following people through a video with it."""

from jaxtrack.detect._blazepose import BlazePose
from jaxtrack.detect._network import available
from jaxtrack.detect._people import Person, find_people

__all__ = ["BlazePose", "Person", "available", "find_people"]
