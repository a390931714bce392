"""Sending frames to the compiled step, and each frame's successor before its own result is awaited.

The host then decodes, crops and judges while the device filters. The successor is cropped by a plan that is
one frame older than it could be, and is sent again if that plan, or the track, has not held.
"""

import dataclasses
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.tracker._data import Frame
from jaxtrack.tracker._limbs import NO_LIMB, limb_due
from jaxtrack.tracker._rig import Rig
from jaxtrack.tracker._streaming import Report, Streamed, any_step, first_step, later_step
from jaxtrack.tracker._window import Window

_CONTENTS = [field.name for field in dataclasses.fields(Frame) if field.compare]


class Work(NamedTuple):
    """All that one step of one hypothesis depends on. With a `start`, it is a track's first."""

    belief: list
    frame: Frame
    windows: Window
    seconds: float
    branch: int
    start: Streamed | None = None

    def is_same(self, other: "Work") -> bool:
        return (
            self.belief is other.belief
            and self.start is other.start
            and self.seconds == other.seconds
            and all(getattr(self.frame, name) is getattr(other.frame, name) for name in _CONTENTS)
            and all(map(np.array_equal, self.windows, other.windows))
        )


class Stepper:
    """Runs the steps of every hypothesis. What it sends early changes no result."""

    def __init__(self, streamed: Streamed, rig: Rig, seed: int) -> None:
        self._streamed, self._rig, self._seed = streamed, rig, seed
        self._early: dict[int, tuple[Work, tuple]] = {}
        self.one_program = True  # whether the first step is the same program as the rest

    def _send(self, work: Work) -> tuple:
        crops = self._rig.crops_in(work.frame, work.windows, work.seconds)
        seed = np.random.SeedSequence([self._seed, work.frame.index, work.branch]).generate_state(2)
        limb = np.int32(limb_due(work.frame.time, work.seconds) if work.start is None else NO_LIMB)
        given = work.belief, crops, seed, limb
        if self.one_program:
            return any_step(self._streamed, *given, work.start is not None)
        return later_step(self._streamed, *given) if work.start is None else first_step(work.start, *given)

    def begin(self, work: Work) -> tuple[list, tuple]:
        """The next belief and the fields of a `Report`, which the device may not have finished."""
        early, results = self._early.pop(work.branch, (None, None))
        return results if early and results and early.is_same(work) else self._send(work)

    def send_early(self, work: Work) -> None:
        """Begin a step that is likely to be asked for next."""
        with suppress(InputError):  # it is raised again in its turn
            self._rig.check(work.frame)
            self._early[work.branch] = work, self._send(work)


def awaited(fields: tuple, frame: Frame) -> Report:
    """The report of a step, once the device has finished it."""
    report = Report(*jax.device_get(fields))
    if not (np.isfinite(report.mean).all() and np.isfinite(report.covariance).all()):
        raise InputError(f"frame {frame.index}: the filter's estimate is not finite; check the cues")
    return report
