"""What every filter offers, and what it reports at each step."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._numerics.derivative import without_derivative

T = TypeVar("T")


class Info(eqx.Module):
    """Diagnostics of one step. A field that does not apply to a filter is None.

    Attributes:
        log_evidence: log p(this observation | the earlier ones).
        failed: the observation was impossible under every hypothesis, and was ignored.
        ess: effective sample size: 1/Σw² for weighted particles, the worst coordinate's for chains.
        resampled: whether the particles were resampled.
        acceptance: mean probability of accepting a move.
        divergences: trajectories whose energy error exceeded 1000 or was not a number.
        step_size: leapfrog step, in units of the metric.
        stages: tempering stages between prediction and posterior.
        log_density: unnormalised log posterior at the estimate of a MAP filter.
        divergence_rate: `divergences` as a share of the kept trajectories.
        out_of_stages: tempering reached its limit of stages, and took the rest of the likelihood at once.
        infinite: the log likelihood was +∞ for some states, which were given no weight.
        nan_gradient: the likelihood was finite where its gradient was NaN.
        too_few: the chains kept too few samples for the dimension of the state.
        lagging: observations keep falling far out in the same tail of the likelihood.
        merged: the particles of a fixed-lag smoother have few distinct ancestors at the lag.
    """

    log_evidence: PyTree[Float[Array, "..."]] = None
    failed: Bool[Array, "..."] = eqx.field(default_factory=lambda: jnp.array(False))
    ess: PyTree[Float[Array, "..."]] = None
    resampled: PyTree[Bool[Array, "..."]] = None
    acceptance: PyTree[Float[Array, "..."]] = None
    divergences: PyTree[Int[Array, "..."]] = None
    step_size: PyTree[Float[Array, "..."]] = None
    stages: PyTree[Int[Array, "..."]] = None
    log_density: PyTree[Float[Array, "..."]] = None
    divergence_rate: PyTree[Float[Array, "..."]] = eqx.field(default=None, kw_only=True)
    out_of_stages: PyTree[Bool[Array, "..."]] = eqx.field(default=None, kw_only=True)
    infinite: PyTree[Bool[Array, "..."]] = eqx.field(default=None, kw_only=True)
    nan_gradient: PyTree[Bool[Array, "..."]] = eqx.field(default=None, kw_only=True)
    too_few: PyTree[Bool[Array, "..."]] = eqx.field(default=None, kw_only=True)
    lagging: PyTree[Bool[Array, "..."]] = eqx.field(default=None, kw_only=True)
    merged: PyTree[Bool[Array, "..."]] = eqx.field(default=None, kw_only=True)


class Filter(eqx.Module):
    """A pytree of settings with two pure methods, `init` and `step`, which return `(state, info)`.

    `state` is any pytree of arrays, and has the same structure and shapes after every step. `info` is any
    pytree, usually an `Info`.

    A filter that wraps another can let the smoothers and diagnostics see through it: give it the attribute
    `inner_filter`, and its state the attribute `inner_state`.
    """

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Any, Any]:
        """Condition the model's initial distribution on the first observation."""

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, state: Any, observation: PyTree, input: PyTree = None
    ) -> tuple[Any, Any]:
        """Predict with `input`, and condition on the next observation."""

    def posterior(self, state: Any) -> Any:
        """The filtering distribution: a pytree with `mean`, `variance` and `sample(key)`.

        By default that is the state itself, which suits `Particles` and `MultivariateNormal`.
        """
        return state

    def mean(self, state: Any) -> PyTree:
        """The posterior mean, in the structure of the model's state."""
        return self.posterior(state).mean

    def sd(self, state: Any) -> PyTree:
        """The posterior standard deviation of each component."""
        return jax.tree.map(jnp.sqrt, self.posterior(state).variance)

    def draws(self, key: PRNGKeyArray, state: Any, count: int) -> PyTree:
        """`count` equally weighted posterior draws, along a new leading axis."""
        posterior = self.posterior(state)
        if hasattr(posterior, "draws"):
            return posterior.draws(key, count)
        return jax.vmap(posterior.sample)(jax.random.split(key, count))

    def _scan_steps(self, step: Callable, row: Callable, state: Any, items: tuple) -> tuple[Any, Any]:
        """The loop of `run`, over `(keys, (observations, inputs))`. `step` gives `row(state, info)`."""
        return jax.lax.scan(step, state, items)


def refuse_gradient(name: str, results: T) -> T:
    """The results of a filter whose derivatives would be wrong, or cannot be had."""
    return without_derivative(
        results,
        f"{name} cannot be differentiated: its Markov moves accept, reject and adapt. The Kalman, extended, "
        "unscented and ensemble filters can, as can particle_filter, auxiliary_filter, "
        "rao_blackwellised_filter, quasi_monte_carlo_filter and grid_filter; particle_mh learns parameters "
        "without a gradient",
    )


def innermost_state(state: Any) -> Any:
    """The state of the filter inside any wrappers."""
    while hasattr(state, "inner_state"):
        state = state.inner_state
    return state


def innermost_filter(filter: Any) -> Any:
    """The filter inside any wrappers."""
    while hasattr(filter, "inner_filter"):
        filter = filter.inner_filter
    return filter
