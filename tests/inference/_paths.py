"""Whole-path problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxtrack as jt
from experiments._path_models import PathProblem, problem
from tests.inference._exact import KEY, quickly


def columns(tree):
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)])


def seen(function, sd=0.5):
    return jt.Emission(lambda x: jt.Normal(function(x), sd))


def with_offset(state, _):
    return jt.Joint(
        {"offset": jt.Delta(state["offset"]), "x": jt.Normal(0.8 * state["x"] + state["offset"], 0.3)}
    )


# Each is a model, its steps and its inputs.
LINEAR = {
    "lagged": lambda: (
        jt.Model(
            jt.Normal(jnp.zeros(3), 1.0), jt.Autoregressive([0.5, 0.3, -0.2], 0.3), seen(lambda x: x[0])
        ),
        200,
        None,
    ),
    "uneven steps, some of no time": lambda: (
        jt.Model(jt.Normal((0.0, 0.0), 1.0), jt.ConstantVelocity(0.5), seen(lambda x: x[0], 0.1)),
        200,
        np.random.default_rng(0).choice([0, 1e-3, 0.1, 1.0], 200, p=[0.1, 0.1, 0.2, 0.6]).astype(np.float32),
    ),
    "a constant": lambda: (
        jt.Model(jt.Normal({"offset": 0.0, "x": 0.0}, 1.0), with_offset, seen(lambda state: state["x"])),
        30,
        None,
    ),
    "one step": lambda: (jt.Model(jt.Normal(0.0, 3e3), jt.Brownian(0.3), seen(lambda x: x, 100.0)), 1, None),
    "a known start": lambda: (jt.Model(jt.Delta(1.0), jt.Brownian(0.3), seen(lambda x: x)), 20, None),
}


def linear_problem(name):
    """With a gap in the data. Also its inputs, and its log evidence."""
    model, steps, inputs = LINEAR[name]()

    @quickly
    def solve():
        y = jt.simulate(model, KEY, steps, inputs)[1].at[5:11].set(jnp.nan)
        result = jt.run(jt.kalman_filter(model), KEY, y, inputs, save=True)
        smoothed = jt.kalman_smoother(jt.kalman_filter(model), result, inputs)
        return y, smoothed.mean, smoothed.sd, result.log_evidence

    y, mean, sd, log_evidence = solve()
    return PathProblem(model, y, columns(mean), columns(sd)), inputs, log_evidence


def rate():
    """A positive rate with skewed steps, seen through counts."""
    model = jt.Model(
        dist.LogNormal(0.0, 1.0), lambda x, u: dist.Weibull(0.4 + 0.8 * x, 3.0), jt.Emission(jt.Poisson)
    )
    laws = stats.lognorm(1.0), lambda x: stats.weibull_min(3, scale=0.4 + 0.8 * x), stats.poisson
    return problem(model, laws, np.geomspace(1e-3, 40, 600), (40,), 0)


def two_modes():
    """The observation hides the sign."""
    model = jt.Model(jt.Normal(0.0, 2.0), jt.Brownian(0.1), seen(jnp.square, 0.3))
    return model, np.full(30, 9.0, np.float32)


LEVEL_PRIOR = jt.Joint({"step": dist.LogNormal(-1.0, 1.5), "noise": dist.HalfNormal(1.0)})


def unknown_levels(steps, size, step):
    """Random walks whose two sds are unknown: the models, the data, and the exact answer.

    That is the mean and sd of the logs of (noise, step), those of the last state, and the log evidence.
    """

    def make(p):
        return jt.Model(
            jt.Normal(jnp.zeros(size), 1.0), jt.Brownian(p["step"]), seen(lambda x: x, p["noise"])
        )

    random = np.random.default_rng(1)
    y = np.cumsum(random.normal(0, step, (steps, size)), axis=0) + random.normal(0, 0.5, (steps, size))
    logs = np.stack(np.meshgrid(np.linspace(-3, 1, 101), np.linspace(-9, 1, 201)))
    noise, walk = np.exp(2 * logs)[..., None]
    mean, variance = 0, 1 - walk
    total = stats.halfnorm.logpdf(np.exp(logs[0])) + logs[0] + stats.norm(-1, 1.5).logpdf(logs[1])
    for row in y:
        variance = variance + walk
        total = total + stats.norm.logpdf(row, mean, np.sqrt(variance + noise)).sum(axis=-1)
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (row - mean), variance * (1 - gain)
    weights = np.exp(total - total.max())
    log_evidence = total.max() + np.log(weights.sum() * 0.04 * 0.05)

    def moments(values, variance=0):
        first, second = (np.tensordot(weights / weights.sum(), x, 2) for x in (values, values**2 + variance))
        return first, np.sqrt(second - first**2)

    return (
        make,
        y.astype(np.float32),
        moments(np.moveaxis(logs, 0, -1)),
        moments(mean, variance),
        log_evidence,
    )
