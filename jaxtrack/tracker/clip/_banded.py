"""Normal equations over a sequence of states, each tied to its next two, and a few shared unknowns."""

import dataclasses

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Float

_REACH = 2  # frames


@dataclasses.dataclass
class Normal:
    """JᵀJ and Jᵀr. In each block, a frame's own unknowns come first, and then the shared ones.

    Attributes:
        blocks: between frame t and frame t + k, for k from 0 to 2.
    """

    blocks: Float[np.ndarray, "3 frames size size"]
    gradient: Float[np.ndarray, "frames size"]

    @classmethod
    def of(cls, curvature: np.ndarray, gradient: np.ndarray) -> "Normal":
        """From terms that each concern one frame."""
        blocks = np.zeros((1 + _REACH, *curvature.shape), np.float32)
        blocks[0] = curvature
        return cls(blocks, gradient.astype(float))

    def add_differences(
        self,
        slopes: Float[np.ndarray, "frames features size"],
        stencils: Float[np.ndarray, "links order"],
        residuals: Float[np.ndarray, "links features"],
        weights: Float[np.ndarray, "links features"],
    ) -> None:
        """Add weighted squares: link t sums the features of frames t, t + 1, ... by its stencil."""
        links, order = stencils.shape
        pull, bands = np.zeros(slopes.shape[:2], np.float32), np.zeros((order, *slopes.shape[:2]), np.float32)
        for a in range(order):
            pull[a : a + links] += stencils[:, a, None] * weights * residuals
            for b in range(a, order):
                bands[b - a, a : a + links] += (stencils[:, a] * stencils[:, b])[:, None] * weights
        self.gradient += (pull[:, None] @ slopes)[:, 0]
        for k, band in enumerate(bands[: len(slopes)]):
            count = len(slopes) - k
            self.blocks[k, :count] += (slopes[:count] * band[:count, :, None]).mT @ slopes[k:]

    def solve(
        self, damping: Float[np.ndarray, "own"], precision: np.ndarray, pull: np.ndarray
    ) -> tuple[
        Float[np.ndarray, "frames own"], Float[np.ndarray, "shared"], Float[np.ndarray, "shared shared"]
    ]:
        """The Gauss-Newton step, and the precision of the shared unknowns with the frames' eliminated.

        `precision` and `pull` are the diagonal curvature and the gradient of a prior on the shared unknowns.
        """
        own, frames = len(damping), self.blocks.shape[1]
        columns = np.zeros((frames, own, (2 + _REACH) * own))
        columns[..., : (1 + _REACH) * own] = np.concatenate(self.blocks[..., :own, :own], -1)
        rows = np.arange(own)[:, None]
        band = columns[:, rows, rows + np.arange((1 + _REACH) * own)].reshape(frames * own, -1).T
        band[0] = band[0] * (1 + 2e-6) + np.tile(damping, frames)  # the factor covers float32's rounding
        cross = self.blocks[..., :own, own:].sum(0, dtype=float)
        shared = self.blocks[0, :, own:, own:].sum(0, dtype=float) + np.diag(precision)
        for k in range(1, min(1 + _REACH, frames)):
            cross[k:] += self.blocks[k, :-k, own:, :own].mT
            both = self.blocks[k, :, own:, own:].sum(0, dtype=float)
            shared += both + both.T
        sides = np.concatenate([cross, self.gradient[:, :own, None]], -1).reshape(frames * own, -1)
        solved = scipy.linalg.solveh_banded(
            band[: frames * own], sides, lower=True, overwrite_ab=True, check_finite=False
        )
        reduced = sides[:, :-1].T @ solved
        shared -= reduced[:, :-1]
        step = np.linalg.solve(shared, reduced[:, -1] - self.gradient[:, own:].sum(0) - pull)
        return -(solved[:, -1] + solved[:, :-1] @ step).reshape(frames, own), step, shared
