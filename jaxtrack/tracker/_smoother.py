"""A Rauch-Tung-Striebel smoother over a sliding window, so that memory does not grow with the video."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Float, Int

from jaxtrack._upgrades import ADDED

PATHS = 64  # that are drawn

Moments = tuple[Float[np.ndarray, "state"], Float[np.ndarray, "state state"]]


def _root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """The Cholesky factor of a matrix that rounding, or too few particles, may have left singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.linalg.cholesky((vectors * values.clip(1e-9 * values.max(initial=1e-9))) @ vectors.T)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steps:
    """The filter's steps that are not yet final, oldest first, in arrays of fixed size.

    Attributes:
        used: how many rows are in use.
        frames: (index, time) of each step's frame, then of the frames skipped after it; NaN where unused.
        kernels: how the step before depends on this one, as [gain, residual covariance, offset].
        figures: what the tracker noted of each step.
        latest: the newest step's filtered [covariance, mean].
        links: without smoothing, the kernels have no gain, and these are the ones that tie a path together.
        drawn: where each path was in the step before the oldest, as standard normal numbers.
    """

    used: Int[np.ndarray, ""]
    frames: Float[np.ndarray, "steps stride 2"]
    kernels: Float[np.ndarray, "steps state 2*state+1"]
    figures: Float[np.ndarray, "steps figures"]
    latest: Float[np.ndarray, "state state+1"]
    links: Float[np.ndarray, "steps_or_0 state 2*state+1"] = field(metadata=ADDED)
    drawn: Float[np.ndarray, "paths state"] = field(metadata=ADDED)

    @classmethod
    def empty(cls, capacity: int, stride: int, size: int, figures: int, smooth: bool = True) -> "Steps":
        return cls(
            np.array(0),
            np.full((capacity, stride, 2), np.nan),
            np.zeros((capacity, size, 2 * size + 1), np.float32),
            np.zeros((capacity, figures)),
            np.zeros((size, size + 1), np.float32),
            np.zeros((0 if smooth else capacity, size, 2 * size + 1), np.float32),
            np.zeros((PATHS, size)),
        )

    def with_step(
        self,
        frame: tuple[int, float],
        mean: np.ndarray,
        covariance: np.ndarray,
        figures: Sequence[float] | np.ndarray,
        link: tuple | None,
    ) -> "Steps":
        """Add a step. `link` is its (gain, residual, offset), or None if it does not follow from the last."""
        frames, kernels, table, links = map(np.copy, (self.frames, self.kernels, self.figures, self.links))
        frames[self.used], table[self.used] = np.nan, figures
        frames[self.used, 0] = frame
        kernels[self.used] = links[self.used : self.used + 1] = np.hstack(
            [0 * self.latest[:, :-1], self.latest]
        )
        if link is not None and all(np.isfinite(part).all() for part in link):
            (links if len(links) else kernels)[self.used] = np.column_stack(link)
        latest = np.column_stack([covariance, mean])
        return Steps(np.array(self.used + 1), frames, kernels, table, latest, links, self.drawn)

    def with_marked(self, columns: np.ndarray, since: np.ndarray, value: bool) -> "Steps":
        """Set these figures in the steps after the time given for each."""
        figures = self.figures.copy()
        figures[:, columns] = np.where(self.frames[:, :1, 1] > since[None], value, figures[:, columns])
        return replace(self, figures=figures)

    @property
    def since_newest(self) -> int:
        """How many frames the next one comes after the newest step's."""
        return int(np.isfinite(self.frames[self.used - 1, :, 0]).sum())

    def with_skipped(self, frame: tuple[int, float]) -> "Steps":
        """Note a frame that follows the newest step and was not filtered."""
        frames = self.frames.copy()
        frames[self.used - 1, self.since_newest] = frame
        return replace(self, frames=frames)

    def without_oldest(self, count: int, drawn: np.ndarray | None = None) -> "Steps":
        """Drop these steps. The paths go on from where they were `drawn` in the last of them."""
        frames, kernels, figures, links = (
            np.roll(rows, -count, axis=0) for rows in (self.frames, self.kernels, self.figures, self.links)
        )
        drawn = self.drawn if drawn is None else drawn
        return Steps(np.array(self.used - count), frames, kernels, figures, self.latest, links, drawn)

    def smoothed(self) -> list[Moments]:
        """Each step's mean and covariance, given all the steps here."""
        size = len(self.latest)
        moments = [(self.latest[:, -1].astype(float), self.latest[:, :-1].astype(float))]
        for kernel in self.kernels[1 : self.used][::-1]:
            (mean, covariance), gain = moments[-1], kernel[:, :size].astype(float)
            moments.append((kernel[:, -1] + gain @ mean, kernel[:, size:-1] + gain @ covariance @ gain.T))
        return moments[::-1]

    def paths(self, moments: Sequence[Moments], seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Draws for the oldest steps, each given the one before: standardised, and as offsets from the mean.

        A path is carried on in standard units, so it has no seam where later frames have revised a step.
        """
        size, drawn, found = len(self.latest), self.drawn, []
        links = self.links if len(self.links) else self.kernels
        for (_, covariance), link, index in zip(moments, links, self.frames[:, 0, 0], strict=False):
            root = _root(covariance)
            shared = link[:, :size] @ root
            before = _root(link[:, size:-1] + shared @ shared.T)
            correlation = scipy.linalg.solve_triangular(before, shared, lower=True, check_finite=False)
            noise = np.random.default_rng([seed, int(index), 1]).normal(size=drawn.shape)
            drawn = drawn @ correlation + noise @ _root(np.eye(size) - correlation.T @ correlation).T
            found.append((drawn, drawn @ root.T))
        return found
