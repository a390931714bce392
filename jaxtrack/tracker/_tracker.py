"""The tracker: fits a start, then takes frames one at a time and gives estimates as they become final."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import Body
from jaxtrack.cues import Contours, Cue, Floor
from jaxtrack.inference import Filter, Model
from jaxtrack.motion import Motion
from jaxtrack.tracker import _ledger as ledger
from jaxtrack.tracker._audit import Record, contradicts, disputed, judge, misses
from jaxtrack.tracker._catalogue import CUES, MOTIONS
from jaxtrack.tracker._data import Estimate, Frame, Start2D, Start3D
from jaxtrack.tracker._pose_filter import PoseFilter, as_method, pose_filter
from jaxtrack.tracker._pose_model import checked_cues, usable_cues
from jaxtrack.tracker._probation import PROBATION, Probation
from jaxtrack.tracker._rig import Rig
from jaxtrack.tracker._settings import Settings
from jaxtrack.tracker._shape import refine_shape
from jaxtrack.tracker._smoother import Steps
from jaxtrack.tracker._start import Hypothesis
from jaxtrack.tracker._starter import Starter
from jaxtrack.tracker._state import OUT, State, Track
from jaxtrack.tracker._stepper import Stepper, Work, awaited
from jaxtrack.tracker._streaming import Streamed
from jaxtrack.tracker.clip._result import ClipFit
from jaxtrack.vision import Camera

_CONTEST = 1.0  # seconds that hypotheses have to prove themselves: after a start, or once they differ
# Log evidence behind the leader at which a hypothesis drops out early. The right one can trail by 180.
_HOPELESS = 300.0
_BEHIND = 40.0  # likewise later on, where there are keypoints
_EVIDENCE_NOISE = 15.0  # by which the log evidences of two hypotheses differ by chance, over some seconds
_QUICK = 1.5  # statures a second across the image; a walker's foot is a little quicker
_RETRY = (0.25, 2.0)  # the first and the longest wait, in seconds, between attempts to recover a lost track
_MENDABLE = 1.0  # torsos from the keypoints within which a track is mended in place, and not begun anew
# The lasting error in a single camera's distance to the person, as a share of it, by what gave the scale.
_DISTANCE_ERROR = {"joints": 0.013, "floor": 0.025, "height": 0.04, "guess": 0.1}
_FLOOR_DRIFT = 5.0  # seconds, for a camera whose tilt is unknown

_Later = Callable[[], Frame | None]  # fetches the frame that will be filtered next, if it is known


def _has_keypoints(frame: Frame) -> bool:
    return frame.keypoints is not None and bool((frame.keypoints[..., 2] > 0).any())


def _is_turned(frame: Frame) -> bool:
    return frame.rotation is not None or frame.zoom is not None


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
        survey: frames spread over the clip, from which the background is learned. To save memory, their
            images may be reduced by a whole factor, as by Pillow's `reduce`.
        frame_rate: frames per second, roughly; each frame's own time is what the motion model uses.
        motion: replaces the settings' motion model.
        cues: replace the settings' cues.
        filter: a function from a `Model` to a `Filter`, which replaces the settings' method.
        fit: from `fit_clip`. It gives the body, the camera, the start and the uncertainty, and feeds the
            guide cue.

    Attributes:
        body: the person's fitted dimensions.
        cameras: those given or assumed.
        notes: the assumptions made, as sentences for the user.
        filter: the `PoseFilter` that it steps, on frames that it has cropped.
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
        filter: Callable[[Model], Filter] | None = None,
        fit: ClipFit | None = None,
    ) -> None:
        if not 0 < frame_rate < np.inf:
            raise InputError(f"the frame rate must be positive, not {frame_rate}")
        self.settings = settings = settings or Settings()
        if fit is not None and isinstance(start, Start3D):
            raise InputError("give either a 3D start or a fit of the clip, since each sets the body's size")
        self._fit, self._seed = fit, seed
        self._rig = rig = Rig(first, cameras if fit is None else [fit.camera], placed, fit)
        self._starter = Starter(rig, survey, height, settings.refine)
        self._first = first
        self._stride = max(1, int(np.ceil(frame_rate / settings.rate - 0.2)))
        self._period = self._stride / frame_rate
        self._lag = max(2, round(settings.lag / self._period)) if settings.smooth else 2 * (self._stride > 1)
        self.body, self._starts = self._starter.first(first, start, settings.hypotheses, fit)
        scale = "joints" if isinstance(start, Start3D) else "floor" if self._starter.on_floor else "height"
        self._distance_error = (
            _DISTANCE_ERROR[scale if rig.calibrated else "guess"] if settings.model_error else np.nan
        )
        wanted = [self._cue(name, scale) for name in settings.cues] if cues is None else checked_cues(cues)
        chosen = usable_cues(wanted, bool(first.images), first.keypoints is not None)
        self.cameras, self.notes = (
            rig.cameras,
            [*rig.notes, *(fit.notes if fit else ()), *self._starter.notes],
        )
        apart = rig.survey(self.body, self._starts[0].pose, [first, *survey])
        self._searched = start is None and first.keypoints is None
        if self._searched:
            self._starter.verify(first, apart)
        self._waiting = max(2 * self._lag, round(PROBATION / self._period) * self._searched, 1)
        if settings.refine and first.images:
            crops = rig.crops(first, rig.sight(self.body, self._starts[0].pose, first), self._period)
            self.body, refined = refine_shape(self.body, self._starts[0], crops, chosen, lengths=fit is None)
            self._starts[0] = refined if fit is None else self._starts[0]
        motion = MOTIONS[settings.motion]() if motion is None else motion
        self.filter: PoseFilter = pose_filter(
            self.body,
            rig.stacked,
            self._starts[0].pose,
            cues=chosen,
            motion=motion,
            method=as_method(filter or settings.filter, motion, settings.effort),
            spread=self._starts[0].spread,
            tracked=settings.tracked_dofs,
            crop=False,
        )
        self._streamed = jax.device_put(Streamed(self.filter))
        self._stepper = Stepper(self._streamed, rig, seed)

    def __repr__(self) -> str:
        subject = self.filter.subject
        cues = ", ".join(type(cue).__name__ for cue in subject.cues)
        return f"Tracker({self.settings.filter}; {type(subject.motion).__name__}; {cues})"

    def _cue(self, name: str, scale: str) -> Cue:
        cue = CUES[name]()
        if isinstance(cue, Floor) and self._fit is not None and self._fit.floor is not None:
            return dataclasses.replace(cue, level=self._fit.floor)
        if isinstance(cue, Floor) and not self._rig.calibrated:
            return dataclasses.replace(cue, drift=_FLOOR_DRIFT)
        if isinstance(cue, Floor) and scale == "floor" and len(self._rig.cameras) == 1:
            return dataclasses.replace(cue, level=0.0)
        return cue

    def _from(self, start: Hypothesis) -> Streamed:
        """The filter with another start. What is not tracked stays as in the first."""
        subject = self._streamed.filter.subject
        pose = np.where(subject.tracked, start.pose, subject.start)
        return eqx.tree_at(
            lambda s: (s.filter.subject.start, s.filter.subject.spread), self._streamed, (pose, start.spread)
        )

    def _begin(self, starts: list[Hypothesis], frame: Frame, steps: Steps | None = None) -> tuple[Track, ...]:
        """A track for each start, then as many that have dropped out as keep the state's shape."""
        tracks = []
        for start in starts:
            ahead = self._rig.sight(self.body, start.pose, frame)
            belief, mean, programs = self._from(start).begin(self._rig.crops(frame, ahead, self._period))
            self._stepper.one_program = len(programs) == 1
            if steps is None:
                steps = Steps.empty(
                    self._waiting, self._stride, len(mean), ledger.COLUMNS, self.settings.smooth
                )
            score = np.array(start.score, float)
            searched = self._searched if frame is self._first else frame.keypoints is None
            probation = Probation.begin(start.pose, self._rig.place, searched)
            places = start.pose, ahead, (self._rig.windows(ahead),) * 2
            tracks.append(Track(score, start[:2], belief, *places, steps, Record.fresh(), probation))
        return (*tracks, *[tracks[0]._replace(score=OUT)] * (self.settings.hypotheses - len(tracks)))

    def init(self) -> Any:
        """The state before the first frame: a pytree of arrays whose shapes never change."""
        never, started = np.array(-np.inf), np.array(self._first.time, float)
        tracks = self._begin(self._starts, self._first)
        return State(
            np.array(0), never, never, started, never, never, np.array(False), np.array(False), tracks
        )

    def _new_starts(self, state: State, frame: Frame) -> list[Hypothesis]:
        """Poses that suit this frame better than the track does; perhaps none."""
        best = state.best
        if (
            self._fit
            and (state.broken or best.record.lost.any() or best.record.blind)
            and (fitted := self._starter.from_fit(self._fit, frame))
        ):
            return fitted
        if (
            frame.keypoints is not None
            and not state.broken
            and misses(best.ahead, frame.keypoints)[0] < _MENDABLE
        ):
            for start in self._starter.mended(frame, self.body, best.pose):
                if not contradicts(self._rig.sight(self.body, start.pose, frame), frame.keypoints).any():
                    return [start]
        # The search reads the foreground, which a tracker of edges alone must do without.
        if not (state.broken or ((best.record.lost[0] or best.record.blind) and not self._edges_alone)):
            return []
        return self._starter.again(frame, self.body, best.ahead[0, :, :2].mean(0), self.settings.hypotheses)

    def _recovered(self, state: State, frame: Frame) -> State:
        """Start afresh in this frame, if the track or a limb is lost and the frame allows it."""
        record, whole = state.best.record, self.settings.tracked in ("all", "full-body")
        troubled = state.broken or record.lost[: 1 if frame.keypoints is None else None].any() or record.blind
        if not whole:
            return state._replace(broken=np.array(False))
        if not (troubled and frame.time >= state.retry and self._starter.can_try(frame)):
            return state
        # A search is slow, and one that has failed for long will likely fail again.
        waited = (
            (frame.time - state.started) * (frame.keypoints is None) if state.broken else record.doubted.max()
        )
        state = state._replace(retry=np.array(frame.time + np.clip(waited, *_RETRY)))
        if not (starts := self._new_starts(state, frame)):
            return state
        tracks = self._begin(starts, frame, state.best.steps)
        return state._replace(started=np.array(frame.time, float), broken=np.array(False), tracks=tracks)

    def _following(self, frame: Frame) -> Frame | None:
        """The frame that will be filtered after this one, if it can be had and sent early."""
        for since, later in enumerate(frame.upcoming, 1):
            if later.cut or later.absent:
                return None
            if self._due(since, later, _has_keypoints(frame)):
                return None if _is_turned(later) else later
        return None

    def _advance(
        self, track: Track, frame: Frame, following: _Later, seconds: float, first: bool, branch: int
    ) -> Track:
        rig, start = self._rig, self._from(Hypothesis(*track.start)) if first else None
        ahead = rig.sight(self.body, track.pose, frame) if _is_turned(frame) else track.ahead
        windows = rig.windows(ahead)
        if planned := not _is_turned(frame) and track.plans[0].may_replace(windows, ahead[..., :2]):
            windows = track.plans[0]
        belief, fields = self._stepper.begin(Work(track.belief, frame, windows, seconds, branch, start))
        if (later := following()) is not None and planned:  # a plan that fails wastes a step
            self._stepper.send_early(Work(belief, later, track.plans[1], later.time - frame.time, branch))
        report = awaited(fields, frame)
        verdict = judge(self.body, report, frame, np.asarray(rig.stacked.size), bool(track.record.lost[0]))
        record = track.record.after(verdict, seconds)
        probation = track.probation.after(track.pose, report.pose, self._rig.place, seconds)
        steps = ledger.with_filtered(track.steps, frame, report, record, first=first, proven=probation.passed)
        if probation.passed and probation.from_start and not track.probation.passed:
            steps = ledger.with_proof(steps)
        score = np.array(track.score + np.nan_to_num(report.figure("log_evidence"), neginf=-1e6))
        plans = track.plans[1], rig.windows(2 * report.ahead - report.seen)
        return Track(score, track.start, belief, report.pose, report.ahead, plans, steps, record, probation)

    def _is_at_risk(self, before: Track, track: Track, seconds: float) -> bool:
        """Whether a limb is in doubt; or, unless the video is live, is quick or has only edges."""
        moves = np.linalg.norm((track.ahead - before.ahead)[..., :2], axis=-1) / track.ahead[..., 2]
        hard = self._edges_alone or moves.max() > _QUICK * seconds
        return bool(track.record.doubted[1:].any() or (hard and self.settings.smooth))

    @property
    def _edges_alone(self) -> bool:
        return all(isinstance(cue, Contours) for cue in self.filter.subject.cues if cue.needs)

    def _filtered(self, state: State, frame: Frame) -> State:
        """Filter one frame under each hypothesis, and drop those that have fallen behind.

        Without keypoints nothing outside can contradict a track. So where it is at risk, copies of the best
        run with their own seeds, as witnesses.
        """
        now = np.array(frame.time, float)
        first = bool(state.frames == 1 or state.started == now)
        seconds = self._period if first else float(now - state.filtered)
        if first:
            state = state._replace(decision=np.array(now + _CONTEST))
        following, leader, before = cache(lambda: self._following(frame)), state.leader, state.best
        tracks = (
            self._advance(track, frame, following, seconds, first, branch) if track.score > OUT else track
            for branch, track in enumerate(state.tracks)
        )
        state = state._replace(filtered=now, tracks=tuple(tracks))
        if frame.keypoints is None:
            state = state.without_those_behind(_HOPELESS, _CONTEST).with_repeats_tied(leader)
            if self._is_at_risk(before, state.best, seconds):
                return state.branched()._replace(decision=np.array(now + _CONTEST))
            return state if now <= state.decision else state.without_repeats()
        if now <= state.decision:
            return state.without_those_behind(_HOPELESS)
        return state.without_those_behind(_BEHIND).without_repeats()

    def step(self, state: Any, frame: Frame) -> tuple[Any, list[Estimate]]:
        """Take the next frame, beginning with the first. Returns the estimates that are now final."""
        self._rig.check(frame)
        if not frame.time > state.seen:
            raise InputError(f"frame {frame.index} is at {frame.time} s, which is not after the frame before")
        now = np.array(frame.time, float)
        ended = state.frames > 0 and (frame.cut or frame.absent) and not state.broken
        if ended:
            state = state._replace(broken=np.array(True), started=now, retry=now)
        state = state._replace(frames=np.array(state.frames + 1), seen=now)
        skippable = state.frames > 1 and self._stride > 1 and not ended
        if skippable and not self._due(state.best.steps.since_newest, frame, state.had_keypoints):
            return state.with_steps(lambda steps: steps.with_skipped((frame.index, frame.time))), []
        state = state._replace(had_keypoints=np.array(_has_keypoints(frame)))
        if not frame.absent:
            state = self._recovered(state, frame)
        if state.broken:
            state = state.with_steps(lambda steps: ledger.with_held(steps, frame))
        else:
            state = self._filtered(state, frame)
        best = state.best
        if best.steps.used < len(best.steps.frames):
            return state, []
        ready = int(best.steps.used) - self._lag
        found, drawn = self._estimates(state, ready)
        return state.with_steps(lambda steps: steps.without_oldest(ready, drawn)), found

    def _estimates(self, state: State, count: int) -> tuple[list[Estimate], np.ndarray]:
        """`ledger.estimates` of the best hypothesis, with some paths on the others that are still running."""
        best, fit = state.best, self._fit if self.settings.model_error else None
        found, drawn = ledger.estimates(
            self._streamed, best.steps, count, self._seed, self._distance_error, fit
        )
        rivals = [track for track in state.tracks if track is not best and track.score > OUT]
        sizes = np.asarray(self.body.dimensions)[self.body.dimension_names.index("torso")], self._rig.place
        odds = np.exp([(rival.score - best.score) / _EVIDENCE_NOISE for rival in rivals])
        chances = odds / (1 + odds.sum())
        for rival, chance, taken in zip(rivals, chances, chances.cumsum() - chances, strict=True):
            others, _ = ledger.estimates(self._streamed, rival.steps, count, self._seed, np.nan, None)
            found = [ledger.with_rival(*pair, chance, taken) for pair in zip(found, others, strict=True)]
            if self._first.keypoints is None:
                found = [disputed(*pair, *sizes) for pair in zip(found, others, strict=True)]
        return found, drawn

    def _due(self, since: int, frame: Frame, had_keypoints: bool) -> bool:
        """Whether to filter a frame that is this many after the last filtered one, and not interpolate it."""
        # A detector may run on every k-th frame; fall into step with it.
        return since >= self._stride or (_has_keypoints(frame) and not had_keypoints)

    def finish(self, state: Any) -> list[Estimate]:
        """The estimates that `step` has not yet returned. The state can still go on."""
        return self._estimates(state, int(state.best.steps.used))[0]
