"""How much longer the first `run` of a filter takes than later ones: tracing and compiling, on a small model.

Called from the host, `hmc_filter` chooses its own compiler options. Under a user's `jit` it cannot.
"""

import numpy as np

from experiments.benchmark._harness import Bench, Section, timed

STEPS = 20


def first_run(method: str, size: int, under_jit: bool) -> dict:
    import jax
    import jax.numpy as jnp

    import jaxtrack as jt

    sensor = jt.Emission(lambda x: jt.Normal(x + 0.1 * jnp.sin(x), 0.5))
    model = jt.Model(jt.Normal(np.zeros(size), 1.0), jt.Brownian(0.5), sensor)
    filter = jt.hmc_filter(model) if method == "hmc_filter" else jt.particle_filter(model, 1000)
    observations = np.random.default_rng(0).normal(0, 0.5, (STEPS, size)).astype(np.float32)
    run, key = jax.jit(jt.run) if under_jit else jt.run, jax.random.key(0)
    return timed(lambda seed: run(filter, key, observations), least=0)[0]


def measure(bench: Bench) -> Section:
    cases = [(3, False)] if bench.quick else [(1, False), (3, False), (3, True)]
    lines, ratios = [], []
    for size, under_jit in cases:
        particles, chains = (
            bench.call(first_run, method=method, size=size, under_jit=under_jit)
            for method in ("particle_filter", "hmc_filter")
        )
        line = [size, "under jit" if under_jit else "from the host"]
        for clock in ("compile_seconds", "compile_cpu_seconds"):
            line += [particles[clock], chains[clock], chains[clock] / particles[clock]]
        lines.append(line)
        if not under_jit:
            ratios.append((line[4], line[7]))
    return Section(
        "Tracing and compiling a small model",
        [
            "states",
            "called",
            "particles, s",
            "HMC, s",
            "ratio",
            "particles, CPU s",
            "HMC, CPU s",
            "CPU ratio",
        ],
        lines,
        dict(zip(("hmc_compile_ratio", "hmc_compile_cpu_ratio"), np.max(ratios, axis=0), strict=True)),
    )
