"""Effective samples per second, in the worst coordinate, on one frame of the 28-dimensional marker tracker.

Every sampler has the same density and number of chains, and its time includes its own adaptation. BlackJAX
adapts one chain for its default 1,000 steps and then runs them all under `vmap`. Its HMC is given the best of
several trajectory lengths, and the search for that is not charged.
"""

from typing import Any

import numpy as np

from experiments.benchmark._harness import Bench, Section, timed

CHAINS = 32


def jaxtrack(draws: int) -> dict:
    import jax

    import jaxtrack as jt
    from experiments._markers import stride

    model, markers = stride(jax.random.key(0))
    filter = jt.hmc_filter(model, CHAINS, samples=draws, burn_in=100)
    times, results = timed(lambda seed: filter.init(jax.random.key(seed), markers)[0].samples)
    return times | {"samples": np.array(results)}


def blackjax(draws: int, algorithm: str, dense: bool, lengths: list[int]) -> dict:
    import blackjax as peer
    import jax

    from experiments._markers import stride

    model, markers = stride(jax.random.key(0))
    sampler = getattr(peer, algorithm)

    def log_density(pose: Any) -> Any:
        return model.initial.log_prob(pose) + model.log_likelihood(pose, markers)

    @jax.jit
    def adapt(key: Any, length: int) -> tuple:
        options = {"num_integration_steps": length} if algorithm == "hmc" else {}
        keep_nothing = peer.adaptation.base.get_filter_adapt_info_fn()
        warm_up = peer.window_adaptation(
            sampler,
            log_density,
            is_mass_matrix_diagonal=not dense,
            adaptation_info_fn=keep_nothing,
            **options,
        )
        return warm_up.run(key, model.initial.mean, 1000)[0]

    @jax.jit
    def sample(key: Any, state: Any, parameters: dict) -> Any:
        def step(state: Any, key: Any) -> tuple:
            state, _ = sampler(log_density, **parameters).step(key, state)
            return state, state.position

        # The chains start at one point, and need a few moves to part.
        return jax.vmap(lambda keys: jax.lax.scan(step, state, keys)[1][10:])(
            jax.random.split(key, (CHAINS, draws + 10))
        )

    rows = []
    for length in lengths:

        def both(seed: int, length: int = length) -> Any:
            first, second = jax.random.split(jax.random.key(seed))
            return sample(second, *adapt(first, length))

        times, results = timed(both)
        rows.append(times | {"samples": np.array(results[:4])})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def measure(bench: Bench) -> Section:
    import jaxtrack as jt

    draws = 50 if bench.quick else 500
    runs = {"jaxtrack": bench.call(jaxtrack, draws=draws)}
    for algorithm, dense, lengths in (
        ("hmc", True, [4, 6, 8, 10, 16]),
        ("nuts", True, [0]),
        ("nuts", False, [0]),
    ):
        found = bench.call(
            blackjax, bench.jax_peers(), draws=draws, algorithm=algorithm, dense=dense, lengths=lengths
        )
        for i, length in enumerate(lengths):
            name = (
                f"BlackJAX {algorithm.upper()}, {'dense' if dense else 'diagonal'}"
                + bool(length) * f", {length} steps"
            )
            runs[name] = {key: values[i] for key, values in found.items()} | {
                "compile_seconds": found["compile_seconds"][0]
            }

    reference = runs["BlackJAX NUTS, dense"]["samples"].reshape(-1, 28)
    mean, sd = reference.mean(axis=0), reference.std(axis=0)
    lines, rates = [], {}
    for name, run in runs.items():
        ess = np.mean([jt.effective_sample_size(samples).min() for samples in run["samples"]])
        pooled, rates[name] = run["samples"].reshape(-1, 28), ess / run["seconds"]
        gaps = np.abs((pooled.mean(axis=0) - mean) / sd).max(), np.abs(pooled.std(axis=0) / sd - 1).max()
        lines.append(
            [
                name,
                rates[name],
                ess / run["cpu_seconds"],
                ess,
                run["seconds"],
                run["compile_seconds"],
                *map(float, gaps),
            ]
        )
    return Section(
        f"Marker posterior, 28 dimensions, {CHAINS} chains of {draws} draws",
        [
            "sampler",
            "ESS per s",
            "per CPU s",
            "ESS",
            "s",
            "compile s",
            "mean gap to NUTS, in sd",
            "sd gap to NUTS",
        ],
        lines,
        {"ess_speedup": rates.pop("jaxtrack") / max(rates.values())},
    )
