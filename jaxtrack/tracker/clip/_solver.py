"""Settle what a clip's frames share, then solve it in windows that overlap."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool

from jaxtrack._errors import InputError
from jaxtrack.body import Body
from jaxtrack.tracker.clip import _marks as marks
from jaxtrack.tracker.clip._belt import belt_speed
from jaxtrack.tracker.clip._draws import DRAWS, Paths, draw, summarised
from jaxtrack.tracker.clip._evidence import LONGEST_LINK
from jaxtrack.tracker.clip._images import sampled
from jaxtrack.tracker.clip._problem import Problem, excerpts, problem
from jaxtrack.tracker.clip._result import ClipFit, taken
from jaxtrack.tracker.clip._scene import surroundings
from jaxtrack.tracker.clip._shared import OFFSETS, Shared
from jaxtrack.tracker.clip._travel import Way, as_moves, walked
from jaxtrack.tracker.clip._widths import Widths, shipped_widths
from jaxtrack.tracker.clip._window import Solved, solve

_WINDOW = 320  # frames that are solved together, and for which an error may be constant
# Frames at a window's end that only its neighbour reports. Over twice as many, the two are blended.
_MARGIN = 12
_KEPT_DRAWS = 64  # of Laplace's, which are independent


class _Window(NamedTuple):
    """Its paths, and for each frame the keypoints' misses in metres: with sides as fitted, and as given."""

    paths: Paths
    misses: np.ndarray
    given_misses: np.ndarray
    confidence: np.ndarray
    contacts: np.ndarray
    joined: np.ndarray
    sampling: np.ndarray

    def turned(self, turns: int) -> "_Window":
        shift = np.float32(2 * np.pi * turns) * (np.arange(self.paths.states.shape[2]) == 3)
        return self._replace(paths=Paths(self.paths.states + shift, self.paths.shared))


