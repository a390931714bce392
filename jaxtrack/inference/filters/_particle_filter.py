"""Sequential importance sampling with resampling: the bootstrap, guided and auxiliary filters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import (
    call,
    check_callable,
    check_choice,
    check_count,
    check_distribution,
    check_like,
    check_range,
)
from jaxtrack.inference._filter import Filter, Info
from jaxtrack.inference._model import (
    Model,
    bind_observation,
    check_model,
    fill_missing,
    likelihood,
    map_states,
    transition,
)
from jaxtrack.inference._sharding import check_mesh, shard
from jaxtrack.inference._tree import as_pytree_function, compiled, is_float, select
from jaxtrack.inference.distributions._basic import constrain, log_prob, unconstrain
from jaxtrack.inference.distributions._gradients import refusal
from jaxtrack.inference.filters._particles import (
    Particles,
    add_log_weights,
    initial_particles,
    predict,
    resample_if_needed,
    reweight,
    score,
    with_derivative_of,
)
from jaxtrack.inference.filters._resampling import METHODS


def _propose(
    key: PRNGKeyArray, name: str, proposal: Any, prior: Any, missing: Array
) -> tuple[PyTree, Float[Array, ""]]:
    """A draw from the proposal (from the prior, if the observation is missing) and its log weight."""
    unguided = prior.sample(key)
    guided = check_like(
        f"a sample of {name}", check_distribution(f"the result of {name}", proposal).sample(key), unguided
    )
    # With the draw held fixed, the gradient of the evidence is right for any proposal, discrete ones too.
    state = jax.lax.stop_gradient(select(missing, unguided, guided))
    try:  # What is held is its free coordinates, so that noiseless parts and bounds move with the prior.
        free = jax.tree.map(jnp.nan_to_num, jax.lax.stop_gradient(unconstrain(prior, state)))
        carrier, log_jacobian = constrain(prior, free)
    except InputError as error:
        carrier, log_jacobian = (
            state,
            refusal(key, prior, f"a filter with a {name} has no gradient here: {error}"),
        )
    state = with_derivative_of(check_like(f"a sample of {name}", carrier, state), state)
    target = log_prob(prior, state) + score(log_jacobian)
    return state, target - jax.lax.stop_gradient(jnp.where(missing, target, log_prob(proposal, state)))


class ParticleFilter(Filter):
    model: Model
    threshold: Array
    proposal: Callable | None
    initial_proposal: Callable | None
    lookahead: Callable | None
    particles: int = eqx.field(static=True)
    auxiliary: bool = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    hold: bool = eqx.field(static=True, default=True)

    @compiled
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Particles, Info]:
        if self.initial_proposal is None:
            state = shard(initial_particles(key, self.model, self.particles), self.mesh)
            state, info = reweight(self.model, state, observation, input)
        else:
            filled, missing = fill_missing(observation)
            proposal = call("initial_proposal", self.initial_proposal, filled)
            values, corrections = jax.vmap(
                lambda key: _propose(key, "initial_proposal", proposal, self.model.initial, missing)
            )(jax.random.split(key, self.particles))
            state, info = self._weigh(Particles(values), corrections, observation, input)
        return state, dataclasses.replace(info, resampled=jnp.array(False))

    @compiled
    def step(
        self, key: PRNGKeyArray, state: Particles, observation: PyTree, input: PyTree = None
    ) -> tuple[Particles, Info]:
        resample_key, key = jax.random.split(key)
        corrections = log_evidence = jnp.zeros((), state.log_weights.dtype)
        if self.auxiliary:
            previews = self._preview(state, observation, input)
            state, first = add_log_weights(state, previews)
            log_evidence, previews = (jnp.where(first.failed, 0, x) for x in (first.log_evidence, previews))
        state, resampled = resample_if_needed(resample_key, state, self.threshold, self.resampling)
        state = shard(state, self.mesh)
        if self.auxiliary:
            corrections = -previews[state.ancestors]

        if (guide := self.proposal) is None:
            state = predict(key, self.model, state, input, hold=self.hold)
        else:
            filled, missing = fill_missing(observation)

            def advance(key: PRNGKeyArray, previous: PyTree) -> tuple[PyTree, Array]:
                proposal = call("proposal", guide, previous, filled, input)
                value, ratio = _propose(
                    key, "proposal", proposal, transition(self.model, previous, input), missing
                )
                return check_like("a sample of transition", value, previous), ratio

            values, ratios = jax.vmap(advance)(jax.random.split(key, self.particles), state.values)
            state, corrections = Particles(values, state.log_weights, state.ancestors), corrections + ratios
        state, info = self._weigh(state, corrections, observation, input)
        return state, dataclasses.replace(
            info, log_evidence=log_evidence + info.log_evidence, resampled=resampled
        )

    def _weigh(
        self, state: Particles, corrections: Array, observation: PyTree, input: PyTree
    ) -> tuple[Particles, Info]:
        log_likelihood = likelihood(self.model, observation, input, keep_infinite=True)
        log_likelihoods = map_states(self.model, log_likelihood, state.values)
        if corrections.ndim:
            # Folded in first, the corrections survive a step whose observation is impossible.
            state, first = add_log_weights(state, corrections)
            state, info = add_log_weights(state, log_likelihoods)
            return shard(state, self.mesh), dataclasses.replace(
                info, log_evidence=first.log_evidence + info.log_evidence, failed=first.failed | info.failed
            )
        return add_log_weights(state, log_likelihoods)

    def _preview(self, state: Particles, observation: PyTree, input: PyTree) -> Float[Array, " n"]:
        if (lookahead := self.lookahead) is not None:
            preview = bind_observation("lookahead", lambda x, y: lookahead(x, y, input), observation)
            return map_states(self.model, preview, state.values)
        log_likelihood = likelihood(self.model, observation, input)

        def at_mean(previous: PyTree) -> Array:
            distribution = transition(self.model, previous, input)
            if not hasattr(distribution, "mean") or not all(map(is_float, jax.tree.leaves(previous))):
                raise InputError("auxiliary_filter needs a lookahead unless the state is real and has a mean")
            return log_likelihood(check_like("the mean of transition", distribution.mean, previous))

        return map_states(self.model, at_mean, state.values)


def particle_filter(
    model: Model,
    particles: int = 1000,
    *,
    proposal: Callable[[PyTree, PyTree, PyTree], Any] | None = None,
    initial_proposal: Callable[[PyTree], Any] | None = None,
    resampling: str = "systematic",
    threshold: float = 0.5,
    mesh: Mesh | None = None,
    hold: bool = True,
) -> ParticleFilter:
    """The particle filter; without a proposal, the bootstrap filter. Its state is `Particles`.

    Args:
        model: the state-space model.
        particles: N.
        proposal: `(previous state, observation, input) -> distribution` to draw from, not the transition.
        initial_proposal: `observation -> distribution`, likewise for the first step.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        threshold: resample when the effective sample size is below this share of N. 1 is always, 0 never.
        mesh: devices over which to split the particles.
        hold: pass gradients through the transition's density (Fisher's identity). False passes them through
            its draws, which is less noisy on stable dynamics with little noise, and explodes on chaotic ones.
    """
    if proposal is not None:
        check_callable("proposal", proposal, "(state, observation, input) -> distribution")
    if initial_proposal is not None:
        check_callable("initial_proposal", initial_proposal, "observation -> distribution")
    return ParticleFilter(
        model=check_model(model),
        threshold=check_range("threshold", threshold, 0, 1, closed=True),
        proposal=as_pytree_function(proposal),
        initial_proposal=as_pytree_function(initial_proposal),
        lookahead=None,
        particles=check_count("particles", particles),
        auxiliary=False,
        resampling=check_choice("resampling", resampling, METHODS),
        mesh=check_mesh(mesh, "particles", particles),
        hold=bool(hold),
    )


def auxiliary_filter(
    model: Model,
    particles: int = 1000,
    *,
    lookahead: Callable[[PyTree, PyTree, PyTree], Any] | None = None,
    proposal: Callable[[PyTree, PyTree, PyTree], Any] | None = None,
    initial_proposal: Callable[[PyTree], Any] | None = None,
    resampling: str = "systematic",
    threshold: float = 1.0,
    mesh: Mesh | None = None,
) -> ParticleFilter:
    """The auxiliary particle filter (Pitt and Shephard, 1999): it resamples with the observation in view.

    `lookahead(previous state, observation, input)` approximates log p(observation | previous state). By
    default it is the likelihood at the transition's mean, which is too narrow if the process noise exceeds
    the observation noise. The other arguments are those of `particle_filter`.
    """
    if lookahead is not None:
        check_callable("lookahead", lookahead, "(state, observation, input) -> scalar")
    plain = particle_filter(
        model,
        particles,
        proposal=proposal,
        initial_proposal=initial_proposal,
        resampling=resampling,
        threshold=threshold,
        mesh=mesh,
    )
    return dataclasses.replace(plain, lookahead=as_pytree_function(lookahead), auxiliary=True)
