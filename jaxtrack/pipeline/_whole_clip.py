"""The fit of the whole clip that goes before tracking, where one camera has keypoints."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._pauses import after_pause
from jaxtrack.cues import Guide
from jaxtrack.pipeline._inputs import Inputs
from jaxtrack.pipeline._kept_fit import kept_fit
from jaxtrack.pipeline._progress import progress_bar
from jaxtrack.tracker import ClipFit, Settings, Start3D, fit_clip
from jaxtrack.vision import Camera

# Relative. Lenses run from wide to long; and a stated one is cropped by stabilisation and by the video mode.
_UNKNOWN_FOCAL_SD, _STATED_FOCAL_SD = 0.3, 0.08


def is_wanted(inputs: Inputs, settings: Settings, cues: Sequence[Any]) -> bool:
    """Whether a cue would use the fit, and the run may look ahead and moves the whole body."""
    guided = any(isinstance(cue, Guide) or (isinstance(cue, str) and cue == "guide") for cue in cues)
    alone = len(inputs.keypoints) == 1 and not isinstance(inputs.start, Start3D)
    return guided and alone and settings.smooth and settings.tracked == "all"


def _fit(quiet: bool, **arguments: Any) -> ClipFit:
    with progress_bar("fitting the clip", len(arguments["times"]), quiet) as bar:
        return fit_clip(**arguments, progress=bar.update)


def fitted(
    folder: Path, inputs: Inputs, height: float | None, known: Camera | None, quiet: bool, **options: Any
) -> ClipFit | None:
    """The fit, or None if the keypoints make no person. `known` is a camera placed by another's fit."""
    view = inputs.keypoints[0]
    rows = np.flatnonzero((view.frames >= inputs.start_frame) & (view.frames < inputs.frames.stop))
    frames, motion = view.frames[rows], inputs.motions[0] if inputs.motions else None
    camera = known or (inputs.cameras[0] if inputs.cameras else Camera.phone(*inputs.videos[0].size))
    options |= {"placed": known is not None or (inputs.placed and inputs.cameras is not None)}
    shots = np.cumsum(after_pause(inputs.times))[frames]
    if motion is not None:
        own = frames - inputs.span.start
        shots = shots + np.cumsum(motion.cut)[own]
        options |= {} if motion.still else {"rotation": motion.rotation[own], "zoom": motion.zoom[own]}
    # A camera's turns were measured under the assumed focal length, which must then stay.
    if not (options["placed"] or inputs.calibrated or "rotation" in options):
        stated = inputs.videos and inputs.videos[0].field_of_view
        options["focal_sd"] = _STATED_FOCAL_SD if stated else _UNKNOWN_FOCAL_SD
    options |= {"height": height, "depths": None if view.depths is None else view.depths[rows]}
    options |= {"keypoints": view.points[rows], "times": inputs.times[frames], "camera": camera}
    options["cuts"] = np.diff(shots, prepend=0) > 0
    try:
        return kept_fit(folder, options, partial(_fit, quiet))
    except InputError:  # the search for a start says what is wrong with them
        return None
