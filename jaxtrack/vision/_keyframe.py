"""A frame whose turn is settled, against which later frames are measured, so that errors do not add up."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxtrack.vision._frames import whole_shift
from jaxtrack.vision._patches import Patches, Points, Pyramid, covered
from jaxtrack.vision._turn import AGREE, Chosen, Lens, Turn, breadth, consensus, fit, parallax

# Lengths are in reduced pixels. All were set on the test clips and on rendered scenes.
FEWEST = 8  # patches that must agree
_UNMOVED = 0.3  # A patch within this of its place has not moved.
_BENEFIT = 0.4  # A camera at rest stays so while the unmoved patches have this share of the best breadth.
_RIM, _NARROW_RIM = 0.25, 0.07  # of the picture's width or height
_WORN = 0.5  # A keyframe is replaced when only this share of its background is left,
_FAR = 0.15  # or when the picture has moved by this share of its longer side.
_DEEP = 0.15  # the share of the found patches that must show parallax
_RUSHING = 0.05  # Ground of which no more than this share agrees is rushing past.


@dataclasses.dataclass(frozen=True)
class Measurement:
    """A frame against a keyframe.

    Attributes:
        turn: since the start of the video.
        resting: whether the background is where it was in the keyframe.
        support: how many patches agree.
        parallax: whether the others show that the camera has travelled.
        left: what the turn leaves unexplained of each patch's move; zero for those not found.
        rushing: whether the ground goes by too fast to be followed.
        pairs: where the patches that were found lay in the keyframe, and lie now; None at rest.
    """

    turn: Turn
    resting: bool
    support: int
    parallax: bool
    left: Points
    rushing: bool = False
    pairs: tuple[Points, Points] | None = None


class Keyframe:
    """The patches of one frame, outside the boxes around people."""

    def __init__(self, lens: Lens, pyramid: Pyramid, turn: Turn, boxes: Float[np.ndarray, "boxes 4"]) -> None:
        self.turn, self._lens, self._content = turn, lens, pyramid.content
        self._patches, self._source = Patches(pyramid, boxes), (pyramid, boxes)
        self._directions = lens.directions(self._patches.points, turn)
        self._left = np.zeros_like(self._patches.points)
        self._most = self._support = 0
        self._rested = True

    def state(self) -> dict[str, np.ndarray]:
        """The arrays from which `restored` makes it again."""
        return {
            "key_image": self._source[0].image,
            "key_boxes": self._source[1],
            "key_turn": self.turn.numbers,
            "key_left": self._left,
            "key_counts": np.array([self._most, self._support, self._rested]),
        }

    @classmethod
    def restored(cls, lens: Lens, state: Mapping[str, np.ndarray]) -> "Keyframe":
        """The inverse of `state`."""
        keyframe = cls(lens, Pyramid(state["key_image"], 1), Turn.of(state["key_turn"]), state["key_boxes"])
        keyframe._left = state["key_left"]
        keyframe._most, keyframe._support, keyframe._rested = state["key_counts"].tolist()
        return keyframe

    def __len__(self) -> int:
        return len(self._directions)

    def measure(
        self, pyramid: Pyramid, before: Pyramid, last: Turn, speed: np.ndarray | None, boxes: np.ndarray
    ) -> Measurement | None:
        """A new frame's turn, given the frame before, its turn and its step (None at rest); or None."""
        if len(self) < FEWEST:
            return None
        resting = self._rested = speed is None
        found = self._attempt(pyramid, last if speed is None else last.then(speed), boxes, not resting)
        if found is None or found.support < 0.7 * (self._support or len(self)):
            # The camera may have been jerked. The whole picture's shift gives a second guess.
            u, v = 4 * whole_shift(before[2], pyramid[2]) / (self._lens.focal * last.zoom)
            again = self._attempt(pyramid, last.then(np.array([-v, u, 0, 0])), boxes, True)
            if again and (found is None or again.support > (1 + 4 * found.resting) * found.support):
                found = again
        if found:
            self._left, self._support = found.left, found.support
            self._most = max(self._most, found.support)
        return found

    def worn(self, measurement: Measurement) -> bool:
        """Whether the measured frame should take this one's place."""
        moves = self._lens.pixels(self._directions, measurement.turn) - self._patches.points
        far = np.abs(moves).max() > _FAR * np.ptp(self._content, axis=0).max()
        return bool(far or measurement.support < _WORN * self._most)

    def _attempt(self, pyramid: Pyramid, guess: Turn, boxes: np.ndarray, far: bool) -> Measurement | None:
        expected = self._lens.pixels(self._directions, guess)
        *_, roll, growth = guess.since(self.turn)
        warp = np.exp(growth) * np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        carried = self._left if far else 0
        points, found = self._patches.find(pyramid, expected + carried, warp, far)
        found &= ~covered(points, boxes)
        if found.sum() < FEWEST:
            return None
        ground = self._on_the_ground(expected, boxes)
        points, expected, left = points[found], expected[found], np.zeros_like(self._left)
        origins = self._patches.points[found]
        unmoved = background = np.hypot(*(points - origins).T) < _UNMOVED
        shift = np.median(points - origins, axis=0)
        if unmoved.mean() < 0.8:
            background = consensus(points, points - expected, self._flows(expected, guess, shift))
        # To set a resting camera in motion, points that may be on a person must reach nearer to the border.
        rim = _NARROW_RIM if self._rested and not len(boxes) else _RIM
        moving = background.sum() >= FEWEST and self._surrounds(
            points[background], origins[background], rim, 2
        )
        # Unmoved points in one spot may be a caption, or a person whom the camera follows.
        if unmoved.sum() >= FEWEST and self._surrounds(points[unmoved], origins[unmoved], _RIM, 1):
            benefit = (_BENEFIT if self._rested else 0.9) if moving else 0
            if breadth(points, unmoved) >= benefit * breadth(points, background):
                return Measurement(self.turn, True, int(unmoved.sum()), False, left)
        if not moving:
            return None
        turn, background, unexplained = self._refine(points, found, guess, background)
        left[found] = points - self._lens.pixels(self._directions[found], turn)
        deep = parallax(points, unexplained * ~unmoved[:, None])
        travelled = deep.sum() >= max(FEWEST, _DEEP * len(points)) and self._spans(points[deep])
        rushing = False
        # Beside a runner the ground goes by too fast to be followed, while the distance is followed well.
        if ground.sum() >= 3 * FEWEST and self._spans(self._patches.points[ground]):
            held = ground[found][background].sum()
            rushing = held < _RUSHING * ground.sum() and background.sum() - held > (~ground).sum() / 3
        support, travelled = int(background.sum()), bool(travelled or rushing)
        rushing = rushing and found[ground].mean() < _DEEP  # A camera that only sways still finds the ground.
        return Measurement(turn, False, support, travelled, left, bool(rushing), (origins, points))

    def _refine(
        self, points: Points, found: Chosen, turn: Turn, background: Chosen
    ) -> tuple[Turn, Chosen, Points]:
        """The best turn, the points that agree with it, and what no turn explains."""
        shift = np.mean((points - self._patches.points[found])[background], axis=0)
        for _ in range(2):
            expected = self._lens.pixels(self._directions[found], turn)
            step, unexplained = fit(points - expected, self._flows(expected, turn, shift), background)
            if (agree := np.hypot(*unexplained.T) < AGREE).sum() >= FEWEST:
                background = agree
            turn = turn.then(step[:4])
        return turn, background, unexplained

    def _flows(self, pixels: Points, turn: Turn, shift: np.ndarray) -> Float[np.ndarray, "patches 2 5"]:
        """How pixels move with a small step, and with an error in the focal length, after a pan by `shift`.

        The focal length is often a guess, and the wrong one bends the picture's motion. That must not pass
        for parallax or for a zoom.
        """
        midway = pixels - shift / 2 - self._lens.centre
        bend = midway * (midway @ (shift / (self._lens.focal * turn.zoom) ** 2))[:, None]
        return np.concatenate([self._lens.flows(pixels, turn), bend[..., None]], -1)

    def _places(self, points: Points) -> Points:
        return (points - self._content[0]) / np.ptp(self._content, axis=0)

    def _on_the_ground(self, points: Points, boxes: np.ndarray) -> Chosen:
        """Which points are in view in the lowest third of the picture."""
        across, down = self._places(points).T
        return (np.abs(across - 0.5) < 0.47) & (down > 2 / 3) & (down < 0.97) & ~covered(points, boxes)

    def _surrounds(self, points: Points, origins: Points, rim: float, corners: int) -> bool:
        """Whether points come, or came, within `rim` of both sides, or of a side in so many corners."""
        now, then = self._places(points), self._places(origins)
        first, last = np.minimum(now, then), np.maximum(now, then)
        sides, ends = (first[:, 0] < rim, last[:, 0] > 1 - rim), (first[:, 1] < _RIM, last[:, 1] > 1 - _RIM)
        across = all(side.sum() > 1 for side in sides)
        return bool(across or sum((side & end).sum() > 1 for side in sides for end in ends) >= corners)

    def _spans(self, points: Points) -> bool:
        """Whether points are spread across the picture more widely than a person or a treadmill."""
        return bool(np.ptp(np.quantile(self._places(points)[:, 0], [0.1, 0.9])) > 0.5)
