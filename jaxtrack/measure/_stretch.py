"""A movement on an even clock, in stretches that have no pause."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxtrack._pauses import after_pause
from jaxtrack.body import JOINTS
from jaxtrack.measure._movement import Movement
from jaxtrack.measure._signals import known_mean, spans

SIDES = ("left", "right")
_BRIDGED = 0.12  # seconds: the longest gap in a joint's path that is interpolated, as laboratories do
_MOSTLY = (
    0.5  # the share of the other side's frames, or of the ankle's, in which a joint must be seen to count
)
_FEWEST = 5  # frames
_USUAL_LEG = 0.84  # metres from hip to ankle, for a person 1.7 m tall whose legs are out of view


def _pair(joint: str) -> list[int]:
    return [JOINTS.index(f"{side}_{joint}") for side in SIDES]


@dataclass(frozen=True)
class Stretch:
    """Part of a movement, resampled. Path 0 is the estimate, and the draws follow.

    Attributes:
        leg: the length from hip to ankle, in metres. Thresholds are shares of it, so that they suit a child.
        before: (frames, joints) the movement's row before each time in which the joint is known.
        after: the row after.
        share: of the way between them; NaN where the joint is not known.
    """

    movement: Movement
    rate: float
    leg: float
    times: np.ndarray
    before: np.ndarray
    after: np.ndarray
    share: np.ndarray

    def __getitem__(self, rows: slice) -> "Stretch":
        return replace(self, **{n: getattr(self, n)[rows] for n in ("times", "before", "after", "share")})

    def __len__(self) -> int:
        return len(self.times)

    @property
    def paths(self) -> range:
        return range(1 if self.movement.draws is None else 1 + len(self.movement.draws))

    def has(self, joint: str) -> np.ndarray:
        """For each side, whether the movement shows a joint often enough to use."""
        seen = np.isfinite(self.share[:, _pair(joint)]).sum(0)
        return seen > _MOSTLY * seen.max()

    def pair(self, joint: str, path: int = 0) -> np.ndarray:
        """(frames, 2, 3) the left and the right joint."""
        source = self.movement.draws[path - 1] if path and self.movement.draws is not None else None
        source, columns = self.movement.joints if source is None else source, _pair(joint)
        share = self.share[:, columns, None]
        return (
            source[self.before[:, columns], columns] * (1 - share)
            + source[self.after[:, columns], columns] * share
        )

    def middle(self, joint: str, path: int = 0) -> np.ndarray:
        """(frames, 3) midway between the sides, or the one side that is seen."""
        return known_mean(self.pair(joint, path), 1)

    def known(self, *joints: str) -> np.ndarray:
        """The frames that show these joints, on each side that `has` them."""
        each = [np.isfinite(self.share[:, _pair(joint)])[:, self.has(joint)] for joint in joints]
        return np.all([sides.all(1) & sides.any(1) for sides in each], axis=0)

    def feet(self) -> tuple[str, str]:
        """The joints to use for the heel and the toe: the ankle's, where those are seldom seen."""
        ankles = np.isfinite(self.share[:, _pair("ankle")]).sum(0)
        heel, toe = (
            joint if (np.isfinite(self.share[:, _pair(joint)]).sum(0) >= _MOSTLY * ankles).all() else "ankle"
            for joint in ("heel", "big_toe")
        )
        return heel, toe

    def parts(self, marked: np.ndarray) -> list["Stretch"]:
        return [self[rows] for rows in spans(marked) if rows.stop - rows.start >= _FEWEST]

    def time(self, frames: np.ndarray) -> np.ndarray:
        return self.times[0] + frames / self.rate


def _leg_length(joints: np.ndarray) -> float:
    hip, knee, ankle = (joints[:, _pair(joint)] for joint in ("hip", "knee", "ankle"))
    bones = np.linalg.norm(hip - knee, axis=-1) + np.linalg.norm(knee - ankle, axis=-1)
    for lengths, quantile in ((bones, 0.5), (np.linalg.norm(hip - ankle, axis=-1), 0.95)):
        if (lengths > 0).any():
            return float(np.nanquantile(lengths, quantile))
    return _USUAL_LEG


def stretches(movement: Movement) -> Iterator[Stretch]:
    """One for each part of the recording between pauses, at its usual frame rate."""
    times, leg = movement.times, _leg_length(movement.joints)
    for rows in np.split(np.arange(len(times)), np.flatnonzero(after_pause(times))):
        if len(rows) < _FEWEST:
            continue
        duration = times[rows[-1]] - times[rows[0]]
        count = min(round(duration / np.median(np.diff(times[rows]))), 4 * len(rows))
        even = np.linspace(times[rows[0]], times[rows[-1]], count + 1)
        before, after = np.zeros((2, len(even), len(JOINTS)), int)
        share = np.full(before.shape, np.nan)
        for joint, seen in enumerate(np.isfinite(movement.joints[rows]).all(-1).T):
            if len(own := rows[seen]) < 2:
                continue
            place = np.interp(even, times[own], np.arange(len(own)))
            first = (place + 1e-6).astype(int).clip(max=len(own) - 2)
            before[:, joint], after[:, joint] = a, b = own[first], own[first + 1]
            way = (even - times[a]) / (times[b] - times[a])
            close = (b - a == 1) | (times[b] - times[a] <= _BRIDGED + duration / count)
            on_a_frame = np.minimum(abs(way), abs(way - 1)) < 1e-3
            share[:, joint] = np.where(on_a_frame | (close & (way > 0) & (way < 1)), way, np.nan)
        yield Stretch(movement, count / duration, leg, even, before, after, share)
