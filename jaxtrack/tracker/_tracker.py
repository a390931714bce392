"""The tracker: fits a start, then takes frames one at a time and gives estimates as they become final."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import Body
from jaxtrack.cues import Cue, Floor
from jaxtrack.motion import Motion
from jaxtrack.tracker._catalogue import CUES, MOTIONS
from jaxtrack.tracker._data import Estimate, Frame, Start2D, Start3D
from jaxtrack.tracker._program import DIAGNOSTICS, Program, Report
from jaxtrack.tracker._rig import Rig
from jaxtrack.tracker._settings import Settings
from jaxtrack.tracker._shape import refine_shape
from jaxtrack.tracker._smoother import Steps
from jaxtrack.tracker._start import Hypothesis
from jaxtrack.tracker._starter import Starter
from jaxtrack.tracker._state import OUT, RETRY, Doubt, State, Track
from jaxtrack.tracker._summary import summaries
from jaxtrack.vision import Camera

SURVEY_FRAMES = 16
"""How many frames, spread over the clip, the tracker wants for its background."""

_FIGURES = (*DIAGNOSTICS, "image_support", "keypoint_support")
_CONTEST = 1.0  # seconds for which the hypotheses of a start compete
_HOPELESS = 150.0  # log evidence behind the leader at which a hypothesis drops out early
_LEAST_IMAGE_SUPPORT = (0.55, 0.75)  # to keep a track, and to regain one
_LEAST_KEYPOINT_SUPPORT = 0.6
_BLIND = 0.5  # seconds without any observation after which the track counts as lost
# The lasting error in a single camera's distance to the person, as a share of it, by what gave the scale.
_DISTANCE_ERROR = {"joints": 0.013, "floor": 0.025, "height": 0.04, "guess": 0.1}
_FLOOR_DRIFT = 5.0  # seconds, for a camera whose tilt is unknown


class Tracker:
    """Follows one person through frames given as arrays. `jaxtrack.track` wraps it for files.

    Args:
        first: the frame that `start` describes.
        start: the first pose; if None, that of the first frame's keypoints, or else one found in its image.
        cameras: one for each image. If None, `Camera.phone` is assumed.
        placed: whether the cameras' positions were measured. If not, the floor is unknown.
        settings: see `preset`.
        height: the person's stature in metres, which gives a 2D start its scale.
        seed: the same seed and frames give the same estimates.
        survey: frames spread over the clip, from which the background is learned.
        frame_rate: frames per second, roughly; each frame's own time is what the motion model uses.
        motion: replaces the settings' motion model.
        cues: replace the settings' cues.

    Attributes:
        body: the person's fitted dimensions.
        cameras: those given or assumed.
        notes: the assumptions made, as sentences for the user.
    """

    body: Body

    def __init__(
        self,
        first: Frame,
        start: Start3D | Start2D | None = None,
        cameras: Sequence[Camera] | None = None,
        *,
        placed: bool = True,
        settings: Settings | None = None,
        height: float | None = None,
        seed: int = 0,
        survey: Sequence[Frame] = (),
        frame_rate: float = 30.0,
        motion: Motion | None = None,
        cues: Sequence[Cue] | None = None,
    ) -> None:
        if not 0 < frame_rate < np.inf:
            raise InputError(f"the frame rate must be positive, not {frame_rate}")
        self.settings = settings = settings or Settings()
        self._rig = rig = Rig(first, cameras, placed)
        self._starter = Starter(rig, survey, height, settings.refine)
        self._seed, self._first = seed, first
        self._stride = max(1, int(np.ceil(frame_rate / settings.rate - 0.2)))
        self._period = self._stride / frame_rate
        self._lag = max(2, round(settings.lag / self._period)) if settings.smooth else 2 * (self._stride > 1)
        self.body, self._starts = self._starter.first(first, start, settings.hypotheses)
        scale = "joints" if isinstance(start, Start3D) else "floor" if self._starter.on_floor else "height"
        self._distance_error = (
            _DISTANCE_ERROR[scale if rig.calibrated else "guess"] if settings.model_error else None
        )
        chosen = self._usable_cues(
            [self._cue(name, scale) for name in settings.cues] if cues is None else cues
        )
        self.cameras, self.notes = rig.cameras, rig.notes + self._starter.notes
        rig.survey(self.body, self._starts[0].pose, [first, *survey])
        if settings.refine and first.images:
            shot = rig.shot(first, rig.sight(self.body, self._starts[0].pose), self._period)
            self.body, self._starts[0] = refine_shape(self.body, self._starts[0], rig.stacked, shot)
        tracked: Any = np.isin(self.body.dofs, settings.tracked_dofs)
        motion = MOTIONS[settings.motion]() if motion is None else motion
        held: Any = self._starts[0].pose
        program = Program(
            self.body, rig.stacked, chosen, motion, tracked, held, settings.filter, settings.effort
        )
        self._program = jax.device_put(program)

    def __repr__(self) -> str:
        cues = ", ".join(type(cue).__name__ for cue in self._program.cues)
        return f"Tracker({self.settings.filter}; {type(self._program.motion).__name__}; {cues})"

    def _cue(self, name: str, scale: str) -> Cue:
        cue = CUES[name]()
        if isinstance(cue, Floor) and not self._rig.calibrated:
            return dataclasses.replace(cue, drift=_FLOOR_DRIFT)
        if isinstance(cue, Floor) and scale == "floor" and len(self._rig.cameras) == 1:
            return dataclasses.replace(cue, level=0.0)
        return cue

    def _usable_cues(self, cues: Sequence[Cue]) -> tuple[Cue, ...]:
        for cue in cues:
            if not isinstance(cue, Cue):
                raise InputError(f"each cue must be a jaxtrack.cues.Cue, not a {type(cue).__name__}")
        given = {
            None: True,
            "image": bool(self._first.images),
            "keypoints": self._first.keypoints is not None,
        }
        usable = tuple(cue for cue in cues if given[cue.needs])
        if not any(cue.needs for cue in usable) and (wanted := {cue.needs for cue in cues if cue.needs}):
            raise InputError(f"these cues need {' or '.join(sorted(wanted))} data, and none was given")
        return usable

    def _begin(self, starts: list[Hypothesis], frame: Frame, steps: Steps | None = None) -> tuple[Track, ...]:
        """A track for each start, then as many that have dropped out as keep the state's shape."""
        tracks = []
        for start in starts:
            ahead = self._rig.sight(self.body, start.pose)
            belief = self._program.begin(start.pose, start.spread, self._rig.shot(frame, ahead, self._period))
            if steps is None:
                steps = Steps.empty(max(2 * self._lag, 1), self._stride, len(belief[0]), 1 + len(_FIGURES))
            tracks.append(Track(np.array(start.score, float), belief, ahead, steps, Doubt.none()))
        return (*tracks, *[tracks[0]._replace(score=OUT)] * (self.settings.hypotheses - len(tracks)))

    def init(self) -> Any:
        """The state before the first frame: a pytree of arrays whose shapes never change."""
        never = np.array(-np.inf)
        return State(
            np.array(0),
            never,
            never,
            np.array(self._first.time, float),
            self._begin(self._starts, self._first),
        )

    def _recovered(self, state: State, frame: Frame) -> State:
        """Start afresh in this frame, if the track has been lost for long enough and the frame allows it."""
        best, whole = state.best, self.settings.tracked in ("all", "full-body")
        if not (whole and best.doubt.lost > best.doubt.retry and self._starter.can_try(frame)):
            return state
        if starts := self._starter.again(
            frame, self.body, best.ahead[0, :, :2].mean(0), self.settings.hypotheses
        ):
            return state._replace(
                started=np.array(frame.time, float), tracks=self._begin(starts, frame, best.steps)
            )
        doubt = best.doubt._replace(retry=np.array(best.doubt.lost + min(best.doubt.lost, RETRY[1])))
        return state._replace(tracks=tuple(t._replace(doubt=doubt) if t is best else t for t in state.tracks))

    def _doubt(self, before: Doubt, report: Report, seconds: float) -> Doubt:
        image, keypoints = report.support
        watching = any(cue.needs == "keypoints" for cue in self._program.cues) and not self._first.images
        blind = np.array((before.blind + seconds) * (watching and np.isnan(keypoints)))
        if np.isnan(keypoints):
            unsupported = image < _LEAST_IMAGE_SUPPORT[bool(before.lost)]
        else:
            unsupported = keypoints < _LEAST_KEYPOINT_SUPPORT
        if unsupported or blind > _BLIND or report.failed:
            return Doubt(np.array(before.lost + seconds), blind, before.retry)
        return Doubt.none()._replace(blind=blind)

    def _advance(self, track: Track, frame: Frame, seconds: float, first: bool) -> Track:
        shot = self._rig.shot(frame, track.ahead, seconds)
        seed = np.random.SeedSequence([self._seed, frame.index]).generate_state(2)
        belief, report = self._program.advance(track.belief, shot, seed, first)
        if not (np.isfinite(report.mean).all() and np.isfinite(report.covariance).all()):
            raise InputError(f"frame {frame.index}: the filter's estimate is not finite; check the cues")
        doubt = self._doubt(track.doubt, report, seconds)
        figures = [doubt.lost > 0, *report.diagnostics, *report.support]
        link = (report.gain, report.residual, report.offset) if self.settings.smooth and not first else None
        steps = track.steps.with_step(
            (frame.index, frame.time), report.mean, report.covariance, figures, link
        )
        score = np.array(track.score + np.nan_to_num(report.diagnostics[0], neginf=-1e6))
        return Track(score, belief, report.ahead, steps, doubt)

    def _estimates(self, track: Track, count: int) -> list[Estimate]:
        rows = summaries(self._program, track.steps, count, self._distance_error)
        estimates = []
        for step, index, time, (pose, pose_sd, joints, joints_sd, samples) in rows:
            lost, *values = track.steps.figures[step].tolist()
            figures = dict(zip(_FIGURES, values, strict=True))
            estimates.append(
                Estimate(index, time, pose, pose_sd, joints, joints_sd, samples, bool(lost), figures)
            )
        return estimates

    def step(self, state: Any, frame: Frame) -> tuple[Any, list[Estimate]]:
        """Take the next frame, beginning with the first. Returns the estimates that are now final."""
        self._rig.check(frame)
        if not frame.time > state.seen:
            raise InputError(f"frame {frame.index} is at {frame.time} s, which is not after the frame before")
        skipped, now = state.frames % self._stride, np.array(frame.time, float)
        state = state._replace(frames=np.array(state.frames + 1), seen=now)
        if skipped:
            return state.with_each(
                lambda t: t._replace(steps=t.steps.with_skipped((frame.index, frame.time)))
            ), []
        state = self._recovered(state, frame)
        first = bool(state.frames == 1 or state.started == now)
        seconds = self._period if first else float(now - state.filtered)
        state = state._replace(filtered=now).with_each(
            lambda track: self._advance(track, frame, seconds, first)
        )
        best = state.best
        least = best.score - (0 if now - state.started > _CONTEST else _HOPELESS)
        state = state.with_each(lambda t: t if t is best or t.score > least else t._replace(score=OUT))
        if best.steps.used < len(best.steps.frames):
            return state, []
        ready = int(best.steps.used) - self._lag
        return state.with_each(lambda t: t._replace(steps=t.steps.without_oldest(ready))), self._estimates(
            best, ready
        )

    def finish(self, state: Any) -> list[Estimate]:
        """The estimates that `step` has not yet returned. The state can still go on."""
        return self._estimates(state.best, int(state.best.steps.used))
