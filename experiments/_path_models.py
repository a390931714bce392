"""Models whose smoothing posterior is known by quadrature, in float64 NumPy and without jaxtrack."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtrack as jt

DECAY, PROCESS_SD = 0.95, 0.3  # of the volatility


class PathProblem(NamedTuple):
    model: jt.Model
    observations: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def smooth_on_grid(
    grid: np.ndarray,
    initial: Any,
    transition: Callable,
    likelihoods: np.ndarray,
    function: Callable = np.asarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of a function of scalar chains. `likelihoods` has axes (time, ..., grid)."""
    widths = np.gradient(grid)
    moves, mass = transition(grid[:, None]).pdf(grid) * widths, initial.pdf(grid) * widths
    masses = np.empty(likelihoods.shape)
    for step, likelihood in enumerate(likelihoods):
        mass = (mass @ moves if step else mass) * likelihood
        masses[step] = mass = mass / mass.sum(axis=-1, keepdims=True)
    later = np.ones_like(mass)
    for step in range(len(masses) - 1, 0, -1):
        later = (later * likelihoods[step]) @ moves.T
        later /= later.max(axis=-1, keepdims=True)
        masses[step - 1] *= later
    masses /= masses.sum(axis=-1, keepdims=True)
    mean = masses @ function(grid)
    return mean, np.sqrt(masses @ function(grid) ** 2 - mean**2)


def problem(
    model: jt.Model, laws: tuple[Any, Callable, Callable], grid: np.ndarray, shape: tuple[int, ...], seed: int
) -> PathProblem:
    """Independent scalar chains, from the initial, transition and emission distributions in SciPy's form."""
    (initial, transition, emission), random = laws, np.random.default_rng(seed)
    states = [initial.rvs(shape[1:], random_state=random)]
    for _ in range(shape[0] - 1):
        states.append(transition(states[-1]).rvs(random_state=random))
    observations = np.asarray(emission(np.array(states)).rvs(random_state=random), np.float32)
    law = emission(grid)
    likelihoods = (law.pmf if hasattr(law.dist, "pmf") else law.pdf)(observations[..., None].astype(float))
    return PathProblem(model, observations, *smooth_on_grid(grid, initial, transition, likelihoods))


def volatility_model(size: int, decay: Any = DECAY, process_sd: Any = PROCESS_SD) -> jt.Model:
    """Each state is the log variance of its own series."""
    return jt.Model(
        jt.Normal(jnp.zeros(size), 1.0),
        lambda x, u: jt.Normal(decay * x, process_sd),
        jt.Emission(lambda x: jt.Normal(0.0, jnp.exp(x / 2))),
    )


def volatility(steps: int = 128, size: int = 30, seed: int = 0) -> PathProblem:
    laws = stats.norm(), lambda x: stats.norm(DECAY * x, PROCESS_SD), lambda x: stats.norm(0, np.exp(x / 2))
    return problem(volatility_model(size), laws, np.linspace(-6, 6, 161), (steps, size), seed)


def counts(steps: int = 3000, seed: int = 0) -> PathProblem:
    """Poisson counts, a third of them zero."""
    model = jt.Model(
        jt.Normal(0.0, 1.0),
        lambda x, u: jt.Normal(0.9 * x, 0.5),
        jt.Emission(lambda x: jt.Poisson(jnp.exp(x))),
    )
    laws = stats.norm(), lambda x: stats.norm(0.9 * x, 0.5), lambda x: stats.poisson(np.exp(x))
    return problem(model, laws, np.linspace(-7, 7, 401), (steps,), seed)


def heavy_tails(steps: int = 500, seed: int = 0) -> PathProblem:
    """A random walk, seen through Student-t noise with three degrees of freedom."""
    import numpyro.distributions as dist  # The benchmarks do without it.

    model = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.3), jt.Emission(lambda x: dist.StudentT(3.0, x, 0.5)))
    laws = stats.norm(), lambda x: stats.norm(x, 0.3), lambda x: stats.t(3, x, 0.5)
    return problem(model, laws, np.linspace(-25, 25, 1001), (steps,), seed)
