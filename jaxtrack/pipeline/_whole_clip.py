"""The fit of the whole clip, where there are keypoints: as the run's answer, or as a guide for the filter."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._pauses import after_pause
from jaxtrack.body import JOINTS
from jaxtrack.cues import Guide
from jaxtrack.pipeline._arguments import listed
from jaxtrack.pipeline._carried import as_carried
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._kept_fit import kept_fit
from jaxtrack.pipeline._progress import progress_bar
from jaxtrack.tracker import (
    CUES,
    PRESETS,
    ClipFit,
    ClipSolver,
    Estimate,
    Frame,
    Settings,
    Start3D,
    estimates_of,
    fit_clip,
)
from jaxtrack.vision import Camera

# Relative. Lenses run from wide to long; and a stated one is cropped by stabilisation and by the video mode.
_UNKNOWN_FOCAL_SD, _STATED_FOCAL_SD = 0.3, 0.08
_USUAL, _OF_FILTER = (PRESETS["default"], PRESETS["fast"]), ("filter", "motion", "model_error")


def _cues(settings: Settings, objects: dict[str, Any]) -> list[Any]:
    return listed(objects.get("cues", settings.cues))


def _is_possible(inputs: Inputs, settings: Settings) -> bool:
    """Whether the run has keypoints, may look ahead and moves the whole body."""
    free = bool(inputs.keypoints) and not isinstance(inputs.start, Start3D)
    return free and settings.smooth and settings.tracked == "all"


def is_answer(inputs: Inputs, settings: Settings, objects: dict[str, Any]) -> bool:
    """Whether the run can be fitted, and asks for nothing that only the filter has."""
    own = any(name in objects or getattr(settings, name) != getattr(_USUAL[0], name) for name in _OF_FILTER)
    plain = not objects and settings.cues in [usual.cues for usual in _USUAL]
    wanted = settings.solver == "hmc" or (settings.solver == "laplace" and plain)
    return wanted and not own and _is_possible(inputs, settings)


def is_guide(inputs: Inputs, settings: Settings, objects: dict[str, Any]) -> bool:
    """Whether one of the filter's cues asks for the fit, and can have it."""
    asked = any(
        isinstance(c, Guide) or (isinstance(c, str) and c == "guide") for c in _cues(settings, objects)
    )
    return asked and len(inputs.keypoints) == 1 and _is_possible(inputs, settings)


class _Images:
    """The views of each frame from the start on. Frames that are asked for in order are decoded once."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._next = inputs, np.inf
        self._frames: Iterator[Frame] = iter(())

    def __getitem__(self, row: int) -> tuple[np.ndarray, ...]:
        index = self._inputs.start_frame + row
        if index < self._next:
            self._frames = self._inputs.read(index)
        self._next = index + 1
        return next(frame.images for frame in self._frames if frame.index == index)


def _sampling(inputs: Inputs, settings: Settings, objects: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `fit_clip` that ask for HMC. Its density takes the place of the usual cues."""
    usual = {name for preset in _USUAL for name in preset.cues}
    further = (cue for cue in _cues(settings, objects) if not (isinstance(cue, str) and cue in usual))
    made = (CUES[cue]() if isinstance(cue, str) and cue in CUES else cue for cue in further)
    cues = [cue for cue in made if inputs.videos or getattr(cue, "needs", None) != "image"]
    return {"cues": cues, "images": _Images(inputs) if inputs.videos else None}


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
    if inputs.sided is not None:
        found["sided"] = inputs.sided[frames]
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


def solver(
    inputs: Inputs, settings: Settings, objects: dict[str, Any], arguments: dict[str, Any]
) -> ClipSolver | None:
    """None if the keypoints make no person, or leave a long gap through which only the images can lead."""
    sampling = _sampling(inputs, settings, objects) if settings.solver == "hmc" else {}
    try:
        found = ClipSolver.of(**as_carried(inputs, arguments), **sampling)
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
