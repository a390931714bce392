"""A bout's strikes, toe-offs and steps, read from one path."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.measure._figures import method_errors
from jaxtrack.measure._signals import at, leftward, quickening, slowing, smoothed, unit
from jaxtrack.measure._swings import Swings

PERCENTS = np.arange(0, 101, 2.0)
ANGLES = ("hip_flexion", "knee_flexion", "ankle_dorsiflexion")

# A heel strikes as its speed over the ground falls below a share of the swing's, and a toe leaves as its speed
# exceeds one (after Ghoussayni et al., 2004). The shares were set on four laboratory walks.
_STRIKE_SHARE, _OFF_SHARE = 0.1, 0.33
_FASTEST_OFF = 1.5  # legs a second: that threshold in a brisk walk, which a run keeps
_FOOT_TIME = 0.012  # seconds over which a foot's path is smoothed
_STILL_GROUND = 0.03  # of the swing's speed; a marker on a planted toe creeps at a third of this
_GROUND_STEPS = 1.5  # over which the speed of a belt, or of a carried camera, is smoothed
# Standard deviations of errors that the draws lack, and that last through a recording.
_EVENT_SD = 0.012  # seconds from a strike, or a toe-off, to the force plate's
_FAR_TIME_SD, _FAR_PLACE_SD = (
    0.012,
    0.015,
)  # seconds, and legs, by which the far foot errs beside the near one


def _earlier(values: np.ndarray, count: int = 1) -> np.ndarray:
    """Each swing's row of `count` swings before."""
    return np.concatenate([np.full_like(values[:count], np.nan), values[:-count]])


