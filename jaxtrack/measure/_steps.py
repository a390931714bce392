"""A bout's strikes, toe-offs and steps, read from one path."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.measure._figures import method_errors
from jaxtrack.measure._jumps import TIPTOE
from jaxtrack.measure._signals import at, crossing, leftward, quickening, slowing, smoothed, unit
from jaxtrack.measure._swings import Swings

PERCENTS = np.arange(0, 101, 2.0)
ANGLES = ("hip_flexion", "knee_flexion", "ankle_dorsiflexion")

# A heel strikes as its speed forwards and down falls below a share of the swing's, and a toe leaves as its
# speed forwards and up exceeds one. The shares were set on four laboratory walks.
_STRIKE_SHARE, _OFF_SHARE = 0.1, 0.41
_SLOWEST_STRIKE = 0.13  # legs a second, at which a tracked foot may still creep
_JUST_OFF = 2.0  # a toe under this many thresholds as the recording begins left at most 40 ms before
# Both events fall within this share of a step of the foot's furthest reach from the hips, which Zeni et al.
# (2008) take for the event. That bounds the harm of a tracked foot that slides in its stance; a judgement.
_NEAR_REACH = 0.16
# In mid-stance a walker's hips are higher than between steps, and a runner's lower. The line between them,
# in legs, rises with the swing's speed in legs a second; it was drawn by eye among 166 CMU walks and runs.
_VAULT_LINE = (3.0, 9.0), (-0.015, 0.038)
_GAIT_STEPS = 5  # over which that is judged
_FOOT_TIME = 0.012  # seconds over which a foot's path is smoothed
_STILL_GROUND = 0.03  # of the swing's speed; a marker on a planted toe creeps at a third of this
_GROUND_STEPS = 1.5  # over which the speed of a belt, or of a carried camera, is smoothed
# Standard deviations of errors that the draws lack, and that last through a recording.
_EVENT_SD = np.array(
    [[0.016], [0.012]]
)  # seconds from a toe-off, and a strike, to the four laboratories' own
_FAR_TIME_SD, _FAR_PLACE_SD = (
    0.012,
    0.015,
)  # seconds, and legs, by which the far foot errs beside the near one
# A track rounds the ends of every swing alike, which more steps do not average out. So all swings may be too
# long or short by the spread of one event over the draws. Its shares at the toe-off and at the strike are
# those of the bias on simulated walks.
_ROUNDING = np.array([[-0.25], [0.75]])
_LEAST_SPREAD = 12**-0.5  # frames, as of a time rounded to the nearest: no draw shows what lies between two


def _earlier(values: np.ndarray, count: int = 1) -> np.ndarray:
    """Each swing's row of `count` swings before."""
    return np.concatenate([np.full_like(values[:count], np.nan), values[:-count]])


