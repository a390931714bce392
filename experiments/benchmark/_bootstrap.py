"""The bootstrap filter on stochastic volatility, with systematic resampling at every step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmark._harness import Bench, Section, timed

DECAY, NOISE = 0.95, 0.25
SPREAD = NOISE / (1 - DECAY**2) ** 0.5
LOG_2PI = float(np.log(2 * np.pi))


def _returns(steps: int) -> np.ndarray:
    random = np.random.default_rng(0)
    states = [random.normal(0, SPREAD)]
    for _ in range(steps - 1):
        states.append(random.normal(DECAY * states[-1], NOISE))
    return random.normal(0, np.exp(np.array(states) / 2)).astype(np.float32)


def _exact_log_evidence(returns: np.ndarray) -> float:
    """By quadrature."""
    grid = np.linspace(-7, 7, 700)
    moves = np.exp(-0.5 * ((grid - DECAY * grid[:, None]) / NOISE) ** 2)
    moves /= moves.sum(axis=1, keepdims=True)
    mass = np.exp(-0.5 * (grid / SPREAD) ** 2)
    mass, total = mass / mass.sum(), 0.0
    for value in returns:
        mass = mass * np.exp(-0.5 * (LOG_2PI + grid + value**2 * np.exp(-grid)))
        total += np.log(mass.sum())
        mass = mass / mass.sum() @ moves
    return total


def _log_likelihood(state: Any, value: Any) -> Any:
    import jax.numpy as jnp

    return -0.5 * jnp.sum(LOG_2PI + state + value**2 * jnp.exp(-state))


def _time(estimate: Callable, steps: int, sizes: list[int], *, jit: bool = True) -> dict:
    """`estimate(key or seed, returns, particles)` gives the log evidence first."""
    returns, rows = _returns(steps), []
    if jit:
        import jax

        program = jax.jit(estimate, static_argnums=2)

        def estimate(seed: int, returns: np.ndarray, size: int) -> Any:
            return program(jax.random.key(seed), returns, size)

    for size in sizes:
        times, results = timed(lambda seed: estimate(seed, returns, size))  # noqa: B023
        error = np.array([float(result[0]) for result in results]) - _exact_log_evidence(returns)
        rows.append(times | {"error": np.sqrt(np.mean(error**2))})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def jaxtrack(steps: int, sizes: list[int]) -> dict:
    import jaxtrack as jt

    model = jt.Model(jt.Normal(0.0, SPREAD), lambda x, u: jt.Normal(DECAY * x, NOISE), _log_likelihood)

    def estimate(key: Any, returns: Any, size: int) -> tuple:
        result = jt.run(jt.particle_filter(model, size, threshold=1.0), key, returns)
        return result.log_evidence, result.mean, result.sd  # The peers are not asked for these moments.

    return _time(estimate, steps, sizes)


def smcx(steps: int, sizes: list[int]) -> dict:
    import jax
    import smcx as peer

    def estimate(key: Any, returns: Any, size: int) -> tuple:
        result = peer.bootstrap_filter(
            key,
            lambda key, count: SPREAD * jax.random.normal(key, (count, 1)),
            lambda key, x: DECAY * x + NOISE * jax.random.normal(key, x.shape),
            lambda y, x: _log_likelihood(x, y),
            returns,
            size,
            resampling_threshold=1.1,
            store_history=False,
        )
        return (result.marginal_loglik,)

    return _time(estimate, steps, sizes)


def cuthbert(steps: int, sizes: list[int]) -> dict:
    import cuthbert as peer
    import jax
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic

    def estimate(key: Any, returns: Any, size: int) -> tuple:
        # It predicts before its first observation, which changes nothing from a stationary start.
        filter = build_filter(
            lambda key: SPREAD * jax.random.normal(key),
            lambda key, x, y: DECAY * x + NOISE * jax.random.normal(key),
            lambda previous, x, y: _log_likelihood(x, y),
            size,
            systematic.resampling,
        )
        first, key = jax.random.split(key)
        return (
            peer.filter(filter, returns, filter.init_prepare(key=first), key=key).log_normalizing_constant[
                -1
            ],
        )

    return _time(estimate, steps, sizes)


def particles(steps: int, sizes: list[int]) -> dict:
    import particles as peer
    from particles.state_space_models import Bootstrap, StochVol

    def estimate(seed: int, returns: np.ndarray, size: int) -> tuple:
        np.random.seed(seed)
        model = Bootstrap(ssm=StochVol(mu=0.0, rho=DECAY, sigma=NOISE), data=returns)
        filter = peer.SMC(fk=model, N=size, resampling="systematic", ESSrmin=1.0, collect="off")
        filter.run()
        return (filter.logLt,)

    return _time(estimate, steps, sizes, jit=False)


def measure(bench: Bench) -> Section:
    steps, sizes = (20, [1000, 10_000]) if bench.quick else (100, [1000, 100_000])
    pythons = {
        jaxtrack: None,
        smcx: bench.environment("smcx", ["smcx==2.1.0"]),  # which asks for JAX 0.10
        cuthbert: bench.jax_peers(),
        particles: bench.environment("particles", ["particles==0.4"], older=True),
    }
    runs = {f.__name__: bench.call(f, python, steps=steps, sizes=sizes) for f, python in pythons.items()}
    lines = [
        [
            name,
            size,
            *(run[clock][i] / (steps * size) * 1e9 for clock in ("seconds", "cpu_seconds")),
            run["compile_seconds"][i],
            run["error"][i],
        ]
        for i, size in enumerate(sizes)
        for name, run in runs.items()
    ]
    ours = runs.pop("jaxtrack")["seconds"]
    small, large = np.min([run["seconds"] for run in runs.values()], axis=0) / ours
    return Section(
        f"Bootstrap filter, stochastic volatility, {steps} steps",
        ["library", "particles", "ns per particle and step", "CPU ns", "compile s", "log evidence RMS error"],
        lines,
        {"bootstrap_speedup": large, "bootstrap_speedup_1000": small},
    )