@dataclass(frozen=True)
class Steps:
    """What the estimate settles for all the paths of a bout. Step `i` ends with the strike of swing `i`.

    Attributes:
        moving: for each swing, whether the ground moves: a belt, or the floor as a carried camera sees it.
        farness: from 1, if the camera looks squarely at the side away from the foot, to -1; 0 without one.
    """

    swings: Swings
    heel: str
    toe: str
    moving: np.ndarray
    farness: np.ndarray

    @classmethod
    def of(cls, swings: Swings) -> "Steps":
        stretch, middles = swings.stretch, swings.passing[:, 1]
        (heel, toe), forward = stretch.feet(), at(swings.forward, middles)
        drift = (_steady(swings, stretch.pair(toe)) * forward).sum(1)
        moving = np.abs(drift) > _STILL_GROUND * np.median(swings.speeds)
        farness = np.zeros(len(swings))
        if stretch.movement.camera is not None:
            to_camera = unit((stretch.movement.camera - at(stretch.middle("hip"), middles))[:, :2])
            farness = (to_camera * leftward(forward)).sum(1) * (2 * swings.sides - 1)
        return cls(swings, heel, toe, moving, farness)

    def _over_the_ground(self, path: int) -> tuple[np.ndarray, np.ndarray]:
        """(frames, 2, 2) the heels and the toes, in axes that move with the ground."""
        stretch = self.swings.stretch
        heels, toes = (
            smoothed(stretch.pair(j, path), _FOOT_TIME * stretch.rate) for j in (self.heel, self.toe)
        )
        each = _steady(self.swings, toes) * self.moving[:, None]
        velocity = [np.interp(np.arange(len(stretch)), self.swings.passing[:, 1], axis) for axis in each.T]
        ground = np.cumsum(velocity, 1).T[:, None]
        return heels[..., :2] - ground, toes[..., :2] - ground

    def _events(self, heels: np.ndarray, toes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each swing's toe-off and strike in frames, and (swings, 2) whether the bout's ends hide them."""
        swings, last = self.swings, len(heels) - 1
        edges = np.concatenate([[0], swings.passing[:, 1], [last]]).round().astype(int)
        fastest = _FASTEST_OFF * swings.stretch.leg / swings.stretch.rate
        offs, strikes = np.zeros((2, len(swings)))
        for index, (side, speed) in enumerate(zip(swings.sides, swings.speeds, strict=True)):
            start, middle, stop = edges[index : index + 3]
            forward = swings.forward[middle]
            toe, heel = toes[start : middle + 1, side] @ forward, heels[middle : stop + 1, side] @ forward
            offs[index] = start + quickening(toe, min(_OFF_SHARE * speed, fastest))
            strikes[index] = middle + slowing(heel, _STRIKE_SHARE * speed)
        hidden = np.stack([offs <= 0, strikes >= last], 1)
        hidden[0, 0] |= offs[0] >= edges[1]
        hidden[-1, 1] |= strikes[-1] <= edges[-2]
        return offs, strikes, hidden

    def _angles(self, path: int) -> np.ndarray:
        """(frames, 2, 3) `ANGLES` in degrees, in the upright plane along the walk."""
        stretch, forward = self.swings.stretch, self.swings.forward[:, None]

        def slant(upper: str, lower: str) -> np.ndarray:
            bone = stretch.pair(lower, path) - stretch.pair(upper, path)
            return np.degrees(np.arctan2((bone[..., :2] * forward).sum(-1), -bone[..., 2]))

        thigh, shank, sole = slant("hip", "knee"), slant("knee", "ankle"), slant("heel", "big_toe")
        return np.stack([thigh, thigh - shank, (sole - shank + 90) % 360 - 180], -1)

    def hidden(self) -> np.ndarray:
        """(swings, 2) whether the estimate lacks each toe-off and strike."""
        return self._events(*self._over_the_ground(0))[2]

    def read(self, path: int, hidden: np.ndarray) -> dict[str, np.ndarray]:
        """A row for each step, in seconds, metres and degrees; NaN where the bout does not hold all of it."""
        swings, stretch, each = self.swings, self.swings.stretch, np.arange(len(self.swings))
        heels, toes = self._over_the_ground(path)
        offs, strikes = np.where(hidden.T, np.nan, self._events(heels, toes)[:2])
        errors = method_errors(path, 5)
        late = _EVENT_SD * errors[:2, None] + _FAR_TIME_SD * errors[2:4, None] * self.farness / 2
        off, strike = stretch.time(np.stack([offs, strikes])) + late

        edges = np.concatenate([[0], swings.passing[:, 1], [len(stretch) - 1]])
        strides = (at(heels, edges[2:]) - at(heels, edges[:-2]))[each, swings.sides]
        along = unit(
            strides + np.nan_to_num(_earlier(strides[::-1])[::-1])
        )  # the two strides that span a step
        ahead = _FAR_PLACE_SD * stretch.leg * errors[4] * self.farness / 2
        prints = at(heels, strikes)[each, swings.sides] + ahead[:, None] * along
        step, heading = prints - _earlier(prints), at(swings.forward, strikes) @ [1, 1j]
        cycle = _earlier(strikes, 2)[:, None] + np.outer(strikes - _earlier(strikes, 2), PERCENTS / 100)
        length = (step * along).sum(1)
        return {
            "off": off,
            "strike": strike,
            "turn": np.angle(heading * _earlier(heading).conj(), deg=True),
            "step_length": length,
            "step_width": (step * leftward(along)).sum(1) * (1 - 2 * swings.sides),
            "step_time": strike - _earlier(strike),
            "stride_length": length + _earlier(length),
            "stride_time": strike - _earlier(strike, 2),
            "stance_time": off - _earlier(strike, 2),
            "swing_time": strike - off,
            "overlap": off - _earlier(strike),  # both feet are down; in a run, less than nothing
            "cycle": at(self._angles(path), cycle)[each, :, swings.sides],
        }


def _steady(swings: Swings, toes: np.ndarray) -> np.ndarray:
    """(swings, 2) the ground's velocity, from the standing foot in the whole swings around each."""
    weighted = (
        np.column_stack([swings.underfoot(toes), np.ones(len(swings))]) * (swings.whole + 1e-3)[:, None]
    )
    sums = scipy.ndimage.gaussian_filter1d(weighted, _GROUND_STEPS, axis=0, mode="constant")
    return sums[:, :2] / sums[:, 2:]
