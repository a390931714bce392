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


class _Memory(NamedTuple):
    level: Float[Array, ""]
    soles: Float[Array, "4 3"]


class _Prepared(NamedTuple):
    level: Float[Array, ""]
    soles: Float[Array, "4 3"]
    seconds: Float[Array, ""]


def _soles(view: View) -> Float[Array, "4 3"]:
    """The heels and toes, lowered to the underside of the foot."""
    return view.joints[_SOLES] - np.array([[0, 0, 0.3]], np.float32) * view.body.dimension("ankle_height")


class Floor(Cue):
    """A reward for a heel or toe that is still and on the floor, and a charge for one below it.

    The reward is bounded, so a jump costs little. World z is up.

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
        lowest = view.joints[_ANKLES, 2].min() - view.body.dimension("ankle_height")
        return _Memory(jnp.where(jnp.isnan(self.level), lowest, self.level), _soles(view))

    def prepare(self, memory: _Memory, scene: Scene, view: View) -> _Prepared:
        return _Prepared(*memory, jnp.asarray(scene.seconds))

    def _stillness(self, soles: Array, prepared: _Prepared) -> Float[Array, "4"]:
        moved = jnp.sum((soles - prepared.soles) ** 2, axis=1) / (self.slip * prepared.seconds) ** 2
        return (1 + moved / 6) ** -3

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        soles = _soles(view)
        height = (soles[:, 2] - prepared.level) / self.sd
        touching = (1 + height**2 / 4) ** -2
        contact = touching * (0.05 + self._stillness(soles, prepared))
        either = jnp.log(0.002 + contact.sum())
        each = jnp.log(0.05 + contact[:2] + contact[2:]).sum()
        sunk = jnp.sum(jnp.log1p(jnp.minimum(height, 0) ** 2 / 4))
        return self.weight * (0.5 * either + 0.5 * each - sunk)

    def update(self, memory: _Memory, prepared: _Prepared, scene: Scene, view: View) -> _Memory:
        soles = _soles(view)
        gap = soles[:, 2].min() - memory.level
        # A foot that rests well off the floor has found a step, or the start was in mid-air.
        stepped = jax.nn.sigmoid((jnp.abs(gap) - 0.12) / 0.01) * self._stillness(soles, prepared).max()
        rate = 1 / self.drift + stepped / 0.3
        return _Memory(memory.level - gap * jnp.expm1(-rate * scene.seconds), soles)
