"""A credible band over time."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxtrack._errors import InputError
from jaxtrack.inference import Band


def plot_band(
    band: Band,
    component: Any = (),
    *,
    times: ArrayLike | None = None,
    observations: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One component of a `credible_band`, shaded about its median.

    Args:
        band: with a row for each step.
        component: the keys and indices that lead to one number of the state, such as `0` or `("arm", 2)`.
        times: of the rows; by default their numbers.
        observations: a value for each row, drawn as dots.
        label: for the legend.
        ax: axes to draw in, such as those of an earlier band that a forecast continues.
    """

    def series(tree: Any) -> np.ndarray:
        try:
            for key in component if isinstance(component, tuple) else (component,):
                tree = tree[:, key] if hasattr(tree, "shape") else tree[key]
            if hasattr(tree, "shape") and tree.ndim and tree.size == len(tree):
                return np.asarray(tree, float).ravel()
        except (IndexError, KeyError, TypeError):
            pass
        raise InputError(f"component={component!r} must lead to one number at each step of the band")

    if not isinstance(band, Band):
        raise InputError(f"plot_band needs the result of credible_band, got {type(band).__name__}")
    low, median, high = map(series, band)
    for name, values in (("times", times), ("observations", observations)):
        if values is not None and np.size(values) != len(median):
            raise InputError(f"{name} must have one value for each of the band's {len(median)} steps")
    steps = np.arange(len(median)) if times is None else np.ravel(times)
    ax = ax or plt.figure(figsize=(7, 3), layout="constrained").add_subplot(
        xlabel="step" if times is None else "time"
    )
    (line,) = ax.plot(steps, median, label=label)
    ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.25, lw=0)
    if observations is not None:
        ax.plot(steps, np.ravel(observations), ".", color="0.25", ms=4)
    if label is not None:
        ax.legend()
    return ax
