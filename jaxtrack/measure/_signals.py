"""Smoothing, turning points and corners of signals on an even clock. Times are in frames."""

import numpy as np
import scipy  # loads its submodules on first use


def smoothed(values: np.ndarray, frames: float) -> np.ndarray:
    """Under a Gaussian window with this standard deviation. The ends keep their slope."""
    if frames < 0.25 or len(values) < 2:
        return values
    reach = int(4 * frames + 1)
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "reflect", reflect_type="odd")
    return scipy.ndimage.gaussian_filter1d(padded, frames, axis=0)[reach:-reach]


def spans(marked: np.ndarray) -> list[slice]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [slice(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]


def at(values: np.ndarray, frames: np.ndarray | float) -> np.ndarray:
    """Rows between frames, interpolated; NaN for a frame that is NaN."""
    frames = np.clip(frames, 0, len(values) - 1)
    before = np.nan_to_num(frames).astype(int).clip(max=len(values) - 2)
    share = np.reshape(frames - before, np.shape(frames) + (1,) * (values.ndim - 1))
    return values[before] * (1 - share) + values[before + 1] * share


def turning_points(values: np.ndarray, least: float) -> list[int]:
    """Highs and lows in turn, each at least `least` from the next. The first and last may be the ends."""
    points: list[int] = []
    low = high = direction = 0
    series = values.tolist()
    for frame, value in enumerate(series):
        low, high = (frame if value < series[low] else low), (frame if value > series[high] else high)
        if direction <= 0 and value - series[low] >= least:
            points.append(low)
            direction, high = 1, frame
        elif direction >= 0 and series[high] - value >= least:
            points.append(high)
            direction, low = -1, frame
    return [*points, high if direction > 0 else low] if points else []


def slowing(values: np.ndarray, slope: float) -> float:
    """When a rising signal's slope falls below `slope` for good: at an end, if it never does or always has.

    That is where `values` less a line of that slope is highest, which a glitch elsewhere does not move.
    """
    lead = values - slope * np.arange(len(values))
    top = int(lead.argmax())
    if not 0 < top < len(values) - 1:
        return float(top)
    before, peak, after = lead[top - 1 : top + 2]
    return top + 0.5 * float((after - before) / (2 * peak - before - after))


def quickening(values: np.ndarray, slope: float) -> float:
    """When a rising signal's slope first exceeds `slope`; see `slowing`."""
    return len(values) - 1 - slowing(-values[::-1], slope)


def crossing(values: np.ndarray, level: float) -> float:
    """When a signal last rises through `level`: at an end, if it stays above or ends below."""
    below = np.flatnonzero(values < level)
    if not len(below) or below[-1] == len(values) - 1:
        return float(below[-1]) if len(below) else 0.0
    last = below[-1]
    return float(last + (level - values[last]) / (values[last + 1] - values[last]))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def leftward(forward: np.ndarray) -> np.ndarray:
    """Horizontal vectors, turned a quarter to the left."""
    return np.stack([-forward[..., 1], forward[..., 0]], -1)


def known_mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of what is not NaN; NaN, with no warning, if all is."""
    count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)
