"""A figure that takes clicks, in a window or in a notebook."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtrack._errors import InputError

_WINDOW = (9, 6.3)  # inches; with its toolbar and title, it fits a screen of 768 rows


def listen(figure: Figure, axes: Axes, on_click: Callable, on_key: Callable) -> None:
    """Pass on the figure's clicks and keys, and let the wheel zoom the image in `axes`."""

    def click(event: Any) -> None:
        # A zoom or pan tool holds the lock, and the second press of a double click is no new mark.
        if not event.canvas.widgetlock.locked() and not event.dblclick:
            on_click(event)

    def zoom(event: Any) -> None:
        if event.inaxes is axes:
            at, limits = (
                np.array([[event.xdata], [event.ydata]]),
                np.array([axes.get_xlim(), axes.get_ylim()]),
            )
            edges = np.sort(np.reshape(axes.images[0].get_extent(), (2, 2)))
            x, y = np.clip(at + 0.8**event.step * (limits - at), edges[:, :1], edges[:, 1:])
            axes.set(xlim=x, ylim=y)
            figure.canvas.draw_idle()

    figure.canvas.mpl_connect("button_press_event", click)
    figure.canvas.mpl_connect("scroll_event", zoom)
    figure.canvas.mpl_connect("key_press_event", on_key)
    if figure.canvas.manager and figure.canvas.manager.key_press_handler_id:
        figure.canvas.mpl_disconnect(figure.canvas.manager.key_press_handler_id)  # Backspace would pan back


def in_a_window(name: str, attach: Callable[[Figure], None], otherwise: str) -> bool:
    """Show it until it is closed. False if that was by Escape. `otherwise` is advice for no display."""
    import matplotlib.pyplot as plt

    try:
        figure = plt.figure(f"jaxtrack mark: {Path(name).name}", _WINDOW)
    except ImportError:
        figure = None
    if figure is None or figure.canvas.required_interactive_framework is None:
        plt.close(figure)
        raise InputError(f"{name}: marking needs a display and Tk or Qt; without them, {otherwise}")
    cancelled = False

    def on_key(event: Any) -> None:
        nonlocal cancelled
        if event.key in ("enter", "escape"):
            cancelled = event.key == "escape"
            plt.close(figure)

    attach(figure)
    figure.canvas.mpl_connect("key_press_event", on_key)
    plt.show(block=True)
    return not cancelled


def in_a_notebook(attach: Callable[[Figure], None]) -> None:
    """Show it as a cell's output."""
    from IPython.display import display

    try:
        from ipympl.backend_nbagg import Canvas, FigureManager
    except ImportError:
        raise ImportError(
            "marking in a notebook needs ipympl, which comes with the `notebook` extra"
        ) from None
    canvas = Canvas(Figure((8, 6.5)))
    FigureManager(canvas, 0)
    canvas.header_visible = canvas.footer_visible = canvas.toolbar_visible = False
    canvas.capture_scroll = True
    attach(canvas.figure)
    display(canvas)
