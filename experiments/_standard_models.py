"""The field's standard state-space models, each with data and a reference answer made without jaxtrack.

Scalar models are filtered by quadrature, and the others by a long particle filter, both in float64 NumPy.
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

STEPS, _SHORT_STEPS = 60, 25  # of the scalar models, and of the others
_PARTICLES, _FEWEST_EFFECTIVE = 400_000, 1000  # in a reference filter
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
    steps: int = STEPS,
) -> Problem:
    """Data and quadrature from the same model in SciPy's distributions: initial, transition and emission."""
    (initial, transition, emission), random = laws, np.random.default_rng(seed)
    states = [initial.rvs(random_state=random)]
    for step in range(1, steps):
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
    inputs = np.arange(steps, dtype=np.float32) if timed else None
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


def _weighted(
    states: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """The mean, sd and log of the mean weight; and the indices of a systematic resampling."""
    weights = special.softmax(log_weights)
    if 1 / np.sum(weights**2) < _FEWEST_EFFECTIVE:
        raise RuntimeError("the reference filter has too few effective particles to be a reference")
    mean, count = weights @ states, len(states)
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count), count - 1)
    return (
        mean,
        np.sqrt(weights @ (states - mean) ** 2),
        special.logsumexp(log_weights) - np.log(count),
        chosen,
    )


def _reference(rows: list[tuple]) -> Reference:
    means, sds, evidence = map(np.array, zip(*rows, strict=True))
    return Reference(means, sds, evidence.sum())


def bearings(seed: int = 0) -> Problem:
    """A target of nearly constant velocity that passes behind a compass, across the cut at ±π."""
    random, noise, push = np.random.default_rng(seed), 0.05, 0.02
    start, spread = np.array([[-3.0, 3.0], [0.0, -0.25]]), np.array([[0.8, 0.8], [0.05, 0.05]])
    model = jt.Model(
        jt.Normal(start, spread),
        jt.ConstantVelocity(push),
        jt.Emission(lambda x: jt.WrappedNormal(jnp.arctan2(x[0, 1], x[0, 0]), noise)),
    )
    root = push * np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]])
    flow, root = np.kron([[1, 1], [0, 1]], np.eye(2)), np.kron(root, np.eye(2))
    truth, states = start.ravel(), start.ravel() + spread.ravel() * random.normal(size=(_PARTICLES, 4))
    observations, rows = [], []
    for _ in range(_SHORT_STEPS):
        observations.append(np.angle(complex(*truth[:2]) * np.exp(1j * noise * random.normal())))
        gaps = (np.arctan2(states[:, 1], states[:, 0]) - observations[-1] + np.pi) % (2 * np.pi) - np.pi
        *row, chosen = _weighted(states, stats.norm.logpdf(gaps, 0, noise))
        rows.append(tuple(row))
        truth, states = (x @ flow.T + random.normal(size=x.shape) @ root.T for x in (truth, states[chosen]))
    return Problem(model, np.array(observations, np.float32), _reference(rows))


def _chaotic(
    slope: Callable, start: np.ndarray, seen: slice, interval: float, sds: tuple[float, float], seed: int
) -> Problem:
    """An ODE with added noise, partly observed. The reference is the fully adapted particle filter."""
    random, (process, noise) = np.random.default_rng(seed), sds

    def flow(x: Any, xp: Any) -> Any:
        """Two Runge-Kutta steps, along the first axis."""
        h = interval / 2
        for _ in range(2):
            a = slope(x, xp)
            b = slope(x + h / 2 * a, xp)
            c = slope(x + h / 2 * b, xp)
            x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, xp))
        return x

    for _ in range(100):  # On to the attractor.
        start = flow(start, np)
    model = jt.Model(
        jt.Normal(start, process),
        lambda x, u: jt.Normal(flow(x, jnp), process),
        jt.Emission(lambda x: jt.Normal(x[seen], noise)),
    )
    gain, sd = process**2 / (process**2 + noise**2), np.full(len(start), process)
    sd[seen] *= np.sqrt(1 - gain)
    truth, centres, observations, rows = start, np.tile(start, (_PARTICLES // 2, 1)), [], []
    for _ in range(_SHORT_STEPS):
        truth = truth + process * random.normal(size=len(start))
        observations.append(random.normal(truth[seen], noise))
        gaps = observations[-1] - centres[:, seen]
        centres[:, seen] += gain * gaps
        mean, between, evidence, chosen = _weighted(
            centres, stats.norm.logpdf(gaps, 0, np.hypot(*sds)).sum(axis=1)
        )
        rows.append((mean, np.hypot(between, sd), evidence))
        truth, centres = (
            flow(truth, np),
            flow((centres[chosen] + sd * random.normal(size=centres.shape)).T, np).T,
        )
    return Problem(model, np.array(observations, np.float32), _reference(rows))


def lorenz63(seed: int = 0) -> Problem:
    """Lorenz (1963), with only the first coordinate observed."""

    def slope(x: Any, xp: Any) -> Any:
        return xp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    return _chaotic(slope, np.ones(3), slice(1), 0.1, (0.5, 2.0), seed)


def lorenz96(seed: int = 0) -> Problem:
    """Lorenz (1996) on ten sites, every other one observed. Forty would leave no exact reference."""

    def slope(x: Any, xp: Any) -> Any:
        return (xp.roll(x, -1, 0) - xp.roll(x, 2, 0)) * xp.roll(x, 1, 0) - x + 8

    return _chaotic(slope, 8 + np.eye(10)[0], slice(0, None, 2), 0.05, (0.3, 1.0), seed)


def counts(seed: int = 0, size: int = 32) -> Problem:
    """Poisson counts whose log rates are mixtures of all 32 coordinates.

    The mixing is a rotation, under which the filter splits into scalar ones. Only the reference knows that.
    """
    mixing, decay, process, spread = stats.ortho_group.rvs(size, random_state=0), 0.9, 0.6, 1.4
    model = jt.Model(
        jt.Normal(jnp.zeros(size), spread),
        lambda x, u: jt.Normal(decay * x, process),
        jt.Emission(lambda x: dist.Poisson(jnp.exp(mixing @ x))),
    )
    laws = (
        stats.norm(0, spread),
        lambda x, t: stats.norm(decay * x, process),
        lambda x: stats.poisson(np.exp(x)),
    )
    parts = [
        _scalar(model, laws, np.linspace(-8, 7, 600), seed * size + i, steps=_SHORT_STEPS)
        for i in range(size)
    ]
    means, sds, evidence = (np.array(x).T for x in zip(*(part.reference for part in parts), strict=True))
    reference = Reference(means @ mixing, np.sqrt(sds**2 @ mixing**2), evidence.sum())
    return Problem(model, np.array([part.observations for part in parts]).T, reference)


VECTOR = {make.__name__: make for make in (bearings, lorenz63, lorenz96, counts)}
