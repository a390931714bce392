"""Correcting a run's keypoints by stepping through its frames, in a window or in a notebook."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from jaxtrack._errors import InputError
from jaxtrack._writing import creating, set_aside
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import (
    CORRECTIONS,
    Correction,
    Keypoints,
    corrected,
    corrections_text,
    read_corrections,
)
from jaxtrack.io.runs import Run, load_people, read_followed
from jaxtrack.io.video import open_video
from jaxtrack.viz._figure import BLANK, CHAINS, LOST, UNSEEN, side_colour
from jaxtrack.viz._window import in_a_notebook, in_a_window, listen

_STEPS = {"left": -1, "right": 1, "shift+left": -10, "shift+right": 10}
_SPANS = {"l": ("swap", "legs"), "f": ("swap", "feet"), "a": ("swap", "arms"), "d": ("disregard", "all")}
_LANES = {"swap": "#9a60d0", "place": "#20a050", "disregard": "#707070", "lost": LOST}
_SHOWN_WITHIN = 0.03  # seconds; fast video is detected on some frames only, and the rest show the nearest
_KEYS = (
    "← →: step (Shift: 10).   Space: begin a span, which ends at the next of L, F, A, D and X.\n"
    "L, F, A: swap the legs, feet or arms.   D: disregard all.   X: disregard the chosen joint.\n"
    "↑ ↓ or right-click: choose a joint.   Click: place it.   Wheel: zoom.   C: next camera.\n"
    "Backspace: undo.   Delete: remove this frame's corrections."
)


class Corrector:
    """Shows a run's keypoints frame by frame, and takes corrections to them for `track`.

    In a notebook, leave it as a cell's last value, correct, and then call `save`.

    The keys are listed under the picture. A strip there shows the corrections, and the frames in which the
    run lost a limb; a click on it goes to that frame.

    Args:
        run: a result, or its folder.
        path: the table to add to. By default the one that the run used, or `corrections.csv` in its folder.
        frame: the first to show; by default the run's first.
    """

    def __init__(
        self, run: Run | str | Path, path: str | Path | None = None, frame: int | None = None
    ) -> None:
        people = {"": run} if isinstance(run, Run) else load_people(Path(run))
        self._run = own = next(iter(people.values()))
        if "" not in people:
            raise InputError(f"{run}: holds a run for each person; mark one, such as {own.folder}")
        self._found, self._times, self._person = read_followed(own.folder)
        usual = (own.folder if self._person is None else own.folder.resolve().parent) / CORRECTIONS
        self.path = Path(path or next(iter(own.inputs.get("corrections", ())), usual))
        self._history = [read_corrections(self.path) if self.path.exists() else []]
        videos = own.inputs["videos"]
        self._videos = [open_video(video) for video in videos] if len(videos) == len(own.cameras) else []
        if not len(own):
            raise InputError(f"{own.folder}: has no frame to mark")
        self._row, self._view = 0 if frame is None else own.row(frame), 0
        self._joint, self._closing = JOINTS.index("left_ankle"), ""
        self._begun: int | None = None

    def __repr__(self) -> str:
        return f"Corrector({str(self._run.folder)!r}, {len(self._history[-1])} corrections)"

    @property
    def _frames(self) -> np.ndarray:
        return self._run.camera_frames[:, self._view]

    @property
    def _camera(self) -> str:
        names = [camera.name for camera in self._run.cameras]
        return (
            "" if len(names) == 1 else names[self._view] if len({*names}) == len(names) else str(self._view)
        )

    def _own(self) -> list[Correction]:
        """The corrections of this person in this view."""
        names = [camera.name for camera in self._run.cameras]
        labels = {self._camera, names[self._view], *({str(self._view)} - {*names})}
        rows = (row for row in self._history[-1] if row.camera in labels)
        return [row for row in rows if self._person is None or row.person == self._person]

    def _here(self) -> list[Correction]:
        return [row for row in self._own() if row.first <= self._frames[self._row] <= row.last]

    def _pixels(self, keypoints: Keypoints) -> np.ndarray:
        times = self._times[self._view]
        away = np.abs(times[keypoints.frames[keypoints.frames < len(times)]] - times[self._frames[self._row]])
        if not (away < _SHOWN_WITHIN).any():
            return np.full((len(JOINTS), 2), np.nan)
        points = keypoints.points[away.argmin()]
        return np.where(points[:, 2:] > 0, points[:, :2], np.nan)

    def _corrected(self) -> np.ndarray:
        return self._pixels(corrected(self._found[self._view], self._times[self._view], self._own()))

    def _add(self, action: str, part: str, pixel: tuple[float, float] | None = None) -> None:
        ends = [self._row, self._row if pixel or self._begun is None else self._begun]
        first, last = sorted(self._frames[ends].tolist())
        new, rows = (
            Correction(action, part, first, last, pixel, self._camera, self._person),
            self._history[-1],
        )
        replaced = [row for row in self._here() if pixel and row.pixel and row.part == part]
        # What is left of a span over which the joint was held in one place.
        rests = [
            dataclasses.replace(row, first=span[0], last=span[1])
            for row in replaced
            for span in ((row.first, first - 1), (last + 1, row.last))
            if span[0] <= span[1]
        ]
        self._history.append([*(row for row in rows if row not in replaced), *rests, new])
        self._begun = self._begun if pixel else None

    def _on_key(self, event: Any) -> None:
        key = (event.key or "").lower()
        if key in _STEPS:
            self._row = int(np.clip(self._row + _STEPS[key], 0, len(self._run) - 1))
        elif key in ("up", "down"):
            self._joint = (self._joint + (1 if key == "down" else -1)) % len(JOINTS)
        elif key == " ":
            self._begun = self._row if self._begun is None else None
        elif key in _SPANS or key == "x":
            self._add(*_SPANS.get(key, ("disregard", JOINTS[self._joint])))
        elif key == "c":
            self._view = (self._view + 1) % len(self._found)
            self._show_whole_image()
        elif key == "backspace":
            self._history = self._history[:-1] or self._history
        elif key == "delete" and (here := self._here()):
            self._history.append([row for row in self._history[-1] if row not in here])
        self._redraw()

    def _on_click(self, event: Any) -> None:
        if event.inaxes is self._strip:
            self._row = int(np.abs(self._frames - event.xdata).argmin())
        elif event.inaxes is self._axes and event.button == 1:
            self._add(
                "place", JOINTS[self._joint], (round(float(event.xdata), 1), round(float(event.ydata), 1))
            )
        elif event.inaxes is self._axes and event.button == 3:
            away = np.linalg.norm(self._corrected() - [event.xdata, event.ydata], axis=1)
            self._joint = int(np.nanargmin(away)) if np.isfinite(away).any() else self._joint
        self._redraw()

    def attach(self, figure: Figure) -> None:
        """Draw in a Matplotlib figure, and listen to its mouse and keys."""
        self._axes = axes = figure.add_axes((0.01, 0.24, 0.98, 0.68))
        self._strip = figure.add_axes((0.1, 0.145, 0.87, 0.085))
        self._picture = axes.imshow([[to_rgb(BLANK)]])
        axes.set_autoscale_on(False)
        axes.set_axis_off()
        self._before = [axes.plot([], [], ":", color=UNSEEN)[0] for _ in CHAINS]
        self._lines = [axes.plot([], [], "o-", ms=4, color=side_colour(name))[0] for name, _ in CHAINS]
        self._marks = axes.plot([], [], "x", ms=9, mew=2, color=_LANES["place"])[0]
        self._ring = axes.plot([], [], "o", ms=14, mew=1.5, mfc="none", color="yellow")[0]
        self._prompt = figure.text(0.5, 0.96, "", ha="center", va="center", size=11)
        figure.text(0.5, 0.055, _KEYS + self._closing, ha="center", va="center", size=9, color="0.35")
        self._show_whole_image()
        listen(figure, axes, self._on_click, self._on_key)
        self._redraw()

    def _show_whole_image(self) -> None:
        width, height = np.asarray(self._run.cameras[self._view].size).tolist()
        self._picture.set_extent(extent := (-0.5, width - 0.5, height - 0.5, -0.5))
        self._axes.set(xlim=extent[:2], ylim=extent[2:])

    def _draw_strip(self) -> None:
        frames, strip = self._frames, self._strip
        strip.clear()
        spans = [(row.action, row.first, row.last) for row in self._own()]
        spans += [("lost", frame, frame) for frame in frames[self._run.lost_joints.any(1)].tolist()]
        for lane, (kind, colour) in enumerate(_LANES.items()):
            bars = [(first - 0.5, last - first + 1) for own, first, last in spans if own == kind]
            strip.broken_barh(bars, (lane - 0.4, 0.8), color=colour)
        if self._begun is not None:
            strip.axvspan(frames[self._begun], frames[self._row], color="gold", alpha=0.4)
        strip.axvline(frames[self._row], color="black", lw=1)
        strip.set(xlim=(frames[0] - 0.5, frames[-1] + 0.5), ylim=(len(_LANES) - 0.5, -0.5))
        strip.set_yticks(range(len(_LANES)), list(_LANES))
        strip.tick_params(labelsize=8, length=2)

    def _redraw(self) -> None:
        frame, pixels, here = int(self._frames[self._row]), self._corrected(), self._here()
        if self._videos:
            self._picture.set_data(self._videos[self._view][frame])
        for lines, points in ((self._before, self._pixels(self._found[self._view])), (self._lines, pixels)):
            for line, (_, chain) in zip(lines, CHAINS, strict=True):
                line.set_data(*points[chain].T)
        self._marks.set_data(*np.reshape([row.pixel for row in here if row.pixel], (-1, 2)).T)
        self._ring.set_data(*pixels[[self._joint]].T)
        where = f"Frame {frame}" + f" of {self._camera}" * bool(self._camera)
        where += "" if self._begun is None else f", in a span from {self._frames[self._begun]}"
        lead = f"{where}. A click places the {JOINTS[self._joint].replace('_', ' ')}. Orange is their left."
        self._prompt.set_text(f"{lead}\n{'; '.join(map(str, here[-3:]))}")
        self._draw_strip()
        self._axes.figure.canvas.draw_idle()

    def save(self) -> Path | None:
        """Write the table at `path`. One that was laid out by hand is first kept, under the name returned."""
        text, kept = corrections_text(self._history[-1]), None
        with creating(self.path, True) as partial:
            partial.write_bytes(text.encode())
            if self.path.exists() and not _is_ours(self.path, self._history):
                kept = set_aside(self.path)
        return kept

    def ask(self) -> bool:
        """Open a window. Returns whether there is anything to save: changes, and no Escape."""
        self._closing = "   Enter: save.   Escape: cancel."
        otherwise = f"use jaxtrack.viz.Corrector in a notebook, or write {self.path} by hand"
        return (
            in_a_window(str(self._run.folder), self.attach, otherwise)
            and self._history[-1] != self._history[0]
        )

    def _ipython_display_(self) -> None:
        in_a_notebook(self.attach)


def _is_ours(path: Path, history: list[list[Correction]]) -> bool:
    """Whether the file holds only some state of the marking: no remarks, and no edits made meanwhile."""
    content = path.read_bytes()
    return any(content == corrections_text(rows).encode() for rows in history)
