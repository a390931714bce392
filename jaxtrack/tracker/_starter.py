"""Where a track begins, and begins again: from 3D joints, from keypoints, or from a search of the image."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS, Body, retarget
from jaxtrack.motion import CentredPosePrior
from jaxtrack.tracker._data import Frame, Start2D, Start3D
from jaxtrack.tracker._rig import Rig
from jaxtrack.tracker._search import Search
from jaxtrack.tracker._start import Hypothesis, Knowledge, enough_keypoints, fit_keypoints, within_limits
from jaxtrack.tracker.clip._result import ClipFit

_USUAL_HEIGHT = 1.7
_OFF_THE_FLOOR = 0.06  # metres
_FLOOR_SD = 0.012  # metres, of a calibrated floor
_STATURE_SD = (0.07, 0.025)  # relative: among adults, and about a stated height
# Standard deviations of a 3D start, in metres and radians. The limb joints leave the first few open.
_START_SD = {"neck": 0.2, "ankle": 0.15, "rotation": 0.12, "root": 0.005, "heading": 0.03}
_REVEALED = (
    0.55  # the least share of a body found by search that the clip must show to be no part of the scene
)
_ADVICE = (
    "Without a detector, the camera must be still and the person in full view and walking. Install the "
    'detector (pip install ".[detect]") and leave out --no-detect, or mark the joints with `jaxtrack mark` '
    "and give them with --start, or give --keypoints"
)


def _close_spread(body: Body) -> np.ndarray:
    sd = [next((sd for word, sd in _START_SD.items() if word in name), 0.02) for name in body.dofs]
    return np.diag(np.array(sd, np.float32) ** 2)


class Starter:
    """Turns whatever shows where the person is into a body and hypotheses of its pose."""

    def __init__(self, rig: Rig, survey: Sequence[Frame], height: float | None, refine: bool) -> None:
        if height is not None and not 0 < height < np.inf:
            raise InputError(f"the height must be positive, not {height}")
        self._rig, self._survey, self._height, self._refine = rig, survey, height, refine
        self._search = Search(rig.cameras[0], survey, height)
        self._prior = CentredPosePrior.load()
        self.on_floor = rig.calibrated  # whether the person stands on z = 0
        self.notes: list[str] = []

    @property
    def _floor_sd(self) -> float:
        return _FLOOR_SD if self.on_floor else 1e3

    def _from_joints(self, joints: np.ndarray) -> tuple[Body, list[Hypothesis]]:
        if np.shape(joints) != (len(JOINTS), 3):
            raise InputError(f"a 3D start must have shape ({len(JOINTS)}, 3), not {np.shape(joints)}")
        body, poses = retarget(np.asarray(joints)[None])
        if self._height is not None:
            self.notes.append("The 3D start gives the body's size, so the height is not used.")
        return body, [Hypothesis(poses[0], _close_spread(body))]

    def _from_keypoints(
        self, frame: Frame, readings: list[np.ndarray], body: Body, count: int, **options: Any
    ) -> list[Hypothesis]:
        """Hypotheses taken from each reading in turn."""
        fit = partial(fit_keypoints, body, self._prior, self._rig.at(frame), known=Knowledge(self._floor_sd))
        fits = [fit(keypoints=keypoints, count=count, **options)[1] for keypoints in readings[:count]]
        return [found[rank] for rank in range(count) for found in fits if rank < len(found)][:count]

    def _measured(self, first: Frame, keypoints: np.ndarray) -> Body:
        """The median of the bodies that fit the start and, where it has keypoints, some of the survey."""
        # Shoes and proportions differ, so even a known height leaves the floor a say in the scale.
        scalable = self.on_floor or len(self._rig.cameras) > 1
        stature_sd = 1e-3 if not scalable else _STATURE_SD[self._height is not None]
        average, known = Body.human(self._height or _USUAL_HEIGHT), Knowledge(self._floor_sd, stature_sd, 1.0)
        fit = partial(fit_keypoints, average, self._prior, known=known, count=1)
        body, (best,) = fit(self._rig.at(first), keypoints, tries=24)
        if self.on_floor and abs(best.clearance) > _OFF_THE_FLOOR:
            self.on_floor = False
            self.notes.append("The feet are not near z = 0 at the start, so the floor's height is estimated.")
            return self._measured(first, keypoints)
        if self._height is None:
            source = "judged from the cameras" if scalable else f"taken to be {_USUAL_HEIGHT} m"
            self.notes.append(f"No height was given, so it is {source}.")
        bodies = [body]
        for frame in self._survey[1::2] if self._refine else ():
            if frame.keypoints is not None:
                with suppress(InputError):  # this frame shows too little, or no person
                    bodies.append(fit(self._rig.at(frame), frame.keypoints, tries=16)[0])
        return Body(jax.device_put(np.median([body.dimensions for body in bodies], axis=0)))

    def _readings(self, frame: Frame, near: np.ndarray | None = None) -> list[np.ndarray]:
        """The frame's keypoints if it has any; otherwise those of a search, in the first camera."""
        if frame.keypoints is not None:
            return [frame.keypoints] if enough_keypoints(frame.keypoints) else []
        blank = np.zeros((len(self._rig.cameras) - 1, len(JOINTS), 3))
        return [np.concatenate([found[None], blank]) for found in self._search(frame, near)]

    def from_fit(self, fit: ClipFit, frame: Frame) -> list[Hypothesis]:
        """The pose that a fit of the whole clip has in this frame, if it has one."""
        if (fitted := fit.at(frame.time)) is None:
            return []
        return [Hypothesis(within_limits(fit.body, fitted.pose), _close_spread(fit.body))]

    def first(
        self, frame: Frame, start: Start3D | Start2D | None, count: int, fit: ClipFit | None
    ) -> tuple[Body, list[Hypothesis]]:
        """The body, and up to `count` poses for the first frame."""
        if fit is not None:
            self.on_floor = False
            if found := self.from_fit(fit, frame):
                return fit.body, found
        if isinstance(start, Start3D):
            return self._from_joints(start.joints)
        if start is None:
            if not (readings := self._readings(frame)):
                raise InputError(f"nobody was found in frame {frame.index}. {_ADVICE}")
        elif isinstance(start, Start2D) and np.shape(start.keypoints) == self._rig.keypoints_shape:
            readings = [start.keypoints]
        else:
            raise InputError("the start must be a Start3D, or a Start2D with keypoints for each camera")
        body = self._measured(frame, readings[0]) if fit is None else fit.body
        return body, self._from_keypoints(frame, readings, body, count)

    def verify(self, frame: Frame, revealed: float) -> None:
        """Refuse a start from the search unless the person later leaves that place, as it assumes."""
        if revealed < _REVEALED:
            raise InputError(
                f"the figure found in frame {frame.index} cannot be told from the scene, because only "
                f"{revealed:.0%} of it ever moves away. {_ADVICE}"
            )

    def can_try(self, frame: Frame) -> bool:
        """Whether `again` has anything to work from."""
        return bool(frame.images) if frame.keypoints is None else enough_keypoints(frame.keypoints)

    def again(self, frame: Frame, body: Body, near: np.ndarray, count: int) -> list[Hypothesis]:
        """Poses from which to resume a track lost at this pixel of the first camera; perhaps none."""
        try:
            return self._from_keypoints(frame, self._readings(frame, near), body, count)
        except InputError:  # these keypoints are not a person's
            return []

    def mended(self, frame: Frame, body: Body, pose: np.ndarray) -> list[Hypothesis]:
        """A pose in the place of this one whose limbs lie on the frame's keypoints, if there is one."""
        try:
            return self._from_keypoints(frame, self._readings(frame), body, 1, near=pose, tries=5)
        except InputError:
            return []
