"""Plots of how well inference went: likelihood surfaces, chains and a filter's figures."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxtrack._errors import InputError
from jaxtrack.io.runs import Run
from jaxtrack.viz._plots import shade_lost

_MOST_TRACES = 8
_MOST_COORDINATES = 6


def plot_likelihood(
    log_likelihood: Callable[[Any], Any],
    centre: ArrayLike,
    vary: Sequence[int | str] = (0, 1),
    *,
    span: float | Sequence[float] = 1.0,
    names: Sequence[str] | None = None,
    points: int = 41,
    ax: Axes | None = None,
) -> Axes:
    """A function of a vector along one coordinate, as a curve, or two, as a surface.

    Args:
        log_likelihood: vector to scalar; it is mapped over the grid by JAX.
        centre: where the other coordinates are held. It is marked.
        vary: the one or two coordinates, by place or by name.
        span: how far to go either way; one value, or one for each.
        names: of all coordinates, such as `body.dofs`.
        points: along each coordinate.
        ax: axes to draw in.
    """
    middle = np.asarray(centre, np.float32)
    labels = list(names or (f"x[{i}]" for i in range(middle.size)))
    chosen = [labels.index(item) if item in labels else item for item in vary]
    places = [place for place in chosen if not isinstance(place, str) and 0 <= place < middle.size]
    if middle.ndim != 1 or len(set(places)) != len(vary) or len(vary) not in (1, 2):
        raise InputError(
            f"`vary` must be one or two of the {middle.size} coordinates of a vector, not {vary!r}"
        )
    spans = np.broadcast_to(span, len(places))
    ticks = [middle[place] + np.linspace(-s, s, points) for place, s in zip(places, spans, strict=True)]
    grid = np.tile(middle, (points ** len(places), 1))
    grid[:, places] = np.stack(np.meshgrid(*ticks), -1).reshape(len(grid), -1)
    values = np.ma.masked_invalid(np.asarray(jax.lax.map(log_likelihood, grid, batch_size=points)))

    ax = ax or plt.figure(layout="constrained").add_subplot()
    if len(places) == 1:
        ax.plot(ticks[0], values)
        ax.axvline(middle[places[0]], color="0.5", ls=":")
        ax.set(xlabel=labels[places[0]], ylabel="log likelihood")
    else:
        ax.figure.colorbar(
            ax.pcolormesh(*ticks, values.reshape(points, points)), ax=ax, label="log likelihood"
        )
        ax.plot(*middle[places], "r+", ms=12)
        ax.set(xlabel=labels[places[0]], ylabel=labels[places[1]])
    return ax


def _autocorrelation(chains: np.ndarray) -> np.ndarray:
    """About the mean of all chains, so that chains which disagree never seem to forget."""
    count = chains.shape[1]
    power = np.abs(np.fft.rfft(chains - chains.mean(), 2 * count)) ** 2
    covariance = np.fft.irfft(power.mean(0))[:count] / np.arange(count, 0, -1)
    return covariance[: max(2, count // 2)] / (covariance[0] or 1)


def plot_chains(draws: ArrayLike, names: Sequence[str] | None = None) -> np.ndarray:
    """Traces, histograms and autocorrelation of (chains, draws, coordinates), for up to six coordinates."""
    values = np.asarray(draws, float)
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim != 3 or not values.size or values.shape[1] < 2 or not np.isfinite(values).all():
        raise InputError(f"draws must be finite, with shape (chains, draws, coordinates); got {values.shape}")
    count = min(values.shape[2], _MOST_COORDINATES)
    _, axes = plt.subplots(
        count,
        3,
        figsize=(9, 0.6 + 1.5 * count),
        width_ratios=(3, 1, 1.5),
        squeeze=False,
        layout="constrained",
    )
    for index, (trace, histogram, memory) in enumerate(axes):
        chains = values[..., index]
        trace.plot(chains[:_MOST_TRACES].T, lw=0.7)
        trace.set_ylabel(names[index] if names else f"x[{index}]")
        histogram.sharey(trace)
        histogram.hist(chains.ravel(), 30, orientation="horizontal", color="0.5")
        histogram.set_axis_off()
        memory.plot(_autocorrelation(chains), color="0.25")
        memory.axhline(0, color="0.7", lw=0.7)
        memory.set(ylim=(-0.5, 1.05), ylabel="correlation")
    axes[-1, 0].set_xlabel("draw")
    axes[-1, 2].set_xlabel("lag")
    return axes


def plot_diagnostics(result: Any) -> np.ndarray:
    """A filter's figures at each step, such as acceptance and effective sample size.

    `result` is a `Run` from `track`, or a `Result` from `jaxtrack.run`.
    """
    if isinstance(result, Run):
        figures, label = result.diagnostics, "frame"
    else:
        info = result.info._asdict() if hasattr(result.info, "_asdict") else result.info
        figures, label = info if isinstance(info, dict) else getattr(info, "__dict__", {}), "step"
    series = {name: np.asarray(values, float) for name, values in figures.items() if np.ndim(values) == 1}
    series = {name: values for name, values in series.items() if np.isfinite(values).any()}
    if not series:
        raise InputError("the result has no diagnostics with one value for each step")
    _, axes = plt.subplots(
        len(series), figsize=(7, 0.6 + 1.1 * len(series)), sharex=True, squeeze=False, layout="constrained"
    )
    for ax, (name, values) in zip(axes[:, 0], series.items(), strict=True):
        ax.plot(result.frames if label == "frame" else np.arange(len(values)), values, ".-", ms=3, lw=0.8)
        ax.set_ylabel(name.replace("_", "\n"))
        if label == "frame":
            shade_lost(ax, result.frames, result.lost)
    axes[-1, 0].set_xlabel(label)
    axes[0, 0].figure.align_ylabels()
    return axes[:, 0]
