"""A detector whose answers pass through a store. Following is deterministic, so they repeat it exactly."""

from collections.abc import Callable

import numpy as np
from jaxtyping import UInt8

from jaxtrack.detect._blazepose import BlazePose, Proposal
from jaxtrack.detect._region import Region
from jaxtrack.detect._sighting import Sighting

Recall = Callable[[str, Callable[[], np.ndarray]], np.ndarray]


def _numbers(region: Region) -> list[float]:
    return [*region.centre.tolist(), float(region.side), float(region.angle)]


def _region(numbers: np.ndarray) -> Region:
    return Region(numbers[:2].copy(), *numbers[2:4].tolist())


class RecalledBlazePose(BlazePose):
    """Asks `recall` before either of `model`'s networks."""

    def __init__(self, model: BlazePose, recall: Recall) -> None:
        self._model, self._recall = model, recall

    def _propose(self, image: UInt8[np.ndarray, "height width 3"], view: Region) -> list[Proposal]:
        def work() -> np.ndarray:
            return np.array(
                [[*_numbers(p.region), *p.face, p.score] for p in self._model._propose(image, view)]
            )

        rows = self._recall(f"people in {_numbers(view)}", work).reshape(-1, 4 + 2 + 1)
        return [Proposal(_region(row), row[4:6], float(row[6])) for row in rows]

    def _look(self, image: UInt8[np.ndarray, "height width 3"], region: Region) -> Sighting | None:
        def work() -> np.ndarray:
            if (seen := self._model._look(image, region)) is None:
                return np.zeros(0)
            assert seen.region and seen.world is not None
            return np.concatenate(
                [_numbers(seen.region), [seen.score], seen.points.ravel(), seen.world.ravel()]
            )

        if not (numbers := self._recall(f"joints in {_numbers(region)}", work)).size:
            return None
        points, world = numbers[5:].astype(np.float32).reshape(2, -1, 3)
        return Sighting(points, float(numbers[4]), world, _region(numbers))
