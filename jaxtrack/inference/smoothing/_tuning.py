"""How chains on whole paths set their step, their trajectory's length and their metric, all together."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrack.inference.distributions import _random
from jaxtrack.inference.mcmc._hmc import MOST_GROUPED_STEPS

# Lengths are in units of the metric, in which a normal has a period of 2π. A quarter gives a fresh draw,
# and a little more makes up for the moves that are rejected.
QUARTER = math.pi / 2
_LENGTH_JITTER, _STEP_JITTER = (0.9, 1.35), (0.75, 1.1)
_MOST_STRETCH, _MOST_STEPS = 8.0, 64  # of a trajectory, for a direction that the metric cannot match
_LEAST_STEP, _FIRST_STEP = 1e-4, 3.0  # The second is for one unknown, and falls as the fourth root of more.
# Shorter steps do not cure a jump in the density, or a gradient that is not quite its own. So once a quarter
# period takes more than a few, a share of the target acceptance is given up.
_CHEAP_STEPS, _MOST_CONCESSION = 8, 0.45
_FIRST_GAIN, _GAIN_DECAY = 2.0, 0.15  # of the log step size, for a unit error in acceptance; and per move


class Tuning(NamedTuple):
    """The longest step, the trajectory's usual length, and the moves since the step was last set free."""

    step_size: Float[Array, ""]
    length: Float[Array, ""]
    age: Float[Array, ""]

    @classmethod
    def first(cls, size: int | Array) -> "Tuning":
        return cls(*jnp.array([jnp.minimum(_FIRST_STEP * size**-0.25, 1), QUARTER, 0.0]))

    def trajectory(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        """A step size and a number of steps. They vary, alike in all chains, so that no period resonates."""
        low, high = jnp.array([_LENGTH_JITTER, _STEP_JITTER]).T
        jitters = low + (high - low) * _random.uniform(key, (2,))
        length, longest = self.length * jitters[0], self.step_size * jitters[1]
        steps = jnp.minimum(jnp.ceil(length / longest), _MOST_STEPS)
        in_threes = (steps > 4) & (steps < MOST_GROUPED_STEPS)  # which the integrator takes best
        steps = jnp.where(in_threes, 3 * jnp.ceil(steps / 3), steps)
        return jnp.minimum(length / steps, longest), steps.astype(jnp.int32)

    def after(self, acceptance: Array, target: Array) -> "Tuning":
        gain = _FIRST_GAIN / (1 + _GAIN_DECAY * self.age)
        shortness = jnp.log(QUARTER / self.step_size / _CHEAP_STEPS) / math.log(_MOST_STEPS / _CHEAP_STEPS)
        target = target * (1 - _MOST_CONCESSION * jnp.clip(shortness, 0, 1))
        step_size = self.step_size * jnp.exp(gain * (jnp.mean(acceptance) - target))
        step_size = jnp.clip(step_size, _LEAST_STEP, QUARTER * _LENGTH_JITTER[1])
        return Tuning(step_size, self.length, self.age + 1)


def refit(sums: Array, count: Array, scale: Array, tuning: Tuning, parameters: int) -> tuple[Array, Tuning]:
    """A diagonal metric from the spreads of the positions and their gradients: exact for a normal.

    Where those two disagree, the density is stiffer than it is narrow, and the trajectory is lengthened.
    """
    spread, stiffness = jnp.sqrt(jnp.sqrt(sums[1] / count - (sums[0] / count) ** 2))
    sound = jnp.isfinite(spread / stiffness) & (spread > 0)
    chance = jnp.exp(jnp.sqrt(math.log(len(scale)) / count))  # the largest of so many estimates of one
    stretch = spread * stiffness / jnp.where(jnp.arange(len(scale)) < parameters, 1, chance)
    length = QUARTER * jnp.minimum(jnp.max(stretch, where=sound, initial=1.0), _MOST_STRETCH)
    return jnp.where(sound, spread / stiffness, scale), tuning._replace(length=length, age=tuning.age / 4)
