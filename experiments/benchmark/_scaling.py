"""How the time of a step grows with the number of particles or chains."""

import numpy as np

from experiments.benchmark._harness import Bench, Section, timed


def jaxtrack(name: str, counts: list[int]) -> dict:
    import jax
    import jax.numpy as jnp

    import jaxtrack as jt

    model = jt.Model(jt.Normal(jnp.zeros(8), 0.1), jt.Brownian(0.1), lambda x, y: -50 * jnp.sum((y - x) ** 2))
    observation, key, seconds = jnp.zeros(8), jax.random.key(0), []
    for count in counts:
        filter = getattr(jt, name)(model, count)
        state, _ = filter.init(key, observation)
        times, _ = timed(lambda seed: filter.step(jax.random.key(seed), state, observation)[1])  # noqa: B023
        seconds.append(times["seconds"])
    return {"seconds": np.array(seconds)}


def measure(bench: Bench) -> Section:
    sizes = {"particle_filter": [10_000, 100_000, 1_000_000], "hmc_filter": [256, 4096]}
    if bench.quick:
        sizes = {"particle_filter": [1000, 10_000]}
    lines, exponents = [], {}
    for name, counts in sizes.items():
        seconds = bench.call(jaxtrack, name=name, counts=counts)["seconds"]
        lines += [
            [name, count, time * 1e3, time / count * 1e6] for count, time in zip(counts, seconds, strict=True)
        ]
        exponents[f"{name}_growth_exponent"] = np.polyfit(np.log(counts), np.log(seconds), 1)[0]
    return Section(
        "Growth of one step's time, 8 dimensions (an exponent of one is linear)",
        ["filter", "particles or chains", "ms per step", "µs each"],
        lines,
        exponents,
    )
