"""The Kalman filter on a long sequence, with half as many observed values as states, in float32."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark._harness import Bench, Section, timed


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


def _exact(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    dynamics, process, sensor, noise, observations = (array.astype(float) for array in problem)
    mean, covariance, rows = np.zeros(len(dynamics)), np.eye(len(dynamics)), []
    for value in observations:
        gain = np.linalg.solve(sensor @ covariance @ sensor.T + noise, sensor @ covariance).T
        mean, covariance = mean + gain @ (value - sensor @ mean), covariance - gain @ sensor @ covariance
        rows.append((mean, np.sqrt(np.diag(covariance))))
        mean, covariance = dynamics @ mean, dynamics @ (covariance + covariance.T) / 2 @ dynamics.T + process
    return tuple(np.swapaxes(rows, 0, 1))


def _time(estimate: Callable, steps: int, sizes: list[int]) -> dict:
    """`estimate(problem)` gives every step's mean and standard deviation, and the log evidence."""
    import jax

    rows, program = [], jax.jit(estimate)
    for size in sizes:
        problem = _problem(steps, size)
        on_device = jax.device_put(problem)
        times, results = timed(lambda seed: program(on_device))  # noqa: B023
        mean, sd = _exact(problem)
        error = max(np.abs((results[0][0] - mean) / sd).max(), np.abs(results[0][1] / sd - 1).max())
        rows.append(times | {"error": error})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def jaxtrack(steps: int, sizes: list[int]) -> dict:
    import jax

    import jaxtrack as jt

    def estimate(problem: Problem) -> tuple:
        model = jt.linear_gaussian_model(jt.Normal(np.zeros(len(problem.dynamics)), 1.0), *problem[:4])
        result = jt.run(jt.kalman_filter(model), jax.random.key(0), problem.observations)
        return result.mean, result.sd, result.log_evidence

    return _time(estimate, steps, sizes)


def dynamax(steps: int, sizes: list[int]) -> dict:
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    def estimate(problem: Problem) -> tuple:
        size = len(problem.dynamics)
        result = lgssm_filter(
            make_lgssm_params(jnp.zeros(size), jnp.eye(size), *problem[:4]), problem.observations
        )
        variances = jnp.diagonal(result.filtered_covariances, axis1=1, axis2=2)
        return result.filtered_means, jnp.sqrt(variances), result.marginal_loglik

    return _time(estimate, steps, sizes)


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

    return _time(estimate, steps, sizes)


def measure(bench: Bench) -> Section:
    steps, sizes = 200 if bench.quick else 10_000, [4, 32]
    pythons = {jaxtrack: None, dynamax: bench.jax_peers(), cuthbert: bench.jax_peers()}
    runs = {f.__name__: bench.call(f, python, steps=steps, sizes=sizes) for f, python in pythons.items()}
    lines = [
        [
            name,
            size,
            *(run[clock][i] / steps * 1e6 for clock in ("seconds", "cpu_seconds")),
            run["compile_seconds"][i],
            run["error"][i],
        ]
        for i, size in enumerate(sizes)
        for name, run in runs.items()
    ]
    ours = runs.pop("jaxtrack")["seconds"]
    ratios = np.min([run["seconds"] for run in runs.values()], axis=0) / ours
    return Section(
        f"Kalman filter, {steps:,} steps",
        ["library", "states", "µs per step", "CPU µs", "compile s", "worst error, in sd"],
        lines,
        {"kalman_speedup": ratios.min()},
    )
