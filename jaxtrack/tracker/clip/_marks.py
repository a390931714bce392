"""Which joints no camera shows, and where the keypoints contradict the fit."""

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Bool, Float

from jaxtrack.tracker._audit import FRAME_MISS, GRACE, JUDGED, LIMB_MISS, LIMBS, SURE, WITNESSES
from jaxtrack.tracker._start import CONFIDENT

_UNEXPLAINED = 0.1  # metres between a typical keypoint and the fit, beyond which they show no person
_NEIGHBOURS = 21  # frames over which that distance is judged


def unseen(confidence: Float[np.ndarray, "frames cameras joints"]) -> Bool[np.ndarray, "frames joints"]:
    return np.sum((confidence > CONFIDENT) @ WITNESSES.T, axis=1) == 0


def explained(misses: np.ndarray, confidence: np.ndarray) -> Bool[np.ndarray, "frames"]:
    """Whether a person fits the keypoints around each frame, in the camera that they fit best."""
    typical = np.ma.median(np.ma.masked_where(confidence == 0, misses), axis=2).min(1).filled(0)
    return (
        scipy.ndimage.median_filter(np.nan_to_num(typical, nan=np.inf), _NEIGHBOURS, mode="reflect")
        < _UNEXPLAINED
    )


def contradicted(
    times: np.ndarray, torsos: Float[np.ndarray, "frames cameras joints"], confidence: np.ndarray
) -> tuple[Bool[np.ndarray, "frames"], Bool[np.ndarray, "frames joints"]]:
    """The frames, and the limbs' joints, whose sure keypoints stay too many torsos away for too long."""
    sure = (confidence > SURE)[:, :, None] & np.vstack([JUDGED, LIMBS & JUDGED])
    each = np.ma.masked_where(~sure, np.broadcast_to(torsos[:, :, None], sure.shape)).mean(-1)
    # One camera's detector may err alone.
    doubts = np.ma.median(each, axis=1).filled(0) > [FRAME_MISS, *[LIMB_MISS] * len(LIMBS)]
    step = np.median(np.diff(times)) if len(times) > 1 else GRACE
    lost = scipy.ndimage.binary_opening(doubts, np.ones((int(GRACE / step) + 1, 1), bool))
    return lost[:, 0], lost[:, :1] | (lost[:, 1:] @ LIMBS)
