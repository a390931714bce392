"""The fit of the whole clip, where there are keypoints: as the run's answer, or as a guide for the filter."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._pauses import after_pause
from jaxtrack.body import JOINTS
from jaxtrack.cues import Guide
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._kept_fit import kept_fit
from jaxtrack.pipeline._progress import progress_bar
from jaxtrack.tracker import PRESETS, ClipFit, ClipSolver, Estimate, Settings, Start3D, estimates_of, fit_clip
from jaxtrack.vision import Camera

# Relative. Lenses run from wide to long; and a stated one is cropped by stabilisation and by the video mode.
_UNKNOWN_FOCAL_SD, _STATED_FOCAL_SD = 0.3, 0.08


def is_possible(inputs: Inputs, settings: Settings, cues: Sequence[Any]) -> bool:
    """Whether a cue asks for the fit, and the run has keypoints, may look ahead and moves the whole body."""
    guided = any(isinstance(cue, Guide) or (isinstance(cue, str) and cue == "guide") for cue in cues)
    free = bool(inputs.keypoints) and not isinstance(inputs.start, Start3D)
    return guided and free and settings.smooth and settings.tracked == "all"


def is_enough(settings: Settings, objects: dict[str, Any]) -> bool:
    """Whether the run asks for nothing that only the filter has."""
    usual = PRESETS["default"]
    same = all(
        getattr(settings, name) == getattr(usual, name) for name in ("filter", "motion", "model_error")
    )
    return same and not objects and settings.cues in (usual.cues, PRESETS["fast"].cues)


def arguments(inputs: Inputs, known: Camera | None) -> dict[str, Any]:
    """Those of `fit_clip` that come from the inputs. `known` is a camera placed by another person's fit."""
    frames, views = np.arange(inputs.start_frame, inputs.frames.stop), inputs.keypoints
    points, depths = (np.zeros((len(frames), len(views), len(JOINTS), *last), "f") for last in ((3,), ()))
    for column, view in enumerate(views):
        rows = np.isin(view.frames, frames)
        points[view.frames[rows] - frames[0], column] = view.points[rows]
        depths[view.frames[rows] - frames[0], column] = 0 if view.depths is None else view.depths[rows]
    cameras = [known] if known else inputs.cameras or [Camera.phone(*inputs.videos[0].size)]
    placed = known is not None or len(cameras) > 1 or (inputs.placed and inputs.cameras is not None)
    found = {"keypoints": points, "times": inputs.times[frames], "camera": cameras, "depths": depths}
    cuts = after_pause(inputs.times)[frames]
    for motion in filter(None, inputs.motions or ()):
        cuts = cuts | motion.cut[frames - inputs.span.start]
    if inputs.camera_motion(frames[0])[0] is not None:
        found["rotation"], found["zoom"] = map(
            np.array, zip(*map(inputs.camera_motion, frames.tolist()), strict=True)
        )
    # A camera's turns were measured under the assumed focal length, which must then stay.
    elif not (placed or inputs.calibrated):
        stated = inputs.videos and inputs.videos[0].field_of_view
        found["focal_sd"] = _STATED_FOCAL_SD if stated else _UNKNOWN_FOCAL_SD
    return found | {"placed": placed, "cuts": cuts & (frames > frames[0])}


def _fit(quiet: bool, **arguments: Any) -> ClipFit:
    with progress_bar("fitting the clip", len(arguments["times"]), quiet) as bar:
        return fit_clip(**arguments, progress=bar.update)


def guide(folder: Path, arguments: dict[str, Any], quiet: bool) -> ClipFit | None:
    """The fit for a filter, or None if the keypoints make no person."""
    try:
        return kept_fit(folder, arguments, partial(_fit, quiet))
    except InputError:  # the search for a start says what is wrong with them
        return None


def solver(inputs: Inputs, arguments: dict[str, Any]) -> ClipSolver | None:
    """None if the keypoints make no person, or leave a long gap through which only the images can lead."""
    try:
        found = ClipSolver.of(**arguments)
    except InputError:
        return None
    bridged = found.reaches(arguments["times"]) | (inputs.absent is not None)
    return found if bridged.all() or not inputs.videos else None


def estimates(
    solver: ClipSolver, inputs: Inputs, state: np.ndarray, first: int, stop: int
) -> Iterator[tuple[np.ndarray, int, list[Estimate]]]:
    """From frame `first`, a window at a time: the state and the frame to go on from, and the estimates."""
    for fit, until, following in solver.parts(state):
        frames = np.arange(first, min(max(int(np.searchsorted(inputs.times, until)), first), stop))
        absent = (frames < inputs.start_frame) | (inputs.absent is not None and inputs.absent[frames])
        first += len(frames)
        yield following, first, estimates_of(fit, frames, inputs.times[frames], absent)
        if first == stop:
            return