@dataclass(frozen=True)
class Steps:
    """What the estimate settles for all the paths of a bout. Step `i` ends with the strike of swing `i`.

    Attributes:
        running: for each swing, whether it is a run's.
        moving: whether the ground moves: a belt, or the floor as a carried camera sees it.
        farness: from 1, if the camera looks squarely at the side away from the foot, to -1; 0 without one.
    """

    swings: Swings
    heel: str
    toe: str
    running: np.ndarray
    moving: np.ndarray
    farness: np.ndarray

    @classmethod
    def of(cls, swings: Swings, named: str | None) -> "Steps":
        stretch, middles = swings.stretch, swings.passing[:, 1]
        (heel, toe), forward = stretch.feet(), at(swings.forward, middles)
        drift = (_steady(swings, stretch.pair(toe)) * forward).sum(1)
        moving = np.abs(drift) > _STILL_GROUND * np.median(swings.speeds)
        farness = np.zeros(len(swings))
        if stretch.movement.camera is not None:
            places = np.broadcast_to(stretch.movement.camera, (len(stretch.movement.times), 3))
            to_camera = unit(
                (
                    at(places[np.searchsorted(stretch.movement.times[:-1], stretch.times)], middles)
                    - at(stretch.middle("hip"), middles)
                )[:, :2]
            )
            farness = (to_camera * leftward(forward)).sum(1) * (2 * swings.sides - 1)
        running = np.full(len(swings), named == "run") if named else _is_running(swings)
        return cls(swings, heel, toe, running, moving, farness)

    def _over_the_ground(self, path: int) -> np.ndarray:
        """(4, frames, 2, 3) the heels, toes, ankles and hips, in axes that move with the ground."""
        stretch = self.swings.stretch
        joints = [stretch.pair(joint, path) for joint in (self.heel, self.toe, "ankle")]
        joints.append(np.repeat(stretch.middle("hip", path)[:, None], 2, 1))
        points = np.stack([smoothed(joint, _FOOT_TIME * stretch.rate) for joint in joints])
        each = _steady(self.swings, points[1]) * self.moving[:, None]
        velocity = [np.interp(np.arange(len(stretch)), self.swings.passing[:, 1], axis) for axis in each.T]
        points[..., :2] -= np.cumsum(velocity, 1).T[:, None]
        return points

    def _events(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(2, swings) each toe-off and strike in frames, and whether the bout's ends hide it."""
        swings, leg, last = self.swings, self.swings.stretch.leg, points.shape[1] - 1
        edges = np.concatenate([[0], swings.passing[:, 1], [last]]).round().astype(int)
        slack = _NEAR_REACH * np.median(np.diff(swings.passing[:, 1]))
        leaving = _OFF_SHARE * swings.speeds
        landing = np.maximum(_STRIKE_SHARE * swings.speeds, _SLOWEST_STRIKE * leg / swings.stretch.rate)
        frames, just_off = np.zeros((2, len(swings))), False
        for index, side in enumerate(swings.sides):
            start, middle, stop = edges[index : index + 3]
            own, split = points[:, start : stop + 1, side], middle - start
            (heel, toe, _, hips), heights = own[..., :2] @ swings.forward[middle], own[..., 2]
            early, late, lifting = slice(split + 1), slice(split, None), toe + heights[1]
            off = max(quickening(lifting[early], leaving[index]), quickening((toe - hips)[early], 0) - slack)
            strike = slowing((heel - heights[0])[late], landing[index])
            strike = min(strike, slowing((heel - hips)[late], 0) + slack)
            if self.running[index]:  # the foot trails for long after it leaves
                rising = heights[2, : heights[2, early].argmax() + 1]
                off = min(off, crossing(rising, rising.min() + TIPTOE * leg))
            elif index == 0:
                opening = np.diff(lifting[:3])
                just_off = opening[0] < min(opening[-1], _JUST_OFF * leaving[0])
            frames[:, index] = start + off, middle + strike
        hidden = np.stack([frames[0] <= 0, frames[1] >= last])
        hidden[0, 0] &= not just_off
        for index in np.flatnonzero(self.running[:2]).tolist():  # a first rise counts only from the floor
            ankle = points[2, : edges[: index + 4][-1] + 1, swings.sides[index], 2]
            hidden[0, index] |= ankle[: edges[index + 1] + 1].min() > ankle.min() + TIPTOE * leg / 3
        return frames, hidden

    def _angles(self, path: int) -> np.ndarray:
        """(frames, 2, 3) `ANGLES` in degrees, in the upright plane along the walk."""
        stretch, forward = self.swings.stretch, self.swings.forward[:, None]

        def slant(upper: str, lower: str) -> np.ndarray:
            bone = stretch.pair(lower, path) - stretch.pair(upper, path)
            return np.degrees(np.arctan2((bone[..., :2] * forward).sum(-1), -bone[..., 2]))

        thigh, shank, sole = slant("hip", "knee"), slant("knee", "ankle"), slant("heel", "big_toe")
        return np.stack([thigh, thigh - shank, (sole - shank + 90) % 360 - 180], -1)

    def hidden(self) -> np.ndarray:
        """(2, swings) whether the estimate lacks each toe-off and strike."""
        return self._events(self._over_the_ground(0))[1]

    def read(self, path: int, hidden: np.ndarray) -> dict[str, np.ndarray]:
        """A row for each step, in seconds, metres and degrees; NaN where the bout does not hold all of it."""
        swings, stretch, each = self.swings, self.swings.stretch, np.arange(len(self.swings))
        points = self._over_the_ground(path)
        heels, (offs, strikes) = points[0, ..., :2], np.where(hidden, np.nan, self._events(points)[0])
        edges = np.concatenate([[0], swings.passing[:, 1], [len(stretch) - 1]])
        strides = (at(heels, edges[2:]) - at(heels, edges[:-2]))[each, swings.sides]
        along = unit(
            strides + np.nan_to_num(_earlier(strides[::-1])[::-1])
        )  # the two strides that span a step
        ahead = _FAR_PLACE_SD * stretch.leg * method_errors(path, 5)[4] * self.farness / 2
        prints = at(heels, strikes)[each, swings.sides] + ahead[:, None] * along
        step, heading = prints - _earlier(prints), at(swings.forward, strikes) @ [1, 1j]
        cycle = _earlier(strikes, 2)[:, None] + np.outer(strikes - _earlier(strikes, 2), PERCENTS / 100)
        length = (step * along).sum(1)
        return {
            "events": stretch.time(np.stack([offs, strikes])),
            "turn": np.angle(heading * _earlier(heading).conj(), deg=True),
            "step_length": length,
            "step_width": (step * leftward(along)).sum(1) * (1 - 2 * swings.sides),
            "stride_length": length + _earlier(length),
            "cycle": at(self._angles(path), cycle)[each, :, swings.sides],
        }

    def times(self, events: np.ndarray) -> dict[str, np.ndarray]:
        """(paths, steps) in seconds, from the events that `read` finds, with the errors that last."""
        misses = (events[1:] - events[0])[:, np.isfinite(events[0])]
        spread = np.median(np.sqrt(np.mean(misses**2, 0))) if misses.size else 0.0
        spread = max(spread, _LEAST_SPREAD / self.swings.stretch.rate)
        errors = np.array([method_errors(path, 6) for path in range(len(events))])[..., None]
        late = _EVENT_SD * errors[:, :2] + _FAR_TIME_SD * errors[:, 2:4] * self.farness / 2
        off, strike = (events + late + spread * _ROUNDING * errors[:, 5:]).transpose(1, 2, 0)
        found = {
            "off": off,
            "strike": strike,
            "step_time": strike - _earlier(strike),
            "stride_time": strike - _earlier(strike, 2),
            "stance_time": off - _earlier(strike, 2),
            "swing_time": strike - off,
            "overlap": off - _earlier(strike),  # both feet are down; in a run, less than nothing
        }
        return {name: values.T for name, values in found.items()}


def _steady(swings: Swings, toes: np.ndarray) -> np.ndarray:
    """(swings, 2) the ground's velocity, from the standing foot in the whole swings around each."""
    weighted = (
        np.column_stack([swings.underfoot(toes), np.ones(len(swings))]) * (swings.whole + 1e-3)[:, None]
    )
    sums = scipy.ndimage.gaussian_filter1d(weighted, _GROUND_STEPS, axis=0, mode="constant")
    return sums[:, :2] / sums[:, 2:]


def _is_running(swings: Swings) -> np.ndarray:
    hips, middles = swings.stretch.middle("hip")[:, 2] / swings.stretch.leg, swings.passing[:, 1]
    between = (middles[1:] + middles[:-1]) / 2
    vaults = (at(hips, middles[1:]) + at(hips, middles[:-1])) / 2 - at(hips, between)
    whole = swings.whole[1:] & swings.whole[:-1]
    used = whole if whole.any() else ~whole
    speeds = (swings.speeds[1:] + swings.speeds[:-1]) / 2 * swings.stretch.rate / swings.stretch.leg
    margins = (vaults - np.interp(speeds, *_VAULT_LINE))[used]
    if len(margins) < 2 * _GAIT_STEPS:
        return np.full(len(swings), np.median(margins) < 0)
    return (
        np.interp(middles, between[used], scipy.ndimage.median_filter(margins, _GAIT_STEPS, mode="mirror"))
        < 0
    )
