"""HMC on stretches of a path, all at once, each of which is accepted or rejected on its own.

A trajectory's error in energy grows with the length of the path, and one bad spot rejects it all. Held fixed,
a few steps cut the path into blocks that are independent of each other (Shephard and Pitt, 1997). A lagged
state needs as many held steps in a row as it has lags. The cuts move from one sweep to the next.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtrack.inference._tree import flatten, take, unflatten
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._angles import shortest
from jaxtrack.inference.distributions._basic import log_prob
from jaxtrack.inference.distributions._noise import Driven, noise_of
from jaxtrack.inference.mcmc._hmc import DIVERGENCE, Chain, MoveInfo, leapfrog, metropolis
from jaxtrack.inference.smoothing._density import Link, Path, PathDensity, split
from jaxtrack.inference.smoothing._factor import Factor, factorise, unroll, whiten

PLACINGS = 4  # of the cuts, evenly staggered
_MOST_HELD = 8  # steps in a row
# A block is this many times the lag at which the states' correlation has faded, so that few are near a cut.
_BLOCK_IN_LAGS, _FADED = 4, 0.2
_LOOSENESS = 1e-3  # in sds: what a state behind a cut may still feel of the block before, through rounding


class Cuts(NamedTuple):
    """Which steps are held, and which of those end a block."""

    held: Bool[Array, " time"]
    ends: Bool[Array, " time"]

    @classmethod
    def every(cls, block: Array, run: Array, offset: Array, steps: int) -> "Cuts":
        index = jnp.arange(steps)
        left = (offset - index) % block  # steps until the next end
        whole = index + left >= run  # The first step is never held.
        return cls((left < run) & whole, (left == 0) & whole & (run > 0))

    @property
    def blocks(self) -> Int[Array, " time"]:
        return jnp.cumsum(self.ends) - self.ends


class _HoldingLink(Link):
    """Its input also says whether the step is held, and where. A held step's noise is idle."""

    def distribution(self, previous: Array, input: PyTree) -> Any:
        return super().distribution(previous, input[0]), *input[1:]

    def drive(self, distribution: Any, noise: Array) -> Driven:
        distribution, cuts, state = distribution
        needed = noise_of(distribution, unflatten(state, self.like))
        driven = super().drive(distribution, jnp.where(cuts.held, needed, noise))
        held = log_prob(distribution, unflatten(driven.state, self.like)) - 0.5 * jnp.sum(noise**2)
        reached = jnp.where(cuts.ends, state, driven.state)
        return Driven(reached, jnp.where(cuts.held, held, driven.log_density), driven.log_scale)

    def inspect(self, question: Any) -> Any:
        return Link(self.conditional, self.like, self.inputs[0]).inspect(question)


class _CutDensity(PathDensity):
    cuts: Cuts | None = None
    states: Array | None = None

    @property
    def links(self) -> tuple[Link, Link]:
        first, later = super().links
        return first, _HoldingLink(
            later.conditional, later.like, (later.inputs, *split((self.cuts, self.states))[1])
        )


def _cut(density: PathDensity, cuts: Cuts, states: Array) -> PathDensity:
    fields = {field.name: getattr(density, field.name) for field in dataclasses.fields(density)}
    return _CutDensity(**fields, cuts=cuts, states=states)


def _with_idle(path: Path, cuts: Cuts, idle: Array | float) -> Path:
    return Path(path.states, (path.noise[0], jnp.where(cuts.held[1:, None], idle, path.noise[1])))


