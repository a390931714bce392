"""Pauses in a video's time stamps, across which no motion is followed."""

import numpy as np

_SHORTEST = 1.0  # seconds; a person is not expected along their path for longer
_STEPS = 10  # of the usual length, so that a time lapse is not all pauses


def after_pause(times: np.ndarray) -> np.ndarray:
    """Whether each frame is the first after a pause."""
    steps = np.diff(times, prepend=times[:1])
    return steps > max(_SHORTEST, _STEPS * np.median(steps[1:]) if len(times) > 1 else 0)


def running_rate(times: np.ndarray) -> float:
    """Frames per second over two or more times, without the pauses."""
    paused = np.diff(times)[after_pause(times)[1:]]
    return float((len(times) - 1 - len(paused)) / (times[-1] - times[0] - paused.sum()))
