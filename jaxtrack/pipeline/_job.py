"""One run: check the folder, gather the inputs, start the tracker, and stream."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxtrack
from jaxtrack import tracker as tracking
from jaxtrack._errors import InputError
from jaxtrack.io.keypoints import CORRECTIONS, Correction, corrections_text
from jaxtrack.io.runs import (
    CHECKPOINT,
    Followed,
    Run,
    describe_body,
    describe_camera,
    describe_pairing,
    load,
    write_followed,
)
from jaxtrack.io.video import BrokenVideoError
from jaxtrack.lifting import Lifter
from jaxtrack.pipeline import _whole_clip as whole_clip
from jaxtrack.pipeline._arguments import CannotStartError, is_path, listed
from jaxtrack.pipeline._carried import travel_notes, with_travel
from jaxtrack.pipeline._detection import Detection
from jaxtrack.pipeline._detection_tables import ENTRY, checksums_of, detection_tables, replace_tables
from jaxtrack.pipeline._earlier import earlier_run, require_same
from jaxtrack.pipeline._footage import footage_notes, with_absences, with_camera_motion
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
        corrections: the rows of the user's table, for everyone, and `corrections_file` its path.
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
    corrections: Sequence[Correction] = ()
    corrections_file: Any = None
    motions: dict = dataclasses.field(default_factory=dict)
    shared: dict = dataclasses.field(default_factory=dict)
    camera_travels: bool | None = None

    @property
    def paths(self) -> dict[str, list[str]]:
        """The sources that are files."""
        sources = self.sources | ({"corrections": self.corrections_file} if self.corrections_file else {})
        return {k: [str(Path(s).resolve()) for s in listed(v) if is_path(s)] for k, v in sources.items()}

    def _request(self, inputs: Inputs, detected: bool, corrections: Sequence[Correction]) -> dict[str, Any]:
        own_objects = self.objects | ({} if self.lifter is None else {"lifter": self.lifter})
        if corrections:
            own_objects["corrections"] = np.frombuffer(corrections_text(corrections).encode(), np.uint8)
        if inputs.detected and not detected:  # A table's depths can be edited too.
            own_objects["depths"] = [view.depths for view in inputs.keypoints]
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

    def _tracker(self, inputs: Inputs, folder: Path) -> tuple[_Source, Inputs]:
        survey = inputs.survey(tracking.SURVEY_FRAMES)
        asked = self.settings, self.objects
        enough, guided = whole_clip.is_answer(inputs, *asked), whole_clip.is_guide(inputs, *asked)
        if not enough:
            cameras = inputs.cameras or [Camera.phone(*video.size) for video in inputs.videos]
            given = {"images": bool(inputs.videos), "keypoints": bool(inputs.keypoints), "fit": guided}
            tracking.compile_ahead(self.settings, cameras, **given)
        shown = self.detection.found if self.detection else [inputs.everyone]
        found = {
            video.name: list(people.values()) for video, people in zip(inputs.videos[:1], shown, strict=False)
        }
        inputs = with_camera_motion(inputs, survey, found, self.motions, folder, self.quiet)
        errors: list[InputError] = []
        fit = None
        if enough or guided:
            options = whole_clip.arguments(inputs, self.shared.get("camera"))
            options |= {"height": self.height, "lengths": self.settings.refine, "lifter": self.lifter}
            options |= {"rate": self.settings.rate, "seed": self.seed}
            marked = _with_gaps_marked(inputs)
            marked = with_travel(marked, self.camera_travels, options) if enough else marked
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
            attempt = _with_gaps_marked(attempt)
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
        options: dict[str, Any] = {"detect": self.detection, "height": self.height, "census": True}
        main = 0 if self.detection else None  # To ask for a number is to insist on the detector.
        return list(gather(**self.sources, **self.reading, **options, person=main).everyone)

    def _write_tables(self, folder: Path, inputs: Inputs, detected: bool, resumed: bool) -> dict[str, Any]:
        """Write the tables of detections, and return their entry in the description."""
        tables = detection_tables(inputs, self.detection.found) if detected and self.detection else {}
        if not resumed:
            inputs.notes.extend(
                replace_tables(folder, tables, [p for own in self.paths.values() for p in own])
            )
        return {ENTRY: checksums_of(tables)} if tables else {}

    def run(self, folder: Path, person: Any, among_all: bool = False) -> Run:
        """Track one person into a folder that is locked."""
        earlier, detection = earlier_run(folder, self.paths, self.resume, self.overwrite), self.detection
        if earlier and detection and not detection.insist and "details" not in earlier:
            detection = None  # that run is from before there was one
        rows = [row for row in self.corrections if row.person is None or [row.person] == listed(person)]
        options = {"person": person, "detect": detection, "height": self.height, "corrections": rows}
        inputs = gather(**self.sources, **self.reading, **options)
        unused = (folder.parent if among_all else folder) / CORRECTIONS
        if unused.exists() and not self.corrections_file:
            inputs.notes.append(f"{unused} is not used, since it was not given as --corrections.")
        detected = bool(detection and inputs.keypoints)
        request = self._request(inputs, detected, rows)
        if self.camera_travels is not None:
            request["camera_travels"] = bool(self.camera_travels)
        if self.camera_travels and max(len(inputs.videos), len(inputs.keypoints)) > 1:
            raise InputError("--camera-travels takes one camera")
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
            tracker, inputs = self._tracker(inputs, folder)
            inputs.notes.extend([*footage_notes(inputs), *travel_notes(inputs, self.camera_travels, tracker)])
            tables = self._write_tables(folder, inputs, detected, bool(earlier))
            description = _describe(tracker, inputs, request, self.paths) | tables
            output = Output(folder, description, tracker.cameras, inputs.camera_motion, inputs.disregarded)
            for note in () if self.quiet else description["notes"]:
                print(f"Note: {note}", flush=True)
            followed = Followed(inputs.uncorrected, inputs.own_times, person if among_all else None)
            _run(tracker, inputs, followed, output, earlier, self.overlay, self.quiet)
        discard_fit(folder)
        run = load(folder)
        measure_new_run(run)
        if self.report and not (folder / REPORT).exists():
            write_report(run)
        return run


def _with_gaps_marked(inputs: Inputs) -> Inputs:
    """With `absent` set, no gap in the keypoints is handed to the filter to guess from the images."""
    inputs = with_absences(inputs) if inputs.detected else inputs
    if inputs.disregarded is None:
        return inputs
    whole = np.logical_and.reduce(inputs.disregarded, axis=1)
    return dataclasses.replace(inputs, absent=whole if inputs.absent is None else whole | inputs.absent)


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
    followed: Followed,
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
    if followed.keypoints:
        write_followed(output.folder, followed)
    try:
        stream(tracker, state, next_frame, inputs, output, draw, quiet)
    except BrokenVideoError as error:
        raise InputError(f"{error}; the {output.count} frames before it are in {output.folder}") from error