class ClipSolver:
    """A clip's posterior, a window at a time. What all the frames share is settled at once.

    Attributes:
        windows: how many there are.
        belt: the speed at which the resting feet move steadily, if they do, and its sd; in m/s.
    """

    def __init__(self, clip: Problem, seed: int = 0, widths: Widths | None = None) -> None:
        self._clip, self._seed, self._widths = clip, seed, widths or shipped_widths()
        self._setting, self._carried = clip.setting, clip.setting.carried
        self._known: tuple[Solved, Paths] | None = None
        self._first = first = self._solved(excerpts(len(clip.rows), _WINDOW))
        if not marks.explained(first.misses, first.confidence).any():
            miss = np.median(first.misses[first.confidence > 0])
            raise InputError(f"no human pose fits the keypoints: the best misses by {miss:.2f} m")
        self._step = _WINDOW - 4 * _MARGIN
        self._around = surroundings(clip.cameras[0], self._setting, first.paths.shared)
        kept = _KEPT_DRAWS if clip.sampling is None else DRAWS
        bodies = [Shared.of(own).resized(self._setting.body, np) for own in first.paths.shared[: 1 + kept]]
        self.body = Body(jax.device_put(bodies[0].dimensions))
        self.sample_dimensions = np.array([body.dimensions for body in bodies[1:]])
        self.cameras, self.notes = [self._around.camera, *clip.cameras[1:]], self._around.notes
        seen = cast(tuple, self._known)[0].seen
        self.belt = None if self._carried else belt_speed(self._setting, seen, first.paths, _WINDOW)
        self.windows = 1 + -(-max(len(clip.rows) - _WINDOW, 0) // self._step)

    @classmethod
    def of(cls, *arguments: Any, seed: int = 0, **options: Any) -> "ClipSolver":
        """From the arguments of `fit_clip`."""
        return cls(problem(*arguments, **options), seed)

    def _solved(self, rows: np.ndarray) -> _Window:
        (seen, states), (known, drawn) = self._clip.evidence(rows), self._known or (None, None)
        solved = solve(seen, states, self._setting, self._widths, _WINDOW, known)
        chains, figures = None, np.full((len(rows), 4), np.nan)
        if known and self._clip.sampling:
            place = self.cameras, self._around.zeros[0], self._seed
            chains, figures = sampled(
                self._clip.sampling, solved, self._widths, self._clip.rows[rows], *place
            )
        paths = draw(solved, self._widths, rows, self._seed, drawn, chains)
        if known is None:
            self._known, self._setting = (solved._replace(factor=None), paths), solved.setting
        if self._carried:
            paths = paths._replace(states=as_moves(paths.states, np.isfinite(seen.gaps)))
        sided, apart, contacts = jax.tree.map(
            lambda leaf: np.asarray(leaf)[: len(rows)],
            (solved.seen, solved.misses["keypoints"], solved.contacts),
        )
        misses = (
            np.linalg.norm(own, axis=-1) * seen.distance[..., None]
            for own in (apart, apart + sided.rays - seen.rays)
        )
        return _Window(
            paths, next(misses), next(misses), sided.confidence, contacts, np.isfinite(seen.gaps), figures
        )

    def _rows(self, window: int) -> np.ndarray:
        return np.arange(window * self._step, min(window * self._step + _WINDOW, len(self._clip.rows)))

    def _walked(self, rows: np.ndarray, window: _Window, start: Way) -> Way:
        """The way through a window under a carried camera, which sets out from its given place."""
        states, times = window.paths.states, self._clip.times[rows]
        start = start if rows[0] else start._replace(place=states[:, 0, :2])
        unseen = np.diff(times, prepend=times[0]) * ~window.joined
        x, y, _ = (self._clip.views[0].turns[rows] @ self._setting.rotation)[:, 2].T
        turned = np.unwrap(np.arctan2(y, x)) * ~self._setting.placed
        return walked(start, states, rows, unseen, self._setting.veering, turned, self._seed)

    def _reported(self, rows: np.ndarray, window: _Window, way: Way | None) -> ClipFit:
        """The first frames of a window, less those in which no person explains the keypoints."""
        count, times = len(rows), self._clip.times[rows]
        paths, veers = Paths(window.paths.states[:, :count].copy(), window.paths.shared), None
        if way is not None:
            paths.states[..., -3:-1], veers = (
                way.place[:, :count] - paths.states[..., :2],
                way.veer.astype("f"),
            )
        frames, samples, camera = summarised(self._setting, paths, self._around.zeros, veers)
        kept = marks.explained(window.misses, window.confidence)[:count]
        kept &= np.isfinite(frames.joints_sd).all((1, 2))
        given = np.stack([view.confidence[rows] for view in self._clip.views], 1)
        torsos = window.given_misses[:count] / float(self.body.dimension("torso"))
        offsets = dict(zip(OFFSETS, Shared.of(paths.shared[0]).offsets.tolist(), strict=True))
        whole = ClipFit(
            self.body,
            self.cameras[0],
            times,
            frames,
            window.joined[:count] & np.append(False, kept[:-1]),
            offsets,
            *self._around[1:4],
            samples[:, : len(self.sample_dimensions)],
            self.sample_dimensions,
            window.contacts[:count],
            marks.unseen(window.confidence[:count]),
            *marks.contradicted(times, torsos, given),
            window.sampling[:count],
            camera if self._carried else None,
        )
        if kept.any():
            return taken([whole], [kept])
        return taken([dataclasses.replace(whole, times=times - 1e9)], [np.arange(1)])  # It covers no time.

    def reaches(self, times: np.ndarray) -> Bool[np.ndarray, "frames"]:
        """Whether each time lies in no long gap between the fitted frames, or before or after them."""
        ends = np.concatenate([times[:1], self._clip.times, times[-1:]])
        return np.diff(ends)[np.searchsorted(self._clip.times, times)] <= LONGEST_LINK

    def init(self) -> np.ndarray:
        """The state before the first part: the window, and the heading's whole turns before it.

        Under a carried camera, the `Way` of each path at that window's first frame follows.
        """
        return np.zeros(2 + 3 * (1 + DRAWS)) if self._carried else np.zeros(2, np.int64)

    def parts(self, state: np.ndarray) -> Iterator[tuple[ClipFit, float, np.ndarray]]:
        """From this state on: each window's fit, the time before which it is to be used, and the next state.

        Each reaches a few frames past both ends of its time, with values that its neighbour has too.
        """
        (first, turns), reached = map(int, state[:2]), state[2:].reshape(-1, 3)
        before = self._solved(self._rows(first - 1)).turned(turns) if 0 < first < self.windows else None
        for index in range(first, self.windows):
            rows, last = self._rows(index), index == self.windows - 1
            window = own = (
                self._first if self.windows == 1 and not self._clip.sampling else self._solved(rows)
            )
            if before is not None:
                apart = before.paths.states[0, self._step :, 3] - own.paths.states[0, : 4 * _MARGIN, 3]
                own = own.turned(turns := round(float(np.median(apart)) / (2 * np.pi)))
                window = _blended(before, own)
            before = own
            until = np.inf if last else self._clip.times[rows[self._step + _MARGIN // 2]]
            way = self._walked(rows, window, Way(reached[:, :2], reached[:, 2])) if self._carried else None
            if way is not None and not last:
                reached = np.column_stack([way.place[:, self._step], way.veer[:, self._step]])
            fit = self._reported(rows if last else rows[: self._step + _MARGIN], window, way)
            yield fit, until, np.append([index + 1, turns], reached).astype(state.dtype)

    def whole(self, times: np.ndarray, progress: Callable[[int], object] = lambda frames: None) -> ClipFit:
        """All the parts as one. `progress` counts the frames of these times."""
        fits, rows, since = [], [], times[0]
        for fit, until, _ in self.parts(self.init()):
            fits.append(fit)
            rows.append((since <= fit.times) & (fit.times < until))
            progress(int(np.sum((since <= times) & (times < until))))
            since = until
        return taken(fits, rows)


def _blended(before: _Window, window: _Window) -> _Window:
    """The window, whose first frames pass smoothly from the last of the one before."""
    ramp = np.clip((np.arange(4 * _MARGIN) - _MARGIN) / (2 * _MARGIN), 0, 1)
    share = (ramp**2 * (3 - 2 * ramp)).astype("f")[:, None]
    states, earlier = window.paths.states.copy(), before.paths.states[:, -len(share) :]
    states[:, : len(share)] = earlier + share * (states[:, : len(share)] - earlier)
    pairs = zip(before[1:], window[1:], strict=True)
    rest = (np.concatenate([a[-4 * _MARGIN : -2 * _MARGIN], b[2 * _MARGIN :]]) for a, b in pairs)
    return _Window(Paths(states, window.paths.shared), *rest)
