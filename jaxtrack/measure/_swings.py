"""Finding bouts of walking or running, as swings of each foot in turn past the other."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.measure._signals import at, crossing, leftward, smoothed, spans, turning_points, unit
from jaxtrack.measure._stretch import Stretch

# Judgements. Lengths are in legs, from hip to ankle.
_UPRIGHT = 0.55  # the hips' height over the lower ankle, which a crouched walk keeps and a push-up does not
_LEAST_SWING, _USUAL_SWING = 0.06, 0.15  # the least travel of one swing, and of a bout's median swing
_GLITCH_SHARE, _GLITCH_TIME = (
    0.3,
    0.14,
)  # a reversal this small beside its neighbours, or this short in seconds
_STANDING = 1.5  # seconds without a swing that end a bout
_HEADING_TIME, _FOOT_TIME = 0.35, 0.02  # seconds over which the direction, and a foot's place, are smoothed
_FACING_SPEED = 0.1  # legs a second; below this speed of the feet, the body's facing gives the direction
_FORWARDS = 0.5  # the cosine between facing and walking, below which a step goes sideways
_SAG = 0.015  # how much lower a foot may seem in swing than in stance; walking backwards, it is lower by more
_JOLT = 0.3  # the change in the ground's speed between steps, as a share of the swing's, that no walk has
_CUT = 0.25  # a foot that has this share of its swing's speed as the recording begins or ends is in mid-swing


@dataclass(frozen=True)
class Swings:
    """A bout, as the estimate shows it. Each array has a row for each swing; times are in frames.

    Attributes:
        sides: the foot that swings: 0 for the left, 1 for the right.
        passing: when it has done a fifth, half and four fifths of its way past the other, which then stands.
        speeds: of that passing, in metres a frame.
        whole: False for a swing that the stretch's start or end cuts.
        forward: (frames, 2) the direction of walking.
    """

    stretch: Stretch
    sides: np.ndarray
    passing: np.ndarray
    speeds: np.ndarray
    whole: np.ndarray
    forward: np.ndarray

    def __len__(self) -> int:
        return len(self.sides)

    def underfoot(self, toes: np.ndarray) -> np.ndarray:
        """(swings, 2) the velocity of the foot that stands, in metres a frame."""
        first, last = (at(toes, self.passing[:, i])[np.arange(len(self)), 1 - self.sides] for i in (0, 2))
        return (last - first)[:, :2] / (self.passing[:, 2] - self.passing[:, 0])[:, None]

    def taken(self, swings: slice) -> "Swings":
        """Some of the swings, with the frames from the middle of the one before to that of the one after."""
        middles = np.concatenate([[0], self.passing[:, 1], [len(self.stretch)]]).astype(int)
        rows = slice(middles[swings.start], middles[swings.stop + 1] + 1)
        own = self.sides[swings], self.passing[swings] - rows.start, self.speeds[swings], self.whole[swings]
        return Swings(self.stretch[rows], *own, self.forward[rows])


def _directions(stretch: Stretch, apart: np.ndarray, heel: str, toe: str) -> tuple[np.ndarray, np.ndarray]:
    """The way that the body faces, and the line along which the feet pass each other, pointed that way."""
    hips, window = stretch.pair("hip")[..., :2], _HEADING_TIME * stretch.rate
    soles = (stretch.pair(toe) - stretch.pair(heel))[..., :2].sum(1)
    facing = unit(smoothed(np.nan_to_num(leftward(hips[:, 1] - hips[:, 0])) + soles, window))
    passing = np.gradient(apart, axis=0) * stretch.rate / stretch.leg
    # Squaring a complex number makes opposite directions the same.
    squares = (passing @ [1, 1j]) ** 2 + (_FACING_SPEED * facing @ [1, 1j]) ** 2
    angle = np.angle(scipy.ndimage.gaussian_filter1d(squares, window)) / 2
    line = np.stack([np.cos(angle), np.sin(angle)], 1)
    return facing, line * np.where((line * facing).sum(1) < 0, -1, 1)[:, None]


def _reversals(lead: np.ndarray, stretch: Stretch) -> list[int]:
    """Where one foot's lead is greatest, without the brief reversals that swapped legs leave."""
    points = turning_points(lead, _LEAST_SWING * stretch.leg)
    while len(points) > 3:
        travel, frames = np.abs(np.diff(lead[points])), np.diff(points)[1:-1]
        own, nearest = travel[1:-1], np.stack([travel[:-2], travel[2:]])
        slight = (own < _GLITCH_SHARE * nearest.max(0)) | (frames < _GLITCH_TIME * stretch.rate)
        if not (false := slight & (own <= nearest.min(0))).any():
            break
        index = 1 + np.where(false, own, np.inf).argmin()
        del points[index : index + 2]
    return points


