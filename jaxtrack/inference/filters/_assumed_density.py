"""The HMC filter with a Gaussian prediction, for costly likelihoods that allow only a few chains.

A mixture over a dozen ancestors cannot hold the spread of a state with dozens of dimensions. Here the
chains sample the true likelihood times a Gaussian prediction, and a Gaussian is fitted to what they keep.
The fit matches the spread of the samples' gradients as well as of their positions, which minimises the Fisher
divergence. It is always positive definite, and for a Gaussian posterior it is exact from a few samples.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import cholesky, eigh, solve_factored, solve_triangular
from jaxtrack.inference._checks import check_count, check_like, check_range
from jaxtrack.inference._filter import Filter, Info, refuse_gradient
from jaxtrack.inference._model import Model, check_model, likelihood, map_states, transition
from jaxtrack.inference._tree import compiled, flatten, matmul, select, take, unflatten
from jaxtrack.inference.distributions._linearise import check_real, mean_of, root_of
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.distributions._numpyro import is_numpyro
from jaxtrack.inference.filters._centring import centred_chains
from jaxtrack.inference.filters._resampling import resample_indices
from jaxtrack.inference.mcmc._hmc import Chain, hmc_move

_FIRST_ROUNDS = 8  # runs of the chains on the first observation, when the curvature is unknown
# Centred chains run again while a run has moved their centre by this mean square, in the prediction's units,
# or by this square in any one coordinate, as when one limb of many speeds up.
_SURPRISE, _LOCAL_SURPRISE, _MOST_ROUNDS = 0.1, 0.5, 4
_TARGET_ACCEPTANCE = 0.7
_MEMORY = 2.0  # samples per dimension that the last curvature counts for, if a quadratic explains nothing
_MEMORY_WHEN_CENTRED = 0.5  # likewise; a mirrored pair shows the curvature with less noise than two samples
_LEAST_PRECISION = 0.8  # as a share of the prediction's
# Leapfrog steps, in units of the metric: at first, and the least with which a later round or step begins.
_FIRST_STEP, _LEAST_STEP_OF_A_ROUND, _LEAST_STEP = 0.5, 0.2, 0.05
_SURPLUS = 1.1  # samples per dimension from which their misfit can be judged
_RIDGE = 1e-5  # of the samples' mean variance, which keeps their scatter positive in float32


def _moments(name: str, distribution: Any) -> tuple[PyTree, Float[Array, "d d"]]:
    kind = type(distribution)
    full = hasattr(kind, "covariance")
    if not (full or hasattr(kind, "variance") or hasattr(distribution, "variance")):
        raise InputError(f"{name} must have a mean and a variance or covariance, which {kind.__name__} lacks")
    if full:
        return distribution.mean, distribution.covariance
    if hasattr(kind, "covariance_matrix") and not is_numpyro(distribution):
        return distribution.mean, distribution.covariance_matrix
    root = root_of(distribution)
    return mean_of(distribution), matmul(root, root.T)


def _root(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor, with a row of zeros for a component that is known exactly."""
    known = jnp.diag(jnp.diag(covariance) == 0).astype(covariance.dtype)
    return cholesky(covariance + known) - known


@compiled
def predict_moments(
    model: Model, mean: PyTree, covariance: Float[Array, "d d"], input: PyTree = None
) -> tuple[PyTree, Float[Array, "d d"], Float[Array, "d d"]]:
    """Carry a Gaussian through the transition, linearised at its mean.

    Returns:
        The next state's mean and covariance, and the gain Cov(x, x') Cov(x')⁻¹ of a Rauch-Tung-Striebel
        smoother. Matrices run over the state's leaves, flattened in order.
    """

    def advance(vector: Array) -> tuple[Array, tuple[PyTree, Array]]:
        following, noise = _moments("the transition", transition(model, unflatten(vector, mean), input))
        return flatten(following), (check_like("transition", following, mean), noise)

    slope, (following, noise) = jax.jacfwd(advance, has_aux=True)(flatten(mean))
    cross = slope @ covariance
    predicted = cross @ slope.T + noise
    predicted = (predicted + predicted.T) / 2
    return following, predicted, solve_factored(cholesky(predicted), cross).T


class GaussianHMCState(eqx.Module):
    """A Gaussian belief, with what the chains have learned.

    Attributes:
        curvature: the last likelihood's mean negative Hessian, which gives the next metric.
        step_size: the leapfrog step.
        rounds: how many times the next update runs the chains.
    """

    mean: PyTree
    covariance: Float[Array, "d d"]
    curvature: Float[Array, "observed observed"]
    step_size: Float[Array, ""]
    rounds: Int[Array, ""]

    @property
    def normal(self) -> MultivariateNormal:
        return MultivariateNormal(self.mean, cholesky=_root(self.covariance))


