"""One run: check the folder, gather the inputs, start the tracker, and stream."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import jaxtrack
from jaxtrack import tracker as tracking
from jaxtrack._errors import InputError
from jaxtrack.io.runs import CHECKPOINT, Run, describe_body, describe_camera, describe_pairing, load
from jaxtrack.io.video import BrokenVideoError
from jaxtrack.lifting import Lifter
from jaxtrack.pipeline import _whole_clip as whole_clip
from jaxtrack.pipeline._arguments import CannotStartError, is_path, listed
from jaxtrack.pipeline._detection import Detection
from jaxtrack.pipeline._earlier import earlier_run, require_same
from jaxtrack.pipeline._footage import with_absences, with_camera_motion
from jaxtrack.pipeline._gather import gather
from jaxtrack.pipeline._inputs import Inputs, checksum
from jaxtrack.pipeline._kept_fit import discard_fit
from jaxtrack.pipeline._measure import measure_new_run
from jaxtrack.pipeline._output import Output
from jaxtrack.pipeline._stream import stream
from jaxtrack.vision import Camera
from jaxtrack.viz.report import REPORT, write_report

_STARTS, _BETWEEN_STARTS = (
    12,
    0.25,
)  # frames of keypoints that are tried as a start, and the seconds between them

_Source = tracking.Tracker | tracking.ClipSolver


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of `track`, but for the folder and the person.

    Attributes:
        sources: the videos, keypoints, cameras and start.
        reading: the options that `gather` takes.
        objects: the user's own motion model, cues or method.
        motions: the cameras' motions, once measured, which every person shares.
        shared: the "camera" that the first person placed, for the others, and whether the latest went
            "unfitted", and so placed none.
    """

    sources: dict[str, Any]
    reading: dict[str, Any]
    detection: Detection | None
    settings: tracking.Settings
    objects: dict[str, Any]
    height: float | None
    seed: int
    overlay: bool
    report: bool
    resume: bool
    overwrite: bool
    quiet: bool
    lifter: Lifter | None = None
    motions: dict = dataclasses.field(default_factory=dict)
    shared: dict = dataclasses.field(default_factory=dict)

    @property
    def paths(self) -> dict[str, list[str]]:
        """The sources that are files."""
        return {k: [str(Path(s).resolve()) for s in listed(v) if is_path(s)] for k, v in self.sources.items()}

    def _request(self, inputs: Inputs, detected: bool) -> dict[str, Any]:
        own_objects = self.objects | ({} if self.lifter is None else {"lifter": self.lifter})
        return {
            "frames": [inputs.frames.start, inputs.frames.stop],
            "height": None if self.height is None else float(self.height),
            "seed": int(self.seed),
            "settings": dataclasses.asdict(self.settings),
            "checksums": inputs.checksums() | {name: checksum(own) for name, own in own_objects.items()},
        } | ({"detector": True} if detected else {})

    def _starts(self, inputs: Inputs) -> list[Inputs]:
        """The inputs, and where the start is only the first good keypoints, the same with later ones."""
        later, seen = [inputs], [view.frames[view.points[..., 2].any(1)] for view in inputs.keypoints]
        for frame in (
            np.unique(np.concatenate(seen)).tolist() if seen and self.sources["start"] is None else ()
        ):
            if inputs.times[frame] >= inputs.times[later[-1].start_frame] + _BETWEEN_STARTS:
                start = tracking.Start2D(np.stack([view.at(frame) for view in inputs.keypoints]))
                note = f"No earlier keypoints make a person, so tracking begins at frame {frame}."
                later.append(
                    dataclasses.replace(inputs, start=start, start_frame=frame, notes=[*inputs.notes, note])
                )
            if len(later) == _STARTS:
                break
        return later

    def _tracker(self, inputs: Inputs, detected: bool, folder: Path) -> tuple[_Source, Inputs]:
        survey = inputs.survey(tracking.SURVEY_FRAMES)
        asked = self.settings, self.objects
        enough, guided = whole_clip.is_answer(inputs, *asked), whole_clip.is_guide(inputs, *asked)
        if not enough:
            cameras = inputs.cameras or [Camera.phone(*video.size) for video in inputs.videos]
            given = {"images": bool(inputs.videos), "keypoints": bool(inputs.keypoints), "fit": guided}
            tracking.compile_ahead(self.settings, cameras, **given)
        found = self.detection.found if self.detection else {}
        inputs = with_camera_motion(inputs, survey, found, self.motions, folder, self.quiet)
        errors: list[InputError] = []
        fit = None
        if enough or guided:
            options = whole_clip.arguments(inputs, self.shared.get("camera"))
            options |= {"height": self.height, "lengths": self.settings.refine, "lifter": self.lifter}
            options |= {"rate": self.settings.rate, "seed": self.seed}
            marked = with_absences(inputs) if detected else inputs
            if enough and (solver := whole_clip.solver(marked, *asked, options)):
                self.shared["unfitted"] = False
                return solver, marked
            fit = whole_clip.guide(folder, options, self.quiet) if guided else None
        self.shared["unfitted"] = fit is None
        if fit is None and self.lifter is not None:
            inputs.notes.append("The whole clip is not fitted in this run, so the lifter is not used.")
        if self.settings.solver == "hmc":
            inputs.notes.append("This run is filtered frame by frame, so HMC does not draw the whole clip.")
        for attempt in self._starts(inputs):
            attempt = with_absences(attempt) if detected else attempt
            if attempt.motions is not None or errors:
                survey = attempt.survey(tracking.SURVEY_FRAMES)
            first = next(attempt.read(attempt.start_frame))
            options = {"settings": self.settings, "height": self.height, "seed": self.seed, **self.objects}
            options |= {
                "placed": attempt.placed,
                "survey": survey,
                "frame_rate": attempt.frame_rate,
                "fit": fit,
            }
            try:
                return tracking.Tracker(first, attempt.start, attempt.cameras, **options), attempt
            except InputError as error:
                errors.append(error)
        discard_fit(folder)
        cause = str(errors[0])
        if self.detection and self.detection.failure and inputs.start is None:
            cause = f"nobody was found without the detector, which cannot run: {self.detection.failure}"
        raise CannotStartError(f"cannot start from {inputs.start_name}: {cause}") from errors[0]

    def numbers(self) -> list[int]:
        """Everyone's, with the main subject's first."""
        options = {"person": None, "detect": self.detection, "height": self.height}
        return list(gather(**self.sources, **self.reading, **options).everyone)

    def run(self, folder: Path, person: Any) -> Run:
        """Track one person into a folder that is locked."""
        earlier, detection = earlier_run(folder, self.paths, self.resume, self.overwrite), self.detection
        if earlier and detection and not detection.insist and "details" not in earlier:
            detection = None  # that run is from before there was one
        inputs = gather(**self.sources, **self.reading, person=person, detect=detection, height=self.height)
        detected = bool(detection and inputs.keypoints)
        request = self._request(inputs, detected)
        if earlier and earlier["status"] == "broken video":
            # The background was learned from the broken video, and frames near the break may be wrong.
            inputs.notes.append("A broken video stopped the earlier run, so it is tracked from its start.")
            earlier = None
        if earlier:
            require_same(folder, earlier, request)
        if (
            earlier
            and earlier["status"] != "complete"
            and earlier["jaxtrack_version"] != jaxtrack.__version__
        ):
            inputs.notes.append(
                "Another version of jaxtrack began this run, so it is tracked from its start."
            )
            earlier = None
        if not earlier or earlier["status"] != "complete":
            tracker, inputs = self._tracker(inputs, detected, folder)
            description = _describe(tracker, inputs, request, self.paths)
            output = Output(folder, description, tracker.cameras, inputs.camera_motion)
            for note in () if self.quiet else description["notes"]:
                print(f"Note: {note}", flush=True)
            _run(tracker, inputs, output, earlier, self.overlay, self.quiet)
        discard_fit(folder)
        run = load(folder)
        measure_new_run(run)
        if self.report and not (folder / REPORT).exists():
            write_report(run)
        return run