def _swings(stretch: Stretch, lead: np.ndarray, forward: np.ndarray) -> tuple[Swings, np.ndarray] | None:
    """Every swing, and how far each travels."""
    if len(points := _reversals(lead, stretch)) < 3:
        return None
    travel = np.diff(lead[points])
    ways = [(lead[a : b + 1] - lead[a]) / (lead[b] - lead[a]) for a, b in itertools.pairwise(points)]
    passing = np.array([[crossing(way, share) for share in (0.2, 0.5, 0.8)] for way in ways])
    passing += np.array(points)[:-1, None]
    speeds = 0.6 * np.abs(travel) / (passing[:, 2] - passing[:, 0])
    whole = np.ones(len(travel), bool)
    for end, inner in ((0, 1), (-1, -2)):
        moving = abs(lead[inner] - lead[end]) > _CUT * speeds[end]
        if moving and points[end] == end % len(lead):
            whole[end], speeds[end] = False, max(speeds[end], speeds[inner])
    return Swings(stretch, (travel < 0).astype(int), passing, speeds, whole, forward), np.abs(travel)


def _unbroken(swings: Swings, facing: np.ndarray, toe: str) -> Iterator[slice]:
    """The runs of swings that go forwards over steady ground. A lunge or a kick seems to jolt it."""
    middles = swings.passing[:, 1]
    forward = at(swings.forward, middles)
    ahead = (forward * at(facing, middles)).sum(1) > _FORWARDS
    ground = (swings.underfoot(swings.stretch.pair(toe)) * forward).sum(1)
    jolts = np.abs(np.diff(ground)) > _JOLT * np.maximum(swings.speeds[1:], swings.speeds[:-1])
    jolts &= swings.whole[1:] & swings.whole[:-1]
    breaks = 1 + np.flatnonzero(jolts | ~ahead[1:] | ~ahead[:-1])
    return itertools.starmap(slice, itertools.pairwise([0, *breaks.tolist(), len(swings)]))


def _is_lifted(swings: Swings) -> bool:
    heights = at(swings.stretch.pair("ankle")[..., 2], swings.passing[:, 1])
    lifts = (heights[:, 0] - heights[:, 1]) * (1 - 2 * swings.sides)
    return bool(np.mean([lifts[swings.sides == side].mean() for side in (0, 1)]) > -_SAG * swings.stretch.leg)


def find_swings(whole: Stretch, free: np.ndarray, fewest: int) -> Iterator[Swings]:
    """The bouts of at least `fewest` swings within the `free` frames."""
    if not whole.has("ankle").all():
        return
    heel, toe = whole.feet()
    standing_height = whole.middle("hip")[:, 2] - whole.pair("ankle")[..., 2].min(1)
    usable = free & whole.known("hip", "ankle", heel, toe) & (standing_height > _UPRIGHT * whole.leg)
    for stretch in whole.parts(usable):
        feet = smoothed((stretch.pair(heel) + stretch.pair(toe))[..., :2] / 2, _FOOT_TIME * stretch.rate)
        facing, forward = _directions(stretch, apart := feet[:, 0] - feet[:, 1], heel, toe)
        # Summing the changes leaves out what a twist of the hips would add, over feet that stay put.
        lead = (np.diff(apart, axis=0, prepend=apart[:1]) * forward).sum(1).cumsum()
        window = max(round(_STANDING * stretch.rate), 2)
        moving = scipy.ndimage.morphological_gradient(lead, window) > _LEAST_SWING * stretch.leg
        for rows in spans(moving):
            if not (found := _swings(stretch[rows], lead[rows], forward[rows])):
                continue
            swings, travel = found
            for own in _unbroken(swings, facing[rows], toe):
                enough = own.stop - own.start >= fewest and np.median(travel[own]) > _USUAL_SWING * whole.leg
                if enough and _is_lifted(bout := swings.taken(own)):
                    yield bout
