"""Effective draws of a whole path per CPU second, in the worst coordinate, on volatility in 30 dimensions.

Each time includes the sampler's search and adaptation, and leaves out compilation. `hmc_smoother` has its
defaults. NumPyro's NUTS runs one chain with a short warm-up, on the states and on their noise, and the better
of those counts. Where the decay and the process noise are unknown, they are sampled with the path.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmark._harness import Bench, Section

SIZE = 30
WARMUP, DRAWS = 300, 1000  # of NUTS
PRIOR_MEAN, PRIOR_SD = np.array([2.0, -1.0], np.float32), 1.0  # of the decay's logit, and the log of the sd


def _parameters(free: Any) -> tuple:
    import jax

    return jax.nn.sigmoid(free[0]), jax.numpy.exp(free[1])


def _score(draw: Callable[[int], tuple], exact: Any) -> dict:
    """`draw(seed)` gives the states and any parameters, by (chains, draws)."""
    import jax

    import jaxtrack as jt

    began = time.process_time()
    states, parameters = jax.block_until_ready(draw(1))
    figures = {"cpu_seconds": time.process_time() - began}
    pieces = np.array_split(np.asarray(states), max(states.shape[2] // 64, 1), axis=2)  # bounds the memory
    figures["ess"] = min(float(jt.effective_sample_size(piece).min()) for piece in pieces)
    if parameters is not None:
        return figures | {"parameter_ess": float(jt.effective_sample_size(parameters).min())}
    return figures | {"error": np.max(np.abs(states.mean(axis=(0, 1)) - exact.mean) / exact.sd)}


def jaxtrack(steps: int, unknown: bool) -> dict:
    import jax

    import jaxtrack as jt
    from experiments._path_models import volatility, volatility_model

    exact, prior = volatility(steps, SIZE), jt.Normal(PRIOR_MEAN, PRIOR_SD) if unknown else None
    model = (lambda free: volatility_model(SIZE, *_parameters(free))) if unknown else exact.model

    def draw(seed: int) -> tuple:
        samples = jt.hmc_smoother(model, jax.random.key(seed), exact.observations, prior=prior).samples
        return (samples["states"], samples["parameters"]) if unknown else (samples, None)

    jax.block_until_ready(draw(0))
    return _score(draw, exact)


def numpyro(steps: int, unknown: bool, centred: bool) -> dict:
    import jax
    import jax.numpy as jnp
    from numpyro.infer import MCMC, NUTS

    from experiments._path_models import DECAY, PROCESS_SD, volatility

    exact = volatility(steps, SIZE)

    def unpack(position: tuple) -> tuple:
        """The states, and minus the log prior of the position."""
        rows, free = position
        decay, sd = _parameters(free) if unknown else (DECAY, PROCESS_SD)
        cost = 0.5 * jnp.sum(((free - PRIOR_MEAN) / PRIOR_SD) ** 2) if unknown else 0.0
        if centred:
            noise = jnp.concatenate([rows[:1], (rows[1:] - decay * rows[:-1]) / sd])
            return rows, cost + 0.5 * jnp.sum(noise**2) + rows[1:].size * jnp.log(sd)
        later = jax.lax.scan(lambda x, noise: (decay * x + sd * noise,) * 2, rows[0], rows[1:])[1]
        return jnp.concatenate([rows[:1], later]), cost + 0.5 * jnp.sum(rows**2)

    def potential(position: tuple) -> Any:
        states, cost = unpack(position)
        return cost + 0.5 * jnp.sum(states + exact.observations**2 * jnp.exp(-states))

    def sample(key: Any) -> tuple:
        first, second = jax.random.split(key)
        rows = jax.random.normal(first, (steps, SIZE)) * (PROCESS_SD if centred else 1)
        chain = MCMC(NUTS(potential_fn=potential), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        chain.run(second, init_params=(rows, jnp.asarray(PRIOR_MEAN) if unknown else None))
        positions = chain.get_samples()
        return jax.vmap(unpack)(positions)[0][None], positions[1][None] if unknown else None

    program = jax.jit(sample).lower(jax.random.key(0)).compile()
    return _score(lambda seed: program(jax.random.key(seed)), exact)


def measure(bench: Bench) -> Section:
    lines = []
    ratios: dict[str, float] = {}
    for steps, unknown in (
        [(16, False), (16, True)] if bench.quick else [(128, False), (1024, False), (128, True)]
    ):
        runs = {"jaxtrack": bench.call(jaxtrack, steps=steps, unknown=unknown)}
        for name, centred in (("NUTS, centred", True), ("NUTS, non-centred", False)):
            runs[name] = bench.call(numpyro, bench.jax_peers(), steps=steps, unknown=unknown, centred=centred)
        rates = {
            name: np.array([run["ess"], run.get("parameter_ess", np.nan)]) / run["cpu_seconds"]
            for name, run in runs.items()
        }
        for name, run in runs.items():
            figures = *rates[name], run["ess"], run["cpu_seconds"], run.get("error", np.nan)
            lines.append([steps, "unknown" if unknown else "known", name, *figures])
        ours, *theirs = rates.values()
        of_states, of_parameters = ours / np.max(theirs, axis=0)
        if unknown:
            ratios |= {"paths_with_parameters_speedup": of_states, "path_parameter_speedup": of_parameters}
        else:
            ratios[f"paths_{steps}_speedup"] = of_states
    return Section(
        f"Whole paths of volatility, {SIZE} dimensions",
        [
            "steps",
            "parameters",
            "sampler",
            "worst state's ESS per CPU s",
            "worst parameter's",
            "worst state's ESS",
            "CPU s",
            "worst mean's error, in sd",
        ],
        lines,
        ratios,
    )
