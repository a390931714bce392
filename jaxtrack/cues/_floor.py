"""Feet rest on the floor, do not sink into it, and do not slide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import JOINTS, View
from jaxtrack.cues._base import Cue, Scene

_SOLES = np.array(
    [JOINTS.index(f"{side}_{end}") for end in ("heel", "big_toe") for side in ("left", "right")]
)
_ANKLES = np.array([JOINTS.index(f"{side}_ankle") for side in ("left", "right")])
# Set on the scenarios of `experiments.floor`, as the gentlest values that stop the cue harming any of them.
_FIRM = 0.7  # the stillness, on the floor, from which a foot counts as resting on it
# Metres from the floor within which a foot regains the trust, and keeps it though other cues hold it off.
_NEAR, _PLANTED = 0.03, 0.1
_LATELY = 0.15  # seconds over which a planted foot's jitter is smoothed
_TRUSTING, _DOUBTING = (
    0.5,
    0.15,
)  # seconds in which the trust rises while a foot rests, and falls while none does
_SLIDING = 0.05  # the reward for a foot that is on the floor but moves, as a share of a resting one's
_NO_FOOT, _NOT_THIS_FOOT = (
    0.002,
    0.05,
)  # the odds against contact that no foot, and that a given foot, is down
_DEEPEST = 2.0  # the most that one sunken heel or toe is charged
_STEP, _STEPPING = 0.12, 0.3  # a foot that rests this many metres off the floor moves it within these seconds


class _Memory(NamedTuple):
    level: Float[Array, ""]
    soles: Float[Array, "4 3"]
    lately: Float[Array, "4 3"]  # the soles, smoothed over the last moments
    trust: Float[Array, ""]


class _Prepared(NamedTuple):
    level: Float[Array, ""]
    soles: Float[Array, "4 3"]
    lately: Float[Array, "4 3"]  # the soles, smoothed over the last moments
    trust: Float[Array, ""]
    seconds: Float[Array, ""]


def _soles(view: View) -> Float[Array, "4 3"]:
    """The heels and toes, lowered to the underside of the foot."""
    return view.joints[_SOLES] - np.array([[0, 0, 0.3]], np.float32) * view.body.dimension("ankle_height")


class Floor(Cue):
    """A reward for a heel or toe that is still and on the floor, and a charge for one below it.

    Both are bounded, and the cue fades out while no foot rests on the floor: in a jump, on a treadmill, on
    stairs or on a high seat. World z is up.

    Attributes:
        level: the floor's height in metres. If NaN, it starts under the start pose's lower foot.
        weight: a factor on the log likelihood.
        sd: how far a foot in contact may be from the floor, in metres.
        slip: how fast it may move, in metres per second.
        drift: the seconds over which the level follows a resting foot. A short time suits a camera whose
            tilt is unknown, where the floor seems to slope.
    """

    level: Float[Array, ""] | float = np.nan
    weight: Float[Array, ""] | float = 2.0
    sd: Float[Array, ""] | float = 0.015
    slip: Float[Array, ""] | float = 0.2
    drift: Float[Array, ""] | float = np.inf

    def init(self, scene: Scene, view: View) -> _Memory:
        view.body.require_human("the floor cue")
        lowest = view.joints[_ANKLES, 2].min() - view.body.dimension("ankle_height")
        return _Memory(
            jnp.where(jnp.isnan(self.level), lowest, self.level), _soles(view), _soles(view), jnp.ones(())
        )

    def prepare(self, memory: _Memory, scene: Scene, view: View) -> _Prepared:
        return _Prepared(*memory, jnp.asarray(scene.seconds))

    def _stillness(self, moves: Float[Array, "4 3"], seconds: Array) -> Float[Array, "4"]:
        return (1 + jnp.sum(moves**2, axis=1) / (self.slip * seconds) ** 2 / 6) ** -3

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        soles = _soles(view)
        height = (soles[:, 2] - prepared.level) / self.sd
        touching = (1 + height**2 / 4) ** -2
        contact = touching * (_SLIDING + self._stillness(soles - prepared.soles, prepared.seconds))
        either = jnp.log(_NO_FOOT + contact.sum())
        each = jnp.log(_NOT_THIS_FOOT + contact[:2] + contact[2:]).sum()
        deep = jnp.minimum(height, 0) ** 2 / 4
        sunk = jnp.sum(deep / (1 + deep / _DEEPEST))
        return self.weight * prepared.trust**2 * (0.5 * either + 0.5 * each - sunk)

    def update(self, memory: _Memory, prepared: _Prepared, scene: Scene, view: View) -> _Memory:
        soles = _soles(view)
        heights, still = soles[:, 2] - memory.level, self._stillness(soles - prepared.soles, prepared.seconds)
        gap = heights.min()
        drifted = (memory.lately - soles) * jnp.expm1(-scene.seconds / _LATELY)
        resting = jnp.maximum(still, memory.trust * self._stillness(drifted, prepared.seconds))
        firm = jnp.max(resting / (1 + (heights / (_NEAR + (_PLANTED - _NEAR) * memory.trust**2)) ** 4))
        change = jax.nn.sigmoid((firm - _FIRM) / 0.05) - memory.trust
        trust = memory.trust - change * jnp.expm1(
            -scene.seconds / jnp.where(change > 0, _TRUSTING, _DOUBTING)
        )
        # A foot that rests well off the floor has found a step, or the start was in mid-air.
        stepped = jax.nn.sigmoid((jnp.abs(gap) - _STEP) / 0.01) * still.max()
        rate = 1 / self.drift + stepped / _STEPPING
        return _Memory(
            memory.level - gap * jnp.expm1(-rate * scene.seconds), soles, memory.lately + drifted, trust
        )
