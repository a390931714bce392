"""The field's standard state-space models, each with data and a reference answer made without jaxtrack.

Scalar models are filtered by quadrature, and the others by a long bootstrap filter, both in float64 NumPy.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jaxtrack as jt

STEPS = 60
# The Nile's yearly flow at Aswan from 1871, in 10⁸ m³ (Cobb, 1978).
NILE = np.fromstring(
    "1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100 "
    "1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456 824 "
    "702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865 845 944 984 897 822 1010 "
    "771 676 649 846 812 742 801 1040 860 874 848 890 744 749 838 1050 918 986 797 923 975 815 1020 906 "
    "901 1170 912 746 919 718 714 740 ",
    sep=" ",
)
NILE_VARIANCES = 1469.1, 15099.0  # of the level and of an observation (Durbin and Koopman, 2012)


class Reference(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float


@dataclasses.dataclass(frozen=True)
class Problem:
    model: jt.Model
    observations: np.ndarray
    reference: Reference
    inputs: np.ndarray | None = None


class Errors(NamedTuple):
    """The RMS error of the mean in posterior sds, the share of sds within 20%, and the evidence's error."""

    mean: np.ndarray
    sd_share: np.ndarray
    log_evidence: np.ndarray


def errors(results: jt.Result, reference: Reference) -> Errors:
    """For each of several runs, along the leading axis."""
    mean, sd = (np.asarray(x, float).reshape(len(x), -1) for x in (results.mean, results.sd))
    true_mean, true_sd = reference.mean.ravel(), reference.sd.ravel()
    return Errors(
        np.sqrt(np.mean(((mean - true_mean) / true_sd) ** 2, axis=1)),
        np.mean(np.abs(sd / true_sd - 1) <= 0.2, axis=1),
        np.asarray(results.log_evidence, float) - reference.log_evidence,
    )


def _scalar(
    model: jt.Model,
    laws: tuple[Any, Callable, Callable],
    grid: np.ndarray,
    seed: int,
    *,
    change: Callable[[np.ndarray], np.ndarray] = lambda y: y,
    timed: bool = False,
) -> Problem:
    """Data and quadrature from the same model in SciPy's distributions: initial, transition and emission."""
    (initial, transition, emission), random = laws, np.random.default_rng(seed)
    states = [initial.rvs(random_state=random)]
    for step in range(1, STEPS):
        states.append(transition(states[-1], step).rvs(random_state=random))
    observations = change(np.asarray(emission(np.array(states)).rvs(random_state=random), float))
    observations, widths = observations.astype(np.float32), np.gradient(grid)
    moves = functools.lru_cache(1)(lambda step: transition(grid[:, None], step).pdf(grid) * widths)
    mass, means, sds, total = initial.pdf(grid) * widths, [], [], 0.0
    for step, value in enumerate(observations):
        law = emission(grid)
        mass = (mass @ moves(step * timed) if step else mass) * (
            law.pmf if hasattr(law.dist, "pmf") else law.pdf
        )(value)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(mass @ grid)
        sds.append(np.sqrt(mass @ (grid - means[-1]) ** 2))
    inputs = np.arange(STEPS, dtype=np.float32) if timed else None
    return Problem(model, observations, Reference(np.array(means), np.array(sds), total), inputs)


def nile(seed: int = 0) -> Problem:
    """A random-walk level under a diffuse prior."""
    level, noise = np.sqrt(NILE_VARIANCES).tolist()
    model = jt.Model(jt.Normal(0.0, 1e7**0.5), jt.Brownian(level), jt.Emission(lambda x: jt.Normal(x, noise)))
    laws = stats.norm(0, 1e7**0.5), lambda x, t: stats.norm(x, level), lambda x: stats.norm(x, noise)
    return _scalar(model, laws, np.linspace(0, 2200, 800), seed, change=lambda _: NILE[:STEPS])


