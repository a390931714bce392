"""The measures by which a run on one of the clips is judged, as means over the twelve limb joints."""

import numpy as np

import jaxtrack
from experiments._clips import LIMB_JOINTS, Clip
from jaxtrack.body import JOINTS

_WORST = 15  # frames
_HIPS = [JOINTS.index("left_hip"), JOINTS.index("right_hip")]


def score(clip: Clip, run: jaxtrack.Run) -> dict[str, float]:
    """px, worst_px and, where the clip has a 3D reference, world_mm, root_mm and cover90."""
    views = [
        clip.pixel_errors(run.joints_2d[:, i], run.frames, camera) for i, camera in enumerate(run.cameras)
    ]
    pixels = np.nanmean(np.array(views)[..., LIMB_JOINTS], axis=(0, 2))
    window = min(_WORST, len(pixels))
    scores = {"px": pixels.mean(), "worst_px": np.convolve(pixels, np.ones(window) / window, "valid").max()}
    if clip.calibrated:
        error = run.joints - clip.reference[run.frames]
        centred = error - error[:, _HIPS].mean(1, keepdims=True)
        scores["world_mm"] = 1000 * np.linalg.norm(error[:, LIMB_JOINTS], axis=-1).mean()
        scores["root_mm"] = 1000 * np.linalg.norm(centred[:, LIMB_JOINTS], axis=-1).mean()
        scores["cover90"] = np.mean((np.abs(error) <= 1.645 * run.joints_sd)[:, LIMB_JOINTS])
    return {name: float(value) for name, value in scores.items()}
