"""A Rauch-Tung-Striebel smoother over a sliding window, so that memory does not grow with the video."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Steps(NamedTuple):
    """The filter's steps that are not yet final, oldest first, in arrays of fixed size.

    Attributes:
        used: how many rows are in use.
        frames: (index, time) of each step's frame, then of the frames skipped after it; NaN where unused.
        kernels: how the step before depends on this one, as [gain, residual covariance, offset].
        figures: what the tracker noted of each step.
        latest: the newest step's filtered [covariance, mean].
    """

    used: Int[np.ndarray, ""]
    frames: Float[np.ndarray, "steps stride 2"]
    kernels: Float[np.ndarray, "steps state 2*state+1"]
    figures: Float[np.ndarray, "steps figures"]
    latest: Float[np.ndarray, "state state+1"]

    @classmethod
    def empty(cls, capacity: int, stride: int, size: int, figures: int) -> "Steps":
        return cls(
            np.array(0),
            np.full((capacity, stride, 2), np.nan),
            np.zeros((capacity, size, 2 * size + 1), np.float32),
            np.zeros((capacity, figures)),
            np.zeros((size, size + 1), np.float32),
        )

    def with_step(
        self,
        frame: tuple[int, float],
        mean: np.ndarray,
        covariance: np.ndarray,
        figures: Sequence[float] | np.ndarray,
        link: tuple | None,
    ) -> "Steps":
        """Add a step. `link` is its (gain, residual, offset), or None to leave the last as filtered."""
        frames, kernels, table = self.frames.copy(), self.kernels.copy(), self.figures.copy()
        frames[self.used], table[self.used] = np.nan, figures
        frames[self.used, 0] = frame
        linked = link is not None and all(np.isfinite(part).all() for part in link)
        kernels[self.used] = np.column_stack(
            link if link and linked else (0 * self.latest[:, :-1], self.latest)
        )
        return Steps(np.array(self.used + 1), frames, kernels, table, np.column_stack([covariance, mean]))

    def with_marked(self, columns: np.ndarray, since: np.ndarray, value: bool) -> "Steps":
        """Set these figures in the steps after the time given for each."""
        figures = self.figures.copy()
        figures[:, columns] = np.where(self.frames[:, :1, 1] > since[None], value, figures[:, columns])
        return self._replace(figures=figures)

    @property
    def since_newest(self) -> int:
        """How many frames the next one comes after the newest step's."""
        return int(np.isfinite(self.frames[self.used - 1, :, 0]).sum())

    def with_skipped(self, frame: tuple[int, float]) -> "Steps":
        """Note a frame that follows the newest step and was not filtered."""
        frames = self.frames.copy()
        frames[self.used - 1, self.since_newest] = frame
        return self._replace(frames=frames)

    def without_oldest(self, count: int) -> "Steps":
        frames, kernels, figures = (np.roll(rows, -count, axis=0) for rows in self[1:4])
        return Steps(np.array(self.used - count), frames, kernels, figures, self.latest)

    def smoothed(self) -> list[tuple[Float[np.ndarray, "state"], Float[np.ndarray, "state state"]]]:
        """Each step's mean and covariance, given all the steps here."""
        size = len(self.latest)
        moments = [(self.latest[:, -1].astype(float), self.latest[:, :-1].astype(float))]
        for kernel in self.kernels[1 : self.used][::-1]:
            (mean, covariance), gain = moments[-1], kernel[:, :size].astype(float)
            moments.append((kernel[:, -1] + gain @ mean, kernel[:, size:-1] + gain @ covariance @ gain.T))
        return moments[::-1]