def _describe(
    tracker: _Source, inputs: Inputs, request: dict[str, Any], paths: dict[str, list[str]]
) -> dict[str, Any]:
    return {
        "jaxtrack_version": jaxtrack.__version__,
        "status": "running",
        "request": request,
        "inputs": paths,
        "notes": [*inputs.notes, *tracker.notes],
        "frame_rate": inputs.frame_rate,
        "cameras": [describe_camera(camera) for camera in tracker.cameras],
        "camera_frames": [describe_pairing(inputs.frames, own) for own in inputs.pairing.T],
        "joints": [point.name for point in tracker.body.skeleton.points],
        "dofs": tracker.body.dofs,
        "diagnostics": [],
        "samples": 0,
        "details": True,
        **describe_body(tracker.body),
    } | (
        {}
        if not isinstance(tracker, tracking.ClipSolver)
        else {"sample_dimensions": tracker.sample_dimensions.round(5).tolist()}
    )


def _run(
    tracker: _Source,
    inputs: Inputs,
    output: Output,
    earlier: dict[str, Any] | None,
    draw: bool,
    quiet: bool,
) -> None:
    state, next_frame = tracker.init(), inputs.start_frame
    if earlier and (output.folder / CHECKPOINT).exists():
        checkpoint = output.resume(earlier, state)
        state, next_frame = checkpoint.state, checkpoint.next_frame
        if not quiet:
            print(f"Resuming at frame {next_frame}.", flush=True)
    else:
        output.begin()
    try:
        stream(tracker, state, next_frame, inputs, output, draw, quiet)
    except BrokenVideoError as error:
        raise InputError(f"{error}; the {output.count} frames before it are in {output.folder}") from error
