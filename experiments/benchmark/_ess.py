"""Effective samples per second, in the worst coordinate, on one frame of the 28-dimensional marker tracker.

Every sampler has the same density and number of chains, and its time includes its own adaptation. BlackJAX
adapts one chain for its default 1,000 steps and then runs them all under `vmap`. Its HMC is given the best of
several trajectory lengths, ours the better of two kept momenta, and both the better of two acceptances. That
search is for each figure apart, and is not charged. Both get the compiler options that `hmc_filter` gives
itself on a CPU.
"""

import itertools
from typing import Any

import numpy as np

from experiments.benchmark._harness import Bench, Section, timed

CHAINS = 32
RATES = (0.8, 0.9)  # target acceptances; the first is both libraries' default
MOMENTA = (0.5, 0.0)  # `kept_momentum`: the default, which favours means, and none
RUNS = 4  # over which the effective sample size is averaged


def jaxtrack(draws: int, acceptance: float, momentum: float) -> dict:
    import jax

    import jaxtrack as jt
    from experiments._markers import stride

    model, markers = stride(jax.random.key(0))
    options: dict[str, Any] = {"target_acceptance": acceptance, "kept_momentum": momentum}
    filter = jt.hmc_filter(model, CHAINS, samples=draws, burn_in=100, **options)
    times, results = timed(lambda seed: filter.init(jax.random.key(seed), markers)[0].samples)
    return times | {"samples": np.array(results[:RUNS])}


def blackjax(draws: int, algorithm: str, dense: bool, settings: list[tuple[int, float]]) -> dict:
    import blackjax as peer
    import jax

    from experiments._markers import stride
    from jaxtrack._numerics.xla import cpu_options

    model, markers = stride(jax.random.key(0))
    sampler = getattr(peer, algorithm)

    def log_density(pose: Any) -> Any:
        return model.initial.log_prob(pose) + model.log_likelihood(pose, markers)

    @jax.jit(compiler_options=cpu_options())
    def adapt(key: Any, length: int, acceptance: float) -> tuple:
        options = {"num_integration_steps": length} if algorithm == "hmc" else {}
        keep_nothing = peer.adaptation.base.get_filter_adapt_info_fn()
        warm_up = peer.window_adaptation(
            sampler,
            log_density,
            is_mass_matrix_diagonal=not dense,
            target_acceptance_rate=acceptance,
            adaptation_info_fn=keep_nothing,
            **options,
        )
        return warm_up.run(key, model.initial.mean, 1000)[0]

    @jax.jit(compiler_options=cpu_options())
    def sample(key: Any, state: Any, parameters: dict) -> Any:
        def step(state: Any, key: Any) -> tuple:
            state, _ = sampler(log_density, **parameters).step(key, state)
            return state, state.position

        # The chains start at one point, and need a few moves to part.
        return jax.vmap(lambda keys: jax.lax.scan(step, state, keys)[1][10:])(
            jax.random.split(key, (CHAINS, draws + 10))
        )

    rows = []
    for setting in settings:

        def both(seed: int, setting: tuple = setting) -> Any:
            first, second = jax.random.split(jax.random.key(seed))
            return sample(second, *adapt(first, *setting))

        times, results = timed(both)
        rows.append(times | {"samples": np.array(results[:RUNS])})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def measure(bench: Bench) -> Section:
    import jaxtrack as jt

    draws = 50 if bench.quick else 500
    runs = {
        f"jaxtrack, accepting {rate}, keeping {kept}": bench.call(
            jaxtrack, draws=draws, acceptance=rate, momentum=kept
        )
        for rate, kept in itertools.product(RATES, MOMENTA)
    }
    for algorithm, dense, settings in (
        ("hmc", True, list(itertools.product([4, 6, 8, 10, 16], RATES))),
        ("nuts", True, [(0, RATES[0])]),
        ("nuts", False, [(0, RATES[0])]),
    ):
        found = bench.call(
            blackjax, bench.jax_peers(), draws=draws, algorithm=algorithm, dense=dense, settings=settings
        )
        for i, (length, rate) in enumerate(settings):
            name = (
                f"BlackJAX {algorithm.upper()}, {'dense' if dense else 'diagonal'}"
                + bool(length) * f", {length} steps, accepting {rate}"
            )
            runs[name] = {key: values[i] for key, values in found.items()} | {
                "compile_seconds": found["compile_seconds"][0]
            }

    reference = runs["BlackJAX NUTS, dense"]["samples"].reshape(-1, 28)
    mean, sd = reference.mean(axis=0), reference.std(axis=0)

    def worst(runs: np.ndarray) -> float:
        return float(np.mean([jt.effective_sample_size(samples).min() for samples in runs]))

    lines, rates = [], {}
    for name, run in runs.items():
        # Long trajectories can flatter the means at the cost of the spreads, so both are counted.
        ess, of_squares = worst(run["samples"]), worst((run["samples"] - mean) ** 2)
        rates[name] = ess / run["seconds"], ess / run["cpu_seconds"], of_squares / run["cpu_seconds"]
        pooled = run["samples"].reshape(-1, 28)
        gaps = np.abs((pooled.mean(axis=0) - mean) / sd).max(), np.abs(pooled.std(axis=0) / sd - 1).max()
        lines.append([name, *rates[name], ess, run["seconds"], run["compile_seconds"], *map(float, gaps)])
    ours, theirs = np.split(np.array(list(rates.values())), [len(RATES) * len(MOMENTA)])
    ratios = ours.max(axis=0) / theirs.max(axis=0)
    return Section(
        f"Marker posterior, 28 dimensions, {CHAINS} chains of {draws} draws",
        [
            "sampler",
            "ESS per s",
            "per CPU s",
            "of squares, per CPU s",
            "ESS",
            "s",
            "compile s",
            "mean gap to NUTS, in sd",
            "sd gap to NUTS",
        ],
        lines,
        dict(zip(("ess_speedup", "ess_cpu_speedup", "ess_of_squares_cpu_speedup"), ratios, strict=True)),
    )
