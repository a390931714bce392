"""Exact draws of whole paths, and of the parameters with them, by Hamiltonian Monte Carlo."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.derivative import without_derivative
from jaxtrack.inference._checks import check_count, check_key, check_range, is_traced
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._sharding import check_mesh
from jaxtrack.inference._tree import compiled, flatten, length, rows_of
from jaxtrack.inference.distributions._basic import Delta
from jaxtrack.inference.mcmc._mixing import mixing_checks
from jaxtrack.inference.smoothing._approximation import (
    Approximation,
    Start,
    approximate,
    check_begun,
    checked_family,
    checked_start,
    common_checks,
)
from jaxtrack.inference.smoothing._chains import Schedule, run_chains
from jaxtrack.inference.smoothing._density import blank_draw
from jaxtrack.inference.smoothing._paths import PathsWithParameters
from jaxtrack.inference.smoothing._shared import Family
from jaxtrack.inference.smoothing._tuning import QUARTER

_CHAINS = 16  # They share each step of the loop over time, so a gradient costs a fifth less than with 8.
_WARMUP, _WARMUP_WITH_PARAMETERS = 40, 120  # moves; the chains start at Laplace's draws, and tune together
_NEWTON_STEPS = 100
_LEAST_WHOLE_STEP = QUARTER / 24  # Under this, blocks take fewer gradients for an effective draw.
_MOST_DIVERGENCE_RATE, _LEAST_ACCEPTANCE = 0.02, 0.25


class HMCPaths(PathsWithParameters):
    """What `hmc_smoother` gives. The draws are those of each chain in turn.

    Attributes:
        parameters: with a prior, the value that goes with each draw.
        acceptance: each chain's mean probability of accepting a move.
        step_size: the longest leapfrog step, in units of the metric.
        gradients: evaluations of the density in a move, on average.
        in_blocks: whether the moves were of blocks, and not of the whole path.
    """

    acceptance: Float[Array, " chains"]
    step_size: Float[Array, ""]
    gradients: Float[Array, ""]
    in_blocks: Bool[Array, ""]

    @property
    def samples(self) -> PyTree:
        """The draws by (chains, draws), for `rhat` and `to_arviz`; with a prior, a dict of two."""
        draws = (
            self.values if self.parameters is None else {"parameters": self.parameters, "states": self.values}
        )
        return jax.tree.map(lambda leaf: leaf.reshape(len(self.acceptance), -1, *leaf.shape[1:]), draws)


@compiled
def _has_constants(model: Model, inputs: PyTree, steps: int) -> Bool[Array, ""]:
    """Whether some entry of the state is unknown, and is copied at every step."""

    def walk(key: PRNGKeyArray) -> tuple[Array, Array]:
        def is_copied(key: PRNGKeyArray, input: PyTree) -> Array:
            return flatten(transition(model, first, input).sample(key)) == flatten(first)

        keys = jax.random.split(key, steps)
        first = model.initial.sample(keys[0])
        return flatten(first), jnp.all(jax.vmap(is_copied)(*rows_of((keys, inputs), slice(1, None))), axis=0)

    firsts, copied = jax.vmap(walk)(jax.random.split(jax.random.key(0)))
    return jnp.any(jnp.all(copied, axis=0) & (firsts[0] != firsts[1]))


def _starting_at(model: Model, state: PyTree) -> Model:
    return dataclasses.replace(model, initial=Delta(state))


def _holds_parameters(family: Family) -> bool:
    """Whether the state has constants, as far as can be seen before any values are traced."""
    if family.prior is not None or length(family.observations) < 2 or is_traced(family.model):
        return False
    blank_draw("the state", family.model.initial)
    with jax.ensure_compile_time_eval():
        inputs = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype) if is_traced(x) else x, family.inputs)
        found = _has_constants(family.model, inputs, length(family.observations))
    return not is_traced(found) and bool(found)


@compiled
def _approximate(key: PRNGKeyArray, family: Family, start: Start) -> tuple:
    return approximate(key, family, start, False, _NEWTON_STEPS)


@compiled
def _sample(
    key: PRNGKeyArray,
    family: Family,
    parts: tuple,
    refactors: bool | None,
    schedule: Schedule,
    blocks: bool,
    least_step: float,
) -> HMCPaths:
    modes, shared, bounds = parts
    found = Approximation.of(family, modes, shared, bounds, refactors)
    run = run_chains(key, found, schedule, blocks, least_step)
    rate, least = jnp.mean(run.divergences), jnp.min(run.acceptance)
    health = DrawHealth(
        **common_checks(found),
        stuck=Check(
            ~(least > _LEAST_ACCEPTANCE),
            "a chain is stuck, and accepts {:.0%} of its moves; raise warmup and target_acceptance, smooth "
            "the density's jumps, or give a better start=",
            least,
        ),
        divergent=Check(
            rate > _MOST_DIVERGENCE_RATE,
            "{:.0%} of the trajectories diverged, so part of the posterior may be unexplored; raise "
            "target_acceptance, give the transition the state's bounds, or with parameters set refactor=True",
            rate,
        ),
        **mixing_checks(
            (run.parameters, run.states),
            "raise draws or thin; if the posterior has separate modes, which chains do not cross, use "
            "particle_gibbs or backward_simulation",
        ),
    )
    parameters, states = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), (run.parameters, run.states))
    paths = HMCPaths(  # type: ignore[call-arg]
        found.density.as_states(states),
        health=health,
        parameters=parameters,
        acceptance=run.acceptance,
        step_size=run.step_size,
        gradients=run.gradients,
        in_blocks=jnp.array(blocks),
    )
    return without_derivative(
        paths,
        "hmc_smoother cannot be differentiated: its moves accept, reject and adapt. laplace_smoother can",
    )


def hmc_smoother(
    model: Model | Callable[[PyTree], Model],
    key: PRNGKeyArray,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    prior: Any = None,
    draws: int = 4096,
    chains: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    target_acceptance: float = 0.85,
    blocks: bool | None = None,
    refactor: bool | None = None,
    start: PyTree = None,
    start_parameters: PyTree = None,
    starts: int | None = None,
    mesh: Mesh | None = None,
) -> HMCPaths:
    """Draw whole paths from their exact posterior, by chains that Laplace's approximation preconditions.

    The chains tune themselves, and a gradient takes time in proportion to the length. It works under `jit`
    and `vmap`, and warns of each kind of trouble in the result's `health`.

    A constant in the state is treated as a parameter, unless the model is traced by `jit` or `vmap`.

    Args:
        model: its states must be real, and its densities differentiable. With a prior, a function
            `parameters -> Model`.
        key: a random key.
        observations: as in `run`.
        inputs: as in `run`.
        prior: the distribution of parameters that all the steps share, which are then drawn with the path.
        draws: paths to keep, from all the chains together. It is rounded up to a multiple of their number.
        chains: by default 16, or the next multiple of the mesh's size.
        warmup: moves of each chain that tune it, and are discarded. By default 40, or 120 with parameters.
        thin: moves for each draw that is kept. More gives better draws in the same memory.
        target_acceptance: the mean probability of acceptance to which the step size adapts. It is lowered
            where very short steps do not reach it.
        blocks: move stretches of the path, and accept each on its own. By default that is done if the whole
            path needs very short steps, which cannot be seen under `jit` or `vmap`.
        refactor: factorise anew for each value of the parameters, which removes a funnel however deep. By
            default that is done for a state of up to four numbers; a larger one's factor follows them to
            first order.
        start: as in `laplace_smoother`.
        start_parameters: as in `laplace_smoother`.
        starts: as in `laplace_smoother`. Every plausible mode that they lead to gets some of the chains.
        mesh: devices over which to split the chains.
    """
    family = checked_family("hmc_smoother", model, prior, observations, inputs, of_states=False)
    guesses = checked_start(family, start, start_parameters, starts)
    if promoted := _holds_parameters(family):  # The first state stands for them.
        family = dataclasses.replace(family, model=Partial(_starting_at, model), prior=family.model.initial)
        guesses = guesses._replace(parameters=rows_of(guesses.path, 0))
    devices = getattr(mesh, "size", 1)
    chains = -(-_CHAINS // devices) * devices if chains is None else check_count("chains", chains, 2)
    if warmup is None:
        warmup = _WARMUP if family.prior is None else _WARMUP_WITH_PARAMETERS
    schedule = Schedule(
        chains,
        check_count("warmup", warmup, 10),
        -(-check_count("draws", draws) // chains),
        check_count("thin", thin),
        check_range("target_acceptance", target_acceptance, 0, 1),
        check_mesh(mesh, "chains", chains),
    )
    search_key, key = jax.random.split(check_key(key))
    parts = _approximate(search_key, family, guesses)
    chooses = blocks is None and not is_traced(parts)
    paths = _sample(key, family, parts, refactor, schedule, bool(blocks), _LEAST_WHOLE_STEP * chooses)
    check_begun("hmc_smoother", paths.health)
    if chooses and paths.gradients == 0:
        paths = _sample(key, family, parts, refactor, schedule, True, 0.0)
    if promoted:
        paths = eqx.tree_at(lambda paths: paths.parameters, paths, None)
    warn_of_health("hmc_smoother", paths)
    return paths
