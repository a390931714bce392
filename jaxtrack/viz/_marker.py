"""Marking the start pose by clicking on a frame, in a window or in a notebook."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.widgets import Button

from jaxtrack._errors import InputError
from jaxtrack._writing import creating, require_free
from jaxtrack.body import JOINTS
from jaxtrack.io.video import open_video
from jaxtrack.tracker import Start2D
from jaxtrack.viz._figure import CHAINS, side_colour
from jaxtrack.viz._window import in_a_notebook, in_a_window, listen

_ORDER = (
    "nose",
    *(
        f"{side}_{joint}"
        for limb in (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle"))
        for side in ("left", "right")
        for joint in limb
    ),
)
_FEWEST = 6
_KEYS = "Right-click skips a hidden joint, and Backspace undoes. The wheel zooms."


class Marker:
    """Asks for the nose and the twelve limb joints in turn. Left and right are the person's own.

    In a notebook, leave it as a cell's last value, click, and then use `start` or `save`.

    `start` carries no frame number, so give `track` the same frame, as in `frames="30:"`.

    Args:
        video: anything `io.open_video` takes.
        frame: the frame to show, from 0.
    """

    def __init__(self, video: Any, frame: int = 0) -> None:
        source = open_video(video)
        self._image, self._name = source[frame], source.name
        self.frame = frame % len(source)
        self._clicks: list[tuple[float, float]] = []
        self._finished = "All marked."

    def __repr__(self) -> str:
        count = np.isfinite(self._pixels()[:, 0]).sum()
        return f"Marker({self._name!r}, frame {self.frame}, {count} joints marked)"

    def _pixels(self) -> np.ndarray:
        pixels = np.full((len(JOINTS), 2), np.nan)
        for name, click in zip(_ORDER, self._clicks, strict=False):
            pixels[JOINTS.index(name)] = click
        return pixels

    @property
    def start(self) -> Start2D:
        """The marks, as `track` takes them. Track from `frame` on."""
        pixels = self._pixels()
        seen = np.isfinite(pixels[:, :1])
        if seen.sum() < _FEWEST:
            raise InputError(
                f"{self._name}: {seen.sum()} joints are marked, and a start needs {_FEWEST} or more"
            )
        return Start2D(np.hstack([np.nan_to_num(pixels), seen])[None])

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the marks and their frame number, as a file for `--start`."""
        marks = zip(JOINTS, self.start.keypoints[0], strict=True)
        rows = [f"{self.frame},{name},{u:.1f},{v:.1f}\n" for name, (u, v, seen) in marks if seen]
        with creating(Path(path), overwrite) as partial:
            partial.write_text("frame,joint,u,v\n" + "".join(rows), encoding="utf-8")

    def attach(self, figure: Figure) -> None:
        """Draw in a Matplotlib figure, and listen to its mouse and keys."""
        self._axes = figure.add_axes((0.01, 0.1, 0.98, 0.82))
        self._axes.imshow(self._image)
        self._axes.set_autoscale_on(False)
        self._axes.set_axis_off()
        self._lines = [self._axes.plot([], [], "o-", ms=5, color=side_colour(name))[0] for name, _ in CHAINS]
        self._prompt = figure.text(0.5, 0.96, "", ha="center", va="center", size=13)
        figure.text(0.5, 0.08, _KEYS, ha="center", va="center", size=9, color="0.35")
        self._buttons = [
            Button(figure.add_axes((x, 0.01, 0.18, 0.05)), text)
            for x, text in ((0.31, "Undo"), (0.51, "Skip"))
        ]
        self._buttons[0].on_clicked(lambda _: self._undo())
        self._buttons[1].on_clicked(lambda _: self._add(np.nan, np.nan))
        listen(figure, self._axes, self._on_click, self._on_key)
        self._redraw()

    def _on_click(self, event: Any) -> None:
        if event.inaxes is self._axes and event.button == 1:
            self._add(event.xdata, event.ydata)
        elif event.inaxes is self._axes and event.button == 3:
            self._add(np.nan, np.nan)

    def _on_key(self, event: Any) -> None:
        if event.key == "backspace":
            self._undo()

    def _add(self, u: float, v: float) -> None:
        if len(self._clicks) < len(_ORDER):
            self._clicks.append((u, v))
            self._redraw()

    def _undo(self) -> None:
        del self._clicks[-1:]
        self._redraw()

    def _redraw(self) -> None:
        pixels, done = self._pixels(), len(self._clicks)
        for line, (_, chain) in zip(self._lines, CHAINS, strict=True):
            line.set_data(*pixels[chain].T)
        if done < len(_ORDER):
            self._prompt.set_text(
                f"Click the person's {_ORDER[done].replace('_', ' ')} ({done + 1} of {len(_ORDER)})"
            )
        else:
            self._prompt.set_text(self._finished)
        self._axes.figure.canvas.draw_idle()

    def ask(self, path: str | Path, *, overwrite: bool = False) -> bool:
        """Open a window, and save when it is closed. Returns False if the user cancels with Escape."""
        require_free(Path(path), overwrite)
        self._finished = "All marked. Enter saves, and Escape cancels."
        otherwise = "use jaxtrack.viz.Marker in a notebook, or write a table with the columns joint,u,v"
        if saved := in_a_window(self._name, self.attach, otherwise):
            self.save(path, overwrite=overwrite)
        return saved

    def _ipython_display_(self) -> None:
        in_a_notebook(self.attach)
