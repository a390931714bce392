"""The Kalman filter and smoother on a long sequence, with half as many observed values as states, in float32.

The matrices are constant, so jaxtrack's covariance settles and is held. It is also timed with gaps in the
data that keep it from settling, which is its speed on any other model; the peers' does not depend on that.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark._harness import Bench, Section, timed

GAP_EVERY = 20  # steps


class Problem(NamedTuple):
    """The first state is standard normal, and so is the stationary one."""

    dynamics: Any
    process: Any
    sensor: Any
    noise: Any
    observations: Any


def _problem(steps: int, size: int) -> Problem:
    random, seen = np.random.default_rng(0), size // 2
    dynamics = np.linalg.qr(random.normal(size=(size, size)))[0] * np.linspace(0.8, 0.99, size)
    process = np.eye(size) - dynamics @ dynamics.T
    sensor = random.normal(size=(seen, size)) / size**0.5
    states = [random.normal(size=size)]
    for kick in random.multivariate_normal(np.zeros(size), process, steps - 1):
        states.append(dynamics @ states[-1] + kick)
    noise = 0.1 * np.eye(seen) + 0.02
    observations = np.array(states) @ sensor.T + random.multivariate_normal(np.zeros(seen), noise, steps)
    return Problem(*(array.astype(np.float32) for array in (dynamics, process, sensor, noise, observations)))


def _exact(problem: Problem, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    dynamics, process, sensor, noise, observations = (array.astype(float) for array in problem)
    mean, covariance, rows = np.zeros(len(dynamics)), np.eye(len(dynamics)), []
    for value in observations:
        if not np.isnan(value).any():
            gain = np.linalg.solve(sensor @ covariance @ sensor.T + noise, sensor @ covariance).T
            mean, covariance = mean + gain @ (value - sensor @ mean), covariance - gain @ sensor @ covariance
        rows.append((mean, covariance))
        mean, covariance = dynamics @ mean, dynamics @ (covariance + covariance.T) / 2 @ dynamics.T + process
    for step in reversed(range(len(rows) - 1) if smooth else ()):
        (mean, covariance), later = rows[step], rows[step + 1]
        predicted = dynamics @ covariance @ dynamics.T + process
        gain = np.linalg.solve(predicted, dynamics @ covariance).T
        rows[step] = (
            mean + gain @ (later[0] - dynamics @ mean),
            covariance + gain @ (later[1] - predicted) @ gain.T,
        )
    return np.array([row[0] for row in rows]), np.sqrt([np.diag(row[1]) for row in rows])


def _time(
    estimate: Callable, steps: int, sizes: list[int], smooth: bool, gaps: Sequence[bool] = (False,)
) -> dict:
    """`estimate(problem)` gives every step's mean and standard deviation, and the log evidence."""
    import jax

    rows, program = [], jax.jit(estimate)
    for gapped, size in itertools.product(gaps, sizes):
        problem = _problem(steps, size)
        if gapped:
            problem.observations[::GAP_EVERY] = np.nan
        on_device = jax.device_put(problem)
        times, _ = timed(lambda seed: program(on_device)[2], least=1.0)  # noqa: B023
        found, (mean, sd) = program(on_device), _exact(problem, smooth)
        rows.append(
            times | {"error": max(np.abs((found[0] - mean) / sd).max(), np.abs(found[1] / sd - 1).max())}
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def jaxtrack(steps: int, sizes: list[int], smooth: bool) -> dict:
    import jax

    from jaxtrack import inference as jt  # Loaded within a trace, it would make JAX trace twice.

    def estimate(problem: Problem) -> tuple:
        model = jt.linear_gaussian_model(jt.Normal(np.zeros(len(problem.dynamics)), 1.0), *problem[:4])
        filter = jt.kalman_filter(model)
        result = jt.run(filter, jax.random.key(0), problem.observations, save=smooth)
        normals: Any = jt.kalman_smoother(filter, result) if smooth else result
        return normals.mean, normals.sd, result.log_evidence

    return _time(estimate, steps, sizes, smooth, gaps=(False, True))


def dynamax(steps: int, sizes: list[int], smooth: bool) -> dict:
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params

    def estimate(problem: Problem) -> tuple:
        size = len(problem.dynamics)
        result = (lgssm_smoother if smooth else lgssm_filter)(
            make_lgssm_params(jnp.zeros(size), jnp.eye(size), *problem[:4]), problem.observations
        )
        means = result.smoothed_means if smooth else result.filtered_means
        covariances = result.smoothed_covariances if smooth else result.filtered_covariances
        return means, jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2)), result.marginal_loglik

    return _time(estimate, steps, sizes, smooth)


def cuthbert(steps: int, sizes: list[int]) -> dict:
    import cuthbert as peer
    import jax
    import jax.numpy as jnp
    from cuthbert.gaussian.kalman import build_filter

    def estimate(problem: Problem) -> tuple:
        seen, size = problem.sensor.shape
        process, noise = jnp.linalg.cholesky(problem.process), jnp.linalg.cholesky(problem.noise)
        filter = build_filter(
            jnp.zeros(size),
            jnp.eye(size),
            lambda y: (problem.dynamics, jnp.zeros(size), process),
            lambda y: (problem.sensor, jnp.zeros(seen), noise, y),
        )
        parallel = jax.default_backend() != "cpu"
        states = peer.filter(filter, problem.observations, filter.init_prepare(), parallel=parallel)
        return (
            states.mean[1:],
            jnp.linalg.norm(states.chol_cov[1:], axis=2),
            states.log_normalizing_constant[-1],
        )

    return _time(estimate, steps, sizes, smooth=False)


def measure(bench: Bench) -> Section:
    steps, sizes = 300 if bench.quick else 10_000, [4, 32]
    lines, ratios = [], {}
    for work, smooth in (("filter", False), ("filter and smoother", True)):
        ours = bench.call(jaxtrack, steps=steps, sizes=sizes, smooth=smooth)
        peers = {"dynamax": bench.call(dynamax, bench.jax_peers(), steps=steps, sizes=sizes, smooth=smooth)}
        if not smooth:
            peers["cuthbert"] = bench.call(cuthbert, bench.jax_peers(), steps=steps, sizes=sizes)
        runs = {
            "jaxtrack": {name: values[: len(sizes)] for name, values in ours.items()},
            "jaxtrack, with gaps": {name: values[len(sizes) :] for name, values in ours.items()},
            **peers,
        }
        lines += [
            [
                work,
                name,
                size,
                *(run[clock][i] / steps * 1e6 for clock in ("seconds", "cpu_seconds")),
                runs[name.split(",")[0]]["compile_seconds"][i],
                run["error"][i],
            ]
            for i, size in enumerate(sizes)
            for name, run in runs.items()
        ]
        for ending, clock in (("speedup", "seconds"), ("cpu_speedup", "cpu_seconds")):
            fastest = np.min([run[clock] for run in peers.values()], axis=0)
            ratios[f"kalman_{'smoother_' * smooth}{ending}"] = np.min(fastest / runs["jaxtrack"][clock])
    return Section(
        f"Kalman filter and smoother, {steps:,} steps",
        ["work", "library", "states", "µs per step", "CPU µs", "compile s", "worst error, in sd"],
        lines,
        ratios,
    )
