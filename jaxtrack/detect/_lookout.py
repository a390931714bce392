"""Looking along trails with the landmark model: in every frame, or every second one for someone slow."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxtrack.detect._blazepose import BlazePose
from jaxtrack.detect._sighting import Sighting
from jaxtrack.detect._track import Frame, Trail

# Sizes a second, for the quickest joint: about 1.5 m/s, or half the speed of a walker's foot. Below it,
# interpolated joints lay 0.3 to 0.7% of a size from a look of their own, on seven clips; at rest, about 0.4%.
_SLOW = 0.9
_LONGEST = 0.085  # seconds between two looks: two frames at 24 Hz


def _between(first: Sighting, second: Sighting, share: float) -> Sighting:
    """The person at this share of the way, and as unsure as in the less sure of the two."""
    assert first.world is not None and second.world is not None
    points = first.points + np.float32(share) * (second.points - first.points)
    points[:, 2] = np.minimum(first.points[:, 2], second.points[:, 2])
    world = first.world + np.float32(share) * (second.world - first.world)
    return dataclasses.replace(second, points=points, score=min(first.score, second.score), world=world)


class Lookout:
    """Finds whoever is where a trail leads."""

    def __init__(self, model: BlazePose) -> None:
        self._model = model
        self._known: dict[tuple[Trail, int], Sighting] = {}

    def look_past(self, trails: Iterable[Trail], frame: Frame, following: Frame) -> None:
        """Look for the slow in the `following` frame. If they have stayed slow, `frame` needs no look."""
        self._known = {key: sighting for key, sighting in self._known.items() if key[1] == frame.index}
        for trail in trails:
            seconds = following.time - trail.time
            if (trail, frame.index) in self._known or trail.pace > _SLOW or seconds > _LONGEST:
                continue
            if later := self.look(trail, following):
                self._known[trail, following.index] = later
                if trail.last.stride_to(later) < _SLOW * seconds * trail.size:
                    share = (frame.time - trail.time) / seconds
                    self._known[trail, frame.index] = _between(trail.last, later, share)

    def look(self, trail: Trail, frame: Frame) -> Sighting | None:
        """The person in this frame, if they are there."""
        assert trail.last.region
        return self._known.pop((trail, frame.index), None) or self._model._look(
            frame.image, trail.last.region.moved(trail.shift(frame.time))
        )