def growth(seed: int = 0) -> Problem:
    """Kitagawa (1996): the observation hides the sign, so there are often two modes."""

    def drift(x: Any, t: Any, cos: Callable) -> Any:
        return x / 2 + 25 * x / (1 + x**2) + 8 * cos(1.2 * t)

    model = jt.Model(
        jt.Normal(0.0, 5**0.5),
        lambda x, t: jt.Normal(drift(x, t, jnp.cos), 10**0.5),
        jt.Emission(lambda x: jt.Normal(x**2 / 20, 1.0)),
    )
    laws = (
        stats.norm(0, 5**0.5),
        lambda x, t: stats.norm(drift(x, t, np.cos), 10**0.5),
        lambda x: stats.norm(x**2 / 20, 1),
    )
    return _scalar(model, laws, np.linspace(-35, 35, 700), seed, timed=True)


def volatility(seed: int = 0) -> Problem:
    """The state is the log variance of the observation."""
    model = jt.Model(
        jt.Normal(0.0, 1.0),
        lambda x, u: jt.Normal(0.95 * x, 0.3),
        jt.Emission(lambda x: jt.Normal(0.0, jnp.exp(x / 2))),
    )
    laws = stats.norm(0, 1), lambda x, t: stats.norm(0.95 * x, 0.3), lambda x: stats.norm(0, np.exp(x / 2))
    return _scalar(model, laws, np.linspace(-8, 8, 800), seed)


def level_shift(seed: int = 0) -> Problem:
    """Student-t noise, with an outlier, and a jump of the level by 27 of its steps."""
    model = jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(0.3), jt.Emission(lambda x: dist.StudentT(3.0, x, 0.5)))
    laws = stats.norm(0, 1), lambda x, t: stats.norm(x, 0.3), lambda x: stats.t(3, x, 0.5)
    jumps = 8 * (np.arange(STEPS) >= 30) + 10 * (np.arange(STEPS) == 12)
    return _scalar(model, laws, np.linspace(-15, 25, 1200), seed, change=lambda y: y + jumps)


def rate(seed: int = 0) -> Problem:
    """A gamma-distributed rate, seen through Poisson counts that are often zero."""
    model = jt.Model(
        dist.Gamma(4.0, 4.0),
        lambda x, u: dist.Gamma(4.0, 4 / (0.9 * x + 0.05)),
        jt.Emission(lambda x: dist.Poisson(x)),
    )
    laws = stats.gamma(4, scale=0.25), lambda x, t: stats.gamma(4, scale=(0.9 * x + 0.05) / 4), stats.poisson
    return _scalar(model, laws, np.geomspace(1e-5, 300, 1000), seed)


def proportion(seed: int = 0) -> Problem:
    """A share of a few per cent, seen through 20 trials at a time."""
    model = jt.Model(
        jt.Beta(1.5, 40.0),
        lambda x, u: jt.Beta(0.7 + 60 * x, 20 + 60 * (1 - x)),
        jt.Emission(lambda x: dist.Binomial(20, x)),
    )
    laws = (
        stats.beta(1.5, 40),
        lambda x, t: stats.beta(0.7 + 60 * x, 20 + 60 * (1 - x)),
        lambda x: stats.binom(20, x),
    )
    return _scalar(model, laws, special.expit(np.linspace(-22, 3, 1000)), seed)


def double_well(seed: int = 0) -> Problem:
    """A state that hops between −1 and 1, seen through noise as wide as that."""

    def drift(x: Any) -> Any:
        return x + 0.4 * x * (1 - x**2) / (1 + 0.2 * x**2)

    model = jt.Model(
        jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(drift(x), 0.3), jt.Emission(lambda x: jt.Normal(x, 1.0))
    )
    laws = stats.norm(0, 1), lambda x, t: stats.norm(drift(x), 0.3), lambda x: stats.norm(x, 1)
    return _scalar(model, laws, np.linspace(-6, 6, 800), seed)


SCALAR = {
    make.__name__: make for make in (nile, growth, volatility, level_shift, rate, proportion, double_well)
}