def plan_blocks(density: PathDensity, mode: Path, draws: Path) -> tuple[Cuts, Factor]:
    """The cuts of each placing, and the factor between them, from the mode and some draws about it.

    If the states remember too long, or no run of held steps fixes them, nothing is held.
    """
    steps = density.steps
    gaps = shortest(draws.states - mode.states[None], density.angles)
    sd = jnp.sqrt(jnp.mean(gaps**2, axis=(0, 1), keepdims=True))
    gaps = jnp.where(sd > 0, gaps / sd, 0)
    lags = 2 ** np.arange(1, max(steps // _BLOCK_IN_LAGS, 4).bit_length())
    lasting = jnp.stack(
        [jnp.max(jnp.abs(jnp.mean(gaps[:, lag:] * gaps[:, :-lag], axis=(0, 1)))) for lag in lags]
    )
    faded = lasting < _FADED
    block = _BLOCK_IN_LAGS * jnp.asarray(lags)[jnp.argmax(faded)]

    def is_enough(run: Array, offset: Array) -> Array:
        """Whether, under the noise of a draw, the held steps bring the path back to the mode."""
        cuts = Cuts.every(block, run, offset, steps)
        link = _cut(density, cuts._replace(ends=jnp.zeros_like(cuts.ends)), mode.states).links[1]

        def advance(state: Array, item: tuple) -> tuple[Array, Array]:
            input, noise, end = item
            reached = link.step(state, input, noise).state
            return jnp.where(end, input[2], reached), jnp.where(end, reached - input[2], 0)

        _, misses = jax.lax.scan(advance, mode.states[0], (link.inputs, draws.noise[1][0], cuts.ends[1:]))
        rounding = _MOST_HELD * jnp.finfo(misses.dtype).eps * jnp.abs(mode.states[1:])
        return jnp.all(jnp.abs(shortest(misses, density.angles)) <= _LOOSENESS * sd[0] + rounding)

    runs, offsets = jnp.arange(1, _MOST_HELD + 1), jnp.arange(PLACINGS) * block // PLACINGS
    enough = jax.lax.map(lambda run: jnp.all(jax.vmap(is_enough, (None, 0))(run, offsets)), runs)
    enough &= (PLACINGS * runs <= block) & jnp.any(faded)
    run = jnp.where(jnp.any(enough), runs[jnp.argmax(enough)], 0)

    def placing(offset: Array) -> tuple[Cuts, Factor]:
        cuts = Cuts.every(block, run, offset, steps)
        return cuts, factorise(_cut(density, cuts, mode.states), _with_idle(mode, cuts, 0), False)

    return jax.lax.map(placing, offsets)


@jax.custom_vjp
def _with_finite_gradient(position: Array) -> Array:
    """So that a block that diverges does not disturb the rest."""
    return position


_with_finite_gradient.defvjp(
    lambda x: (x, None), lambda _, slope: (jnp.where(jnp.isfinite(slope), slope, 0),)
)


def sweep(
    key: PRNGKeyArray,
    density: PathDensity,
    path: Path,
    cuts: Cuts,
    factor: Factor,
    step_size: Array,
    steps: Array,
) -> tuple[Path, MoveInfo]:
    """One trajectory in every block of one chain. The info holds shares of the steps."""
    momentum_key, idle_key, accept_key = jax.random.split(key, 3)
    between, blocks = _cut(density, cuts, path.states), cuts.blocks
    white = whiten(between, factor, _with_idle(path, cuts, _random.normal(idle_key, path.noise[1])))

    def log_density(position: Array) -> tuple[Float[Array, ""], tuple[Array, Path]]:
        reached = unroll(between, factor, unflatten(_with_finite_gradient(position), white))
        terms = between.terms(reached)[0]
        return jnp.sum(jnp.where(jnp.isfinite(terms), terms, 0)), (terms, reached)

    def energies(chain: Chain, momentum: Array) -> Float[Array, " time"]:
        return (
            jnp.concatenate([0.5 * jnp.sum(x**2, axis=1) for x in unflatten(momentum, white)]) - chain.aux[0]
        )

    start = Chain.at(log_density, flatten(white), has_aux=True)
    momentum = _random.normal(momentum_key, start.position)
    end = leapfrog(log_density, start, momentum, step_size, steps, has_aux=True, centre=0.0)
    log_ratios = jax.ops.segment_sum(energies(start, momentum) - energies(*end), blocks, len(blocks))
    probability, accepted = take(metropolis(_random.uniform(accept_key, blocks.shape), log_ratios), blocks)
    taken = Path(accepted[:, None], split(accepted[:, None]))
    path = jax.tree.map(jnp.where, taken, end[0].aux[1], path)
    path = _with_idle(path, cuts, density.through(path.states).noise[1])
    diverged = ~(log_ratios[blocks] > -DIVERGENCE)
    return path, MoveInfo(probability.mean(), accepted.mean(), diverged.mean())