def _fit_precision(
    points: Float[Array, "n d"], gradients: Float[Array, "n d"], centred: bool
) -> tuple[Array, Array]:
    """The precision A with A Cov(points) A = Cov(gradients), and the share of the gradients that it misses.

    Both are deviations from their means. A is shrunk towards the identity, the more so the worse a quadratic
    describes the density.
    """
    count, size = points.shape
    spread, slopes, cross = points.T @ points, gradients.T @ gradients, points.T @ gradients
    least = _RIDGE * jnp.trace(spread) / size + 1e-20
    linear = solve_factored(cholesky(spread + least * jnp.eye(size)), cross)
    unexplained = jnp.sum((gradients - points @ linear) ** 2) / (jnp.trace(slopes) + 1e-20)
    misfit = jnp.minimum(unexplained * count / max(count - size, count / 4), 1)
    if centred and count < _SURPLUS * size:  # so few fit any quadratic, and leave some directions unseen
        misfit = jnp.ones_like(misfit)
    ridge = (least + misfit * (_MEMORY_WHEN_CENTRED if centred else _MEMORY) * size) * jnp.eye(size)
    factor = cholesky(spread + ridge)
    values, vectors = eigh(factor.T @ (slopes + ridge) @ factor)
    vectors = solve_triangular(factor.T, vectors, lower=False)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))[None]) @ vectors.T, misfit


def _effective_size(points: Float[Array, "moves chains d"]) -> Float[Array, ""]:
    """The worst coordinate's effective sample size, from its correlation between successive moves."""
    centred = points - points.mean((0, 1))
    lagged = jnp.mean(centred[1:] * centred[:-1], (0, 1)) / (jnp.mean(centred**2, (0, 1)) + 1e-30)
    correlation = jnp.clip(jnp.max(lagged), 0, 1)
    return points.shape[0] * points.shape[1] * (1 - correlation) / (1 + correlation)


