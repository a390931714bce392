"""Finding the cycles of a walk, and describing each as periodic curves.

A cycle runs between two moments at which the left thigh passes the right. It is kept if it lasts from 0.5 to
2 s, moves forward, turns little and ends in the posture in which it began.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxtrack.motion._activity import GRAVITY
from jaxtrack.motion._mixture import DOFS, POSTURE

HARMONICS = np.arange(1, 7)
_SAMPLES = 64  # phases at which a cycle is resampled
_HIPS = DOFS.index("left_hip_flexion"), DOFS.index("right_hip_flexion")
_SWING = 0.15  # radians by which each thigh must lead the other in a cycle
_DURATIONS = 0.5, 2.0  # seconds
_SLOWEST = 0.3  # metres per second, in the direction that the person faces
_CLOSURE = 0.12  # radians, RMS, between the postures at a cycle's ends
_TURN = 0.6  # radians in a cycle


def _crossings(lead: np.ndarray) -> Iterator[float]:
    """The fractional frames at which the left thigh passes the right, with hysteresis against jitter."""
    behind, crossing = lead[0] < 0, None
    for frame in range(1, len(lead)):
        if behind and lead[frame - 1] < 0 <= lead[frame]:
            crossing = frame - lead[frame] / (lead[frame] - lead[frame - 1])
        if crossing is not None and (lead[frame] > _SWING or frame == len(lead) - 1):
            yield crossing
            behind, crossing = False, None
        behind |= lead[frame] < -_SWING


def _resampled(poses: np.ndarray, start: float, stop: float) -> np.ndarray:
    frames = np.linspace(start, stop, _SAMPLES + 1)
    return np.stack([np.interp(frames, np.arange(len(poses)), column) for column in poses.T], axis=1)


def find_cycles(poses: Float[np.ndarray, "frames dofs"], frame_rate: float) -> list[tuple[float, float]]:
    """The first and last frame, as fractions, of each regular cycle of forward walking or running."""
    cycles = []
    for start, stop in pairwise(_crossings(poses[:, _HIPS[0]] - poses[:, _HIPS[1]])):
        cycle, seconds = _resampled(poses, start, stop), (stop - start) / frame_rate
        change, heading = cycle[-1] - cycle[0], cycle[:, 3].mean()
        if (
            _DURATIONS[0] < seconds < _DURATIONS[1]
            and change[0] * np.cos(heading) + change[1] * np.sin(heading) > _SLOWEST * seconds
            and np.sqrt(np.mean(change[POSTURE] ** 2)) < _CLOSURE
            and abs(change[3]) < _TURN
        ):
            cycles.append((start, stop))
    return cycles


def describe_cycle(
    poses: np.ndarray, frame_rate: float, leg: float, start: float, stop: float
) -> tuple[Float[np.ndarray, "terms dofs"], float]:
    """A cycle's Fourier coefficients (constant, cosines, sines) and the log of its cycles per unit time.

    The root's four curves are forward speed, sideways sway, rise and fall, and the swing of the heading.
    Lengths are in legs and times in √(leg / g), so that people of any size can be compared.
    """
    cycle = _resampled(poses, start, stop)
    duration = (stop - start) / frame_rate / np.sqrt(leg / GRAVITY)
    ground = (cycle[:, 0] + 1j * cycle[:, 1]) / leg
    ground = (ground - ground[0]) * np.exp(-1j * np.angle(ground[-1] - ground[0]))
    cycle[:, 1], cycle[:, 2] = ground.imag, cycle[:, 2] / leg
    cycle -= np.linspace(-0.5, 0.5, len(cycle))[:, None] * (cycle[-1] - cycle[0])  # close the loop
    cycle[:-1, 0] = np.diff(ground.real) * _SAMPLES / duration
    spectrum = np.fft.rfft(cycle[:-1], axis=0) / _SAMPLES
    spectrum[0, 1:4] = 0
    waves = 2 * spectrum[HARMONICS]
    return np.concatenate([spectrum[:1].real, waves.real, -waves.imag]), -np.log(duration)
