"""What each window learns of its own widths: how precise its keypoints are, and how quickly each part moves.

The shipped widths allow for errors that no residual shows, so they are about twice those that make a usual
clip likeliest. A window keeps that margin, and its keypoints are never trusted less, nor its motion smoothed
more, than a usual clip's: the likeliest widths cost 10 to 30 mm on real video.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.tracker.clip._widths import Widths

# The residuals at which the shipped widths apply, in their own sds: of the keypoints, and of an acceleration.
_USUAL_NOISE, _USUAL_ACCELERATION = 0.55, 0.5
_LEAST_NOISE = 0.1  # or 3 mm: no body is as rigid as our skeleton
_MOST_MEMORY = 0.98  # the correlation between frames that a window can tell from 1
_CHANGE = 0.45  # in the log of a factor
_PRIOR_FRAMES = 0.5  # for which the shipped widths count
NOISY = ["keypoint", "keypoint_seconds", "keypoint_constant", "bone", "bone_constant", "posture", "habit"]
NOISY += ["point_error", "joint_error", "size_error"]
"""The widths that go with the keypoints' noise, each by its entry of `Widths.noise_power`."""


class Levels(NamedTuple):
    """Factors on the shipped widths.

    Attributes:
        noise: on the sd of a keypoint's mean over a second, which is what limits a lasting angle.
        turning, bending: on each bone's and each angle's.
    """

    noise: Float[Any, ""]
    turning: Float[Any, " bones"]
    bending: Float[Any, " angles"]

    @classmethod
    def usual(cls, widths: Widths) -> "Levels":
        return cls(np.ones((), "f"), np.ones(len(widths.turning), "f"), np.ones(len(widths.bending), "f"))

    def applied(self, widths: Widths) -> Widths:
        powers = zip(NOISY, widths.noise_power, strict=True)
        return widths._replace(
            turning=widths.turning * self.turning,
            bending=widths.bending * self.bending,
            **{name: getattr(widths, name) * self.noise**power for name, power in powers},
        )

    def differs(self, other: "Levels") -> bool:
        """By enough to move the mode."""
        return bool(np.abs(np.log(np.hstack(self) / np.hstack(other))).max() > _CHANGE)


def _noise(
    misses: Float[Array, "frames cameras joints 2"], shown: Array, gaps: Array, seconds: Any, tried: Array
) -> Array:
    """From misses in the shipped sds, as those of an autoregression. Means of logs make light of strays."""

    def variance(rows: Array, counted: Array) -> Array:
        logs = jnp.log(jnp.sum(rows**2, -1) + _LEAST_NOISE**4) + np.euler_gamma - np.log(2)
        return jnp.exp(jnp.sum(logs * counted) / (counted.sum() + _PRIOR_FRAMES * shown[0].size))

    linked = shown[1:] & shown[:-1] & jnp.isfinite(gaps[1:, None, None])
    whole = variance(misses, shown)
    memory = jnp.clip(1 - variance(jnp.diff(misses, axis=0), linked) / whole / 2, 0, _MOST_MEMORY)
    usual = jnp.sum(jnp.exp(-gaps[1:, None, None] / seconds) * linked) / (linked.sum() + 1)
    # Until the keypoints are trusted more, misses that are small but last may be the priors' doing.
    memory *= tried
    level = jnp.sqrt(whole * (1 + memory) / (1 - memory) * (1 - usual) / (1 + usual))
    return jnp.clip(level / _USUAL_NOISE, _LEAST_NOISE, 1)


def learned(
    levels: Levels,
    residuals: dict[str, Array],
    misses: Array,
    shown: Array,
    gaps: Array,
    seconds: Any,
    tried: Array,
) -> Levels:
    """From a mode under `levels`. Rows that are not in use have infinite gaps, and nothing shown."""
    moving = jnp.isfinite(gaps + jnp.append(jnp.inf, gaps[:-1]))

    def quickness(name: str) -> Array:
        squares = jnp.minimum(jnp.sum(residuals[name] ** 2, -1), 9) * moving[:, None]
        found = jnp.sqrt(squares.sum(0) / (moving.sum() + _PRIOR_FRAMES)) / _USUAL_ACCELERATION
        return jnp.maximum(getattr(levels, name) * found, 1)

    return Levels(_noise(misses, shown, gaps, seconds, tried), quickness("turning"), quickness("bending"))