class GaussianHMCFilter(Filter):
    """See `gaussian_hmc_filter`. `init` is `update` of `prior`, and `step` is `update` of `predict`."""

    _runs_small_loops = _fails_without_gradient = True
    model: Model
    first_temperature: Float[Array, ""]
    chains: int = eqx.field(static=True)
    burn_in: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    leapfrog_steps: int = eqx.field(static=True)
    observed: tuple[int, ...] = eqx.field(static=True)
    centring: int = eqx.field(static=True, default=0)

    def __repr__(self) -> str:
        names = ("chains", "burn_in", "samples", "leapfrog_steps", *("centring",) * bool(self.centring))
        return f"gaussian_hmc_filter({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    def posterior(self, state: GaussianHMCState) -> MultivariateNormal:
        return state.normal

    def prior(self) -> GaussianHMCState:
        """The belief before any observation."""
        mean, covariance = _moments("initial", self.model.initial)
        flat = jnp.zeros((len(self.observed),) * 2, covariance.dtype)
        return GaussianHMCState(
            mean, covariance, flat, jnp.array(_FIRST_STEP, flat.dtype), jnp.int32(_FIRST_ROUNDS)
        )

    @compiled
    def predict(self, state: GaussianHMCState, input: PyTree = None) -> GaussianHMCState:
        """The belief one step on, before its observation."""
        mean, covariance, _ = predict_moments(self.model, state.mean, state.covariance, input)
        return GaussianHMCState(mean, covariance, state.curvature, state.step_size, state.rounds)

    def _sample(
        self, key: PRNGKeyArray, density: Any, centre: Array, strengths: Array, axes: Array, size: Array
    ) -> tuple:
        """Run the chains where the prediction is standard normal, tempering the likelihood during burn-in.

        `strengths` and `axes` are the eigenvalues and eigenvectors of the likelihood's expected curvature.
        Returns the kept chains and moves, the step size, and the deviations of positions and of gradients.
        """

        def metric(power: Array) -> Array:
            return axes * jax.lax.rsqrt(1 + power * strengths)[None]

        def move(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
            (chains, size, before), (key, index) = carry, inputs
            select_key, jitter_key, move_key = jax.random.split(key, 3)
            power = self.first_temperature ** jnp.clip((index - 1) / max(self.burn_in - 1, 1) - 1, -1, 0)
            position, ratio = chains.position, power / before
            prior = -0.5 * jnp.sum(position**2, axis=1)
            value = chains.log_density - prior
            chains = Chain(position, prior + ratio * value, ratio * (chains.gradient + position) - position)
            weights = jnp.where(jnp.isfinite(value), (ratio - 1) * value, -jnp.inf)
            reweigh = ((ratio > 1) | (index == 1)) & jnp.any(jnp.isfinite(value))
            chosen = resample_indices(select_key, jnp.where(reweigh, weights, 0))
            sizes = (
                size * (index > 0) * jax.random.uniform(jitter_key, (self.chains,), minval=0.5, maxval=1.5)
            )

            def tempered(z: Array) -> Array:
                return power * density(z) - 0.5 * jnp.sum(z**2)

            def one(key: PRNGKeyArray, chain: Chain, size: Array) -> tuple:
                steps = jnp.where(index > 0, self.leapfrog_steps, 1)
                return hmc_move(key, tempered, chain, size, steps, metric(power))

            keys = jax.random.split(move_key, self.chains)
            chains, info = map_states(self.model, one, keys, take(chains, chosen), sizes)
            adapting = (index > 0) & (index <= self.burn_in)
            size *= jnp.exp(adapting * (info.acceptance.mean() - _TARGET_ACCEPTANCE))
            return (chains, jnp.minimum(size, 1.0), power), (chains, info)

        start_key, key = jax.random.split(key)
        first_power = 1 / self.first_temperature
        starts = (
            centre[None] + jax.random.normal(start_key, (self.chains, len(centre))) @ metric(first_power).T
        )
        moves = 1 + self.burn_in + self.samples
        (_, size, _), (path, info) = jax.lax.scan(
            move,
            (jax.vmap(Chain.unevaluated)(starts), size, first_power),
            (jax.random.split(key, moves), jnp.arange(moves)),
        )
        kept, info = jax.tree.map(lambda leaf: leaf[1 + self.burn_in :], (path, info))
        rows = (leaf.reshape(-1, len(centre)) for leaf in (kept.position, kept.gradient))
        return kept, info, size, [row - row.mean(0)[None] for row in rows]

    def _round(self, key: PRNGKeyArray, density: Any, centre: Array, curvature: Array, size: Array) -> tuple:
        """Sample, then fit the posterior's mean and its precision, as eigenvalues and eigenvectors."""
        strengths, axes = eigh(curvature)
        strengths = jnp.maximum(strengths, 0)
        sample = partial(centred_chains, self) if self.centring else self._sample
        kept, moves, size, deviations = sample(key, density, centre, strengths, axes, size)
        points, gradients = (leaf.reshape(-1, len(centre)) for leaf in (kept.position, kept.gradient))
        stiffness = jnp.sqrt(1 + strengths)
        whiten = axes * stiffness[None]
        fitted, misfit = _fit_precision(
            deviations[0] @ whiten,
            deviations[1] @ (axes / stiffness[None]),
            self.centring > 0,
        )
        values, vectors = eigh(whiten @ fitted @ whiten.T)
        values = jnp.maximum(values, _LEAST_PRECISION)
        precision = (vectors * values[None]) @ vectors.T
        # The mean gradient has expectation zero, so it is a control variate; trust it as far as the fit.
        cautious = precision + misfit * whiten @ whiten.T
        centre = points.mean(0) + solve_factored(cholesky(cautious), gradients.mean(0))
        energy = 0.5 * jnp.sum(((points - centre[None]) @ vectors) ** 2 * values[None], axis=1)
        evidence = jnp.mean(kept.log_density.ravel() + energy) - 0.5 * jnp.sum(jnp.log(values))
        info = Info(
            log_evidence=jnp.where(jnp.isfinite(evidence), evidence, -jnp.inf),
            failed=~jnp.isfinite(evidence),
            ess=_effective_size(kept.position),
            acceptance=moves.acceptance.mean(),
            divergences=moves.diverged.sum(),
            step_size=size,
        )
        return centre, precision - jnp.eye(len(centre)), size, vectors * jax.lax.rsqrt(values)[None], info

    @compiled
    def update(
        self, key: PRNGKeyArray, state: GaussianHMCState, observation: PyTree, input: PyTree = None
    ) -> tuple[GaussianHMCState, Info]:
        """Condition a belief on an observation."""
        mean, count = flatten(state.mean), len(self.observed)
        order = np.array([*self.observed, *np.setdiff1d(np.arange(len(mean)), self.observed)])
        factor = _root(state.covariance[order][:, order])
        seen, factor = factor[:count, :count], factor[np.argsort(order)]
        log_likelihood = likelihood(self.model, observation, input)

        def density(z: Array) -> Array:
            return log_likelihood(unflatten(mean + factor[:, :count] @ z, state.mean))

        def one_round(carry: tuple) -> tuple:
            index, _, (centre, curvature, size, *_) = carry
            # Each round has a better metric.
            size = jnp.where(index > 0, jnp.maximum(size, _LEAST_STEP_OF_A_ROUND), size)
            fit = self._round(jax.random.fold_in(key, index), density, centre, curvature, size)
            moved = (fit[0] - centre) ** 2
            return index + 1, (moved.mean() > _SURPRISE) | (moved.max() > _LOCAL_SURPRISE), fit

        def is_unfinished(carry: tuple) -> Array:
            index, surprised, _ = carry
            return (index < state.rounds) | (surprised & (index < _MOST_ROUNDS) & (self.centring > 0))

        zero = jnp.zeros((), mean.dtype)
        blank = Info(zero, jnp.array(False), zero, acceptance=zero, divergences=jnp.array(0), step_size=zero)
        carry = (jnp.zeros(count, mean.dtype), seen.T @ state.curvature @ seen, state.step_size, seen, blank)
        _, _, fit = jax.lax.while_loop(is_unfinished, one_round, (0, False, carry))
        centre, curvature, size, root, info = fit
        spread = jnp.concatenate([factor[:, :count] @ root, factor[:, count:]], axis=1)
        known = jnp.diag(jnp.diag(seen) == 0).astype(seen.dtype)
        inverse = solve_triangular(seen + known, jnp.eye(count, dtype=seen.dtype) - known)
        updated = GaussianHMCState(
            unflatten(mean + factor[:, :count] @ centre, state.mean),
            spread @ spread.T,
            inverse.T @ curvature @ inverse,
            jnp.maximum(size, _LEAST_STEP),
            jnp.int32(1),
        )
        info = dataclasses.replace(info, divergence_rate=info.divergences / (self.chains * self.samples))
        return refuse_gradient("gaussian_hmc_filter", (select(info.failed, state, updated), info))

    def init(self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None) -> tuple[Any, Info]:
        return self.update(key, self.prior(), observation, input)

    def step(
        self, key: PRNGKeyArray, state: Any, observation: PyTree, input: PyTree = None
    ) -> tuple[Any, Info]:
        return self.update(key, self.predict(state, input), observation, input)


def gaussian_hmc_filter(
    model: Model,
    *,
    chains: int = 32,
    burn_in: int = 4,
    samples: int = 6,
    leapfrog_steps: int = 4,
    first_temperature: float = 4.0,
    observed: PyTree = True,
    centring: int = 0,
) -> GaussianHMCFilter:
    """The HMC filter with a Gaussian prediction fitted to all kept samples.

    It needs far fewer chains than `hmc_filter` to keep its spread in weakly observed directions, and it is
    exact for a linear-Gaussian model. It is not properly weighted: it keeps one mode, and it linearises
    the transition, whose distribution must have a `mean` and a `variance` or `covariance`.

    Args:
        model: its states must be floating point.
        chains: Markov chains. `chains × samples` should be at least twice the observed dimension.
        burn_in: moves of each chain during which the likelihood is tempered and the step size adapts.
        samples: moves of each chain that are kept, under a fixed metric and step size.
        leapfrog_steps: gradients in each move.
        first_temperature: the likelihood is raised to its inverse for the first move; 1 for no tempering.
        observed: which leaves of the state the likelihood reads, as a prefix pytree of booleans. The chains
            move only those, and the rest follow exactly.
        centring: rounds of Newton steps, at one gradient for each chain, that carry the chains to the
            posterior in far fewer gradients than a burn-in. They take over the tempering, `burn_in` may
            then be 0, and the last few join the kept samples. If they move far, as after a
            surprising observation, all is run again, up to four times. They need an even number of chains,
            and a likelihood that is nowhere zero.
    """
    if check_count("centring", centring, 0) and check_count("chains", chains, 2) % 2:
        raise InputError(f"centring mirrors the chains in pairs, so their number must be even, not {chains}")
    shapes = jax.eval_shape(lambda: _moments("initial", check_real("initial", check_model(model).initial))[0])
    flags = jax.tree.map(
        lambda seen, part: jax.tree.map(lambda x: np.full(x.size, seen), part), observed, shapes
    )
    indices = tuple(np.flatnonzero(np.concatenate(jax.tree.leaves(flags))).tolist())
    if not indices:
        raise InputError("observed must mark at least one leaf of the state")
    return GaussianHMCFilter(
        model,
        check_range("first_temperature", first_temperature, 1, closed=True),
        check_count("chains", chains, 2),
        check_count("burn_in", burn_in, 0 if centring else 1),
        check_count("samples", samples, 2),
        check_count("leapfrog_steps", leapfrog_steps),
        indices,
        int(centring),
    )
