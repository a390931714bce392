"""Weighted nodes that sharpen the HMC filter's answer when the state is a single number.

A few hundred chains cannot weigh separate modes to better than a few per cent, nor hold the far tail from
which the posterior comes back after a change of level. In one dimension the papers' summed prediction is
affordable and smooth, so the posterior's density is known up to a constant. The chains show where to look;
stratified importance sampling then places nodes over the bulk and far into the tails, and weighs them by that
density. This is the marginal particle filter of Klaas, de Freitas and Doucet (2005), with an adapted
proposal.

The sum is too rough if the process noise is narrower than the gaps between nodes. The nodes notice that, and
the chains' own answer stands.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack.inference._model import map_states, transition
from jaxtrack.inference._tree import rows_of, unflatten
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._basic import Joint, WrappedNormal, log_prob
from jaxtrack.inference.distributions._bounds import Bounds
from jaxtrack.inference.distributions._numpyro import is_numpyro
from jaxtrack.inference.filters._particles import Particles
from jaxtrack.inference.filters.hmc._chains import Chains

NODES = 512
_PASSES = (
    3  # The first tries the chains' states and a wide ladder; each later one is placed by the one before.
)
_LADDER_SDS = 1000.0  # How far the first pass looks, in the chains' standard deviations.
_EVEN_SDS = 30.0  # Beyond this many, the gaps between nodes grow with the distance.
# A share of the nodes follows each power of the density. The last reaches some 500 nats below the mode.
_POWERS, _SHARES = np.array([1.0, 0.15, 0.008]), np.array([0.25, 0.25, 0.5])
_MOST_FROM_ONE_NODE = 0.6  # of a sum: about what a normal has when the gaps are 1.5 of its sd
_MOST_PREDICTED_MASS = 1.5  # More means a periodic or unnormalised density.
_MOST_EVIDENCE_SHORTFALL = 3.0  # nats below the chains' estimate; more means that the nodes missed a mode
_ELSEWHERE_SDS = 3.0
_STAND_IN_REACH = 8.0  # sds of the fitted mixture's components


class Weighed(NamedTuple):
    """Nodes in free coordinates, their normalised log weights, and whether to believe them."""

    nodes: Float[Array, " nodes"]
    log_weights: Float[Array, " nodes"]
    log_evidence: Float[Array, ""]
    trusted: Bool[Array, ""]


def _log_density(distribution: Any, x: PyTree) -> Float[Array, ""]:
    """`log_prob`, which is also −∞ wherever a draw cannot fall."""
    if isinstance(distribution, Joint):
        parts, structure = distribution._parts_in_order()
        return sum(map(_log_density, parts, structure.flatten_up_to(x)), start=jnp.zeros(()))
    value = log_prob(distribution, x)
    possible = value < jnp.inf
    if isinstance(distribution, WrappedNormal):
        possible &= jnp.all(jnp.abs(x - distribution.mean) <= jnp.pi)
    elif is_numpyro(distribution):
        possible &= jnp.all(distribution.support(x))
    return jnp.where(possible, value, -jnp.inf)


def states_at(nodes: Float[Array, " n"], bounds: Bounds | None, like: PyTree) -> PyTree:
    return jax.vmap(lambda z: unflatten(z if bounds is None else bounds.constrain(z), like))(nodes[:, None])


def _predicted(chains: Chains, states: PyTree) -> tuple[Array, Array]:
    """The prediction's log density at each state, and the share of it that comes from a single node."""
    prediction = chains.target.prediction
    if (earlier := prediction.nodes) is None:
        values = jax.vmap(lambda x: _log_density(prediction.model.initial, x))(states)
        return values, jnp.zeros_like(values)

    def from_node(previous: PyTree, log_weight: Array) -> Array:
        distribution = transition(prediction.model, previous, prediction.input)
        return log_weight + jax.vmap(lambda x: _log_density(distribution, x))(states)

    terms = jax.vmap(from_node)(earlier.values, earlier.log_weights)
    top = jnp.maximum(terms.max(axis=0), jnp.finfo(terms.dtype).min)
    total = jnp.sum(jnp.exp(terms - top[None]), axis=0)
    return top + jnp.log(total), 1 / jnp.maximum(total, 1)


