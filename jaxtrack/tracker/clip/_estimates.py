"""A fit as the `Estimate`s that a run stores."""

import numpy as np

from jaxtrack.body import JOINTS
from jaxtrack.tracker._data import Estimate
from jaxtrack.tracker._streaming import FIGURES
from jaxtrack.tracker.clip._result import ClipFit
from jaxtrack.tracker.clip._terms import SOLES
from jaxtrack.vision import CAMERA_PLACE

_UNKNOWN_SD = 1.0  # metres and radians, in a frame that the fit does not reach


def estimates_of(fit: ClipFit, frames: np.ndarray, times: np.ndarray, absent: np.ndarray) -> list[Estimate]:
    """For these frames of the video, some of which are known not to show the person."""
    if not len(frames):
        return []
    unknown, fit = absent | ~fit.covers(times), fit.resampled(times)
    own = fit.frames._asdict()
    own |= {
        name: np.where(unknown, np.float32(_UNKNOWN_SD), sd.T).T for name, sd in own.items() if "_sd" in name
    }
    columns = dict.fromkeys(FIGURES, np.full(len(frames), np.nan))  # Every run has the filter's columns.
    columns |= dict(zip(("ess", "acceptance", "divergences", "step_size"), fit.sampling.T, strict=True))
    columns |= {name: own[name] for name in ("posture_sd", "distance_sd")}
    columns |= {"absent": absent, "unproven": 0 * absent}
    columns |= {
        f"{JOINTS[sole]}_contact": chance * ~unknown
        for sole, chance in zip(SOLES, fit.contacts.T, strict=True)
    }
    if fit.camera_path is not None:
        columns |= dict(zip((*CAMERA_PLACE, "camera_sd"), fit.camera_path.T, strict=True))
    return [
        Estimate(
            int(frame),
            float(times[row]),
            own["pose"][row],
            own["pose_sd"][row],
            own["joints"][row],
            own["joints_sd"][row],
            fit.samples[row],
            bool(fit.lost[row] | unknown[row]),
            {name: float(column[row]) for name, column in columns.items()},
            fit.unseen[row] | unknown[row],
            fit.lost_joints[row] | unknown[row],
        )
        for row, frame in enumerate(frames)
    ]
