"""The time and memory of one of `hmc_smoother`'s gradients, at a length and at ten times that."""

from collections.abc import Callable
from typing import Any

from experiments.benchmark._harness import Bench, Section, timed

GRADIENTS = 40  # in one call, which share their memory as a sampler's do


def gradient_program(model: Any, observations: Any) -> tuple[Any, Callable]:
    """Compiled gradients of all the chains, and a function that makes their arguments."""
    import jax
    import jax.numpy as jnp

    from jaxtrack.inference.smoothing._approximation import Approximation, checked_family, checked_start
    from jaxtrack.inference.smoothing._hmc import _CHAINS, _approximate

    family = checked_family("hmc_smoother", model, None, observations, None, of_states=False)

    def arguments() -> tuple:
        parts = _approximate(jax.random.key(0), family, checked_start(family, None, None, 1))
        return parts, jax.random.normal(jax.random.key(1), (_CHAINS, Approximation.of(family, *parts).size))

    def gradients(parts: tuple, positions: Any) -> Any:
        found = Approximation.of(family, *parts)
        slopes = jax.vmap(jax.grad(lambda position: jnp.sum(found.log_density(position)[0])))
        return jax.lax.fori_loop(0, GRADIENTS, lambda _, now: now + 0.01 * slopes(now), positions)

    return jax.jit(gradients).lower(*jax.eval_shape(arguments)).compile(), arguments


def gradient_memory(program: Any) -> int:
    memory = program.memory_analysis()
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes


def jaxtrack(name: str, steps: int) -> dict:
    from experiments import _path_models

    program, make = gradient_program(*getattr(_path_models, name)(steps)[:2])
    arguments = make()
    times, _ = timed(lambda _: program(*arguments).block_until_ready().shape)
    return times | {"bytes": gradient_memory(program)}


def measure(bench: Bench) -> Section:
    lines, ratios = [], {}
    for name, steps in {"counts": 30}.items() if bench.quick else {"volatility": 128, "counts": 3000}.items():
        short, long = (bench.call(jaxtrack, name=name, steps=length) for length in (steps, 10 * steps))
        for length, run in ((steps, short), (10 * steps, long)):
            lines.append([name, length, run["seconds"] / GRADIENTS * 1e3, run["bytes"] / 1e6])
        ratios[f"{name}_gradient_time_growth"] = long["seconds"] / short["seconds"]
        ratios[f"{name}_gradient_memory_growth"] = long["bytes"] / short["bytes"]
    return Section(
        "One gradient of all of hmc_smoother's chains", ["model", "steps", "ms", "MB"], lines, ratios
    )