def _place(offset: Array, knots: Array, log_density: Array, centre: Array, sd: Array) -> tuple[Array, Array]:
    """A systematic sample of a proposal that is flat between the knots, and each node's width."""
    heights = jnp.maximum(log_density[1:], log_density[:-1]) - log_density.max()
    widths = jnp.diff(knots)
    damped = widths / jnp.hypot(1, ((knots[1:] + knots[:-1]) / 2 - centre) / (_EVEN_SDS * sd))
    masses = jnp.exp(_POWERS[:, None] * heights[None]) * jnp.stack([widths, damped, damped])
    masses = jnp.sum(_SHARES[:, None] * masses / masses.sum(axis=1, keepdims=True), axis=0)
    ends = jnp.cumsum(masses)
    targets = (jnp.arange(NODES) + offset) / NODES * ends[-1]
    cells = jnp.minimum(jnp.searchsorted(ends, targets, method="compare_all"), len(masses) - 1)
    stretch = (widths / masses)[cells]
    return knots[cells + 1] - (ends[cells] - targets) * stretch, stretch * ends[-1] / NODES


def weigh_nodes(
    key: PRNGKeyArray,
    chains: Chains,
    samples: Float[Array, " n"],
    drawn: Float[Array, " m"],
    bounds: Bounds | None,
) -> Weighed:
    """The posterior on nodes, given the chains' kept samples and first draws in free coordinates."""
    like, centre, sd = rows_of(chains.states, 0), samples.mean(), samples.std()
    ladder = np.sinh(np.linspace(-1, 1, NODES // 2) * np.arcsinh(_LADDER_SDS))
    tried = [x[np.linspace(0, len(x) - 1, NODES // 4).astype(int)] for x in (samples, drawn)]
    first = jnp.concatenate([centre + sd * ladder, *tried]).astype(samples.dtype)
    first = jnp.sort(jnp.where(jnp.isfinite(first), first, centre))

    def one_pass(carry: tuple[Array, Array], offset: Array) -> tuple[tuple[Array, Array], tuple]:
        nodes, widths = carry
        states = states_at(nodes, bounds, like)
        predicted, lone = _predicted(chains, states)
        if bounds is not None:
            predicted += jax.vmap(bounds.log_slope)(nodes[:, None])[:, 0]
        observed = map_states(chains.target.prediction.model, chains.target.log_likelihood, states)
        density = predicted + jnp.where(chains.failed, 0, observed)
        density, predicted = (
            jnp.where(x < jnp.inf, x, -jnp.inf).astype(nodes.dtype) for x in (density, predicted)
        )
        following = jax.tree.map(lambda x: x.astype(nodes.dtype), _place(offset, nodes, density, centre, sd))
        return following, (nodes, density + jnp.log(widths), jnp.sum(jnp.exp(predicted) * widths), lone)

    _, passes = jax.lax.scan(one_pass, (first, jnp.ones_like(first)), _random.uniform(key, (_PASSES,)))
    nodes, log_weights, predicted_mass, lone = rows_of(passes, -1)
    log_evidence, log_weights = logsumexp(log_weights), jax.nn.log_softmax(log_weights)
    weights, gain = jnp.exp(log_weights), log_evidence - chains.log_evidence
    smooth = (jnp.sum(weights * lone) < _MOST_FROM_ONE_NODE) & (gain > -_MOST_EVIDENCE_SHORTFALL)
    # Mass that the chains missed altogether is better weighed roughly than not at all.
    elsewhere = (gain > 0) & (jnp.sum(weights * jnp.abs(nodes - centre)) > _ELSEWHERE_SDS * sd)
    trusted = (smooth | elsewhere) & (predicted_mass < _MOST_PREDICTED_MASS) & jnp.isfinite(log_evidence)
    return Weighed(nodes, log_weights, log_evidence, trusted)


def stand_in_nodes(centres: Float[Array, " n"], spread: Float[Array, ""]) -> tuple[Array, Array]:
    """Nodes and log weights for a fitted mixture, from which the next step can try again."""
    offsets = np.linspace(-_STAND_IN_REACH, _STAND_IN_REACH, NODES)
    chosen = centres[np.linspace(0, len(centres) - 1, NODES).astype(int)]
    # In the order of multiples of the golden ratio, any run of offsets meets centres from all the chains.
    chosen = chosen[np.argsort(np.argsort(np.arange(NODES) * (5**0.5 - 1) / 2 % 1))]
    log_weights = -0.5 * offsets**2 - np.log(np.sum(np.exp(-0.5 * offsets**2)))
    return chosen + spread * offsets.astype(chosen.dtype), jnp.asarray(log_weights, chosen.dtype)


def as_particles(nodes: Array, log_weights: Array, bounds: Bounds | None, like: PyTree) -> Particles:
    return Particles(states_at(nodes, bounds, like), log_weights)
