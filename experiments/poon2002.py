"""Poon and Fleet (2002), figure 8: the squared error of two filters' posterior means, at equal CPU time.

Both filters take one step of an edge tracker on the clip `walk`, many times over. The error is measured from
the mean of a much larger particle filter. The first row is the paper's protocol, and gives `variance_ratio`;
each other row changes one thing.

The paper's protocol is one chain of 200 moves of 60 leapfrog steps, with its ε of 0.2, its metric (22), its
likelihood (8) and Beta process noise. An estimate's worth follows its (4). These differences remain. The
video is not the paper's. The paper does not state its process noise, so this is Choo and Fleet's, about the
start pose. The edge statistics are fitted to BSDS500, and not Nestares and Fleet's. Occlusion and the
densities are smooth, where the paper's are hard. The limbs have an average person's widths, which the paper
set by hand. A gradient costs more particles here than the paper's 1.7.
"""

import time
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.special import softmax

import jaxtrack as jt
from experiments._clips import Clip
from experiments._edge_problem import TRACKERS, Problem, paper_hmc, problem
from experiments._report import Options, command, cpu_timed, publish, table
from jaxtrack._numerics.compile import cpu_options, tuned_jit

TOGETHER = 10  # runs of the HMC filter in one call, so that a chain is vectorised as particles are
BLOCK, BLOCKS = 128, 32  # particles that are weighted together, and such blocks in one call
SHARES = (0.125, 0.25, 0.5, 1.0)  # of a run's samples, after which its error is plotted
MODERN_CHAINS = 32
RESAMPLINGS = 2000


class Case(NamedTuple):
    """One comparison. `width` is a factor on the process noise, and `weight` on the log likelihood.

    If `modern`, the filter is `hmc_filter` as it comes, with a tempered start and a dense metric.
    """

    tracker: str = "lower body"
    width: float = 1.0
    weight: float = 1.0
    tempering: float = 1.0
    modern: bool = False
    runs: int = 10
    reference: int = 1_000_000


PROTOCOL = "the paper's protocol"
CASES = {
    PROTOCOL: Case(runs=50, reference=4_000_000),
    "the poster's tempering": Case(tempering=1.03, runs=20),
    "the poster's sum over samples": Case(weight=8.0),
    "a quarter of the noise": Case(width=0.25, reference=200_000),
    "twice the noise": Case(width=2.0),
    "four times the noise": Case(width=4.0),
    "`hmc_filter`'s own choices": Case(modern=True),
    "those, and the sum over samples": Case(modern=True, weight=8.0),
    "full body": Case("full body", reference=500_000),
}
QUICK_CASES = {PROTOCOL: Case(), "a quarter of the noise": Case(width=0.25, reference=200_000)}


@partial(jax.jit, compiler_options=cpu_options())
def _chains(hmc: jt.Filter, seed: int, observation: Any) -> tuple[jax.Array, jax.Array]:
    keys = jax.random.split(jax.random.key(seed), TOGETHER)
    size = max(1, TOGETHER // hmc.chains)  # type: ignore[attr-defined]
    state, info = jax.lax.map(lambda key: hmc.init(key, observation), keys, batch_size=size)
    return state.samples, info.acceptance


@tuned_jit
def _log_likelihoods(model: jt.Model, poses: np.ndarray, observation: Any) -> jax.Array:
    weigh = jax.vmap(lambda pose: model.log_likelihood(pose, observation))
    return jax.lax.map(weigh, poses.reshape(BLOCKS, BLOCK, -1)).ravel()


def _particles(model: jt.Model, observation: Any, random: np.random.Generator) -> np.ndarray:
    """Draws of the prediction, with their log likelihoods in a last column."""
    poses = model.initial.host_draws(BLOCK * BLOCKS, random)
    return np.column_stack([poses, _log_likelihoods(model, poses, observation)])


def _weighted_mean(particles: np.ndarray, weight: float = 1.0) -> tuple[np.ndarray, float]:
    """The posterior mean, and the effective number of particles."""
    weights = softmax(weight * particles[:, -1].astype(float))
    return weights @ particles[:, :-1], 1 / np.sum(weights**2)


def reference_particles(step: Problem, case: Case) -> np.ndarray:
    model, random = step.model(case.width, 1.0), np.random.default_rng(0)
    calls = -(-case.reference // (BLOCK * BLOCKS))
    return np.concatenate([_particles(model, step.observation, random) for _ in range(calls)])


def typical(squares: np.ndarray) -> np.ndarray:
    """The mean over runs, then the geometric mean over coordinates, which have different units."""
    return np.exp(np.log(squares.mean(-2)).mean(-1))


def ratio_interval(particle: np.ndarray, hmc: np.ndarray) -> np.ndarray:
    """The 95% bootstrap interval of the ratio of two sets of squared errors, each (runs, coordinates)."""
    random = np.random.default_rng(0)
    above, below = (typical(random.choice(runs, (RESAMPLINGS, len(runs)))) for runs in (particle, hmc))
    return np.quantile(above / below, [0.025, 0.975])


def compare(step: Problem, case: Case, reference: np.ndarray) -> dict[str, Any]:
    """After each batch of HMC runs, particles are drawn for as long, and shared among as many runs."""
    tracker, model = TRACKERS[case.tracker], step.model(case.width, case.weight)
    hmc, random = paper_hmc(model, tracker, case.tempering), np.random.default_rng(1)
    if case.modern:
        hmc = jt.hmc_filter(model, MODERN_CHAINS)
    chains = _chains.lower(hmc, 0, step.observation).compile()
    kept = np.ceil(np.multiply(SHARES, tracker.moves - tracker.burn_in)).astype(int)
    times = (kept + tracker.burn_in) / tracker.moves
    chain_means, particle_means, acceptance, counts, effective, seconds = ([] for _ in range(6))
    for seed in range(case.runs // TOGETHER):
        (samples, accepted), spent = cpu_timed(partial(chains, hmc, seed, step.observation))
        drawn, end = [], time.process_time() + spent
        while time.process_time() < end:
            drawn.append(_particles(model, step.observation, random))
        for run, particles in zip(
            np.asarray(samples, float), np.array_split(np.concatenate(drawn), TOGETHER), strict=True
        ):
            chain_means.append([run[:, :count].mean((0, 1)) for count in kept])
            found = [_weighted_mean(particles[: round(share * len(particles))]) for share in times]
            particle_means.append([mean for mean, _ in found])
            counts.append(len(particles))
            effective.append(found[-1][1])
        acceptance.append(accepted)
        seconds.append(spent / TOGETHER)

    truth, reference_size = _weighted_mean(reference, case.weight)
    variance = _weighted_mean(
        np.column_stack([(reference[:, :-1] - truth) ** 2, reference[:, -1]]), case.weight
    )[0]
    means = np.swapaxes(particle_means, 0, 1), np.swapaxes(chain_means, 0, 1)
    particle, chain = ((each - truth) ** 2 for each in means)
    spreads = [typical((each[-1] - each[-1].mean(0)) ** 2) for each in means]
    return case._asdict() | {
        "dimensions": len(truth),
        "seconds": np.mean(seconds),
        "particles": round(np.mean(counts)),
        "effective_particles": np.median(effective),
        "effective_reference": reference_size,
        "posterior_width": np.sqrt(typical((variance / np.asarray(model.initial.variance))[None])),
        "hmc_worth": 1 / typical(chain[-1] / variance),  # in independent samples, by (4)
        "particle_worth": 1 / typical(particle[-1] / variance),
        "rejections": 1 - np.mean(acceptance),
        "variance_ratio": typical(particle[-1]) / typical(chain[-1]),
        "interval": ratio_interval(particle[-1], chain[-1]),
        "spread_ratio": spreads[0] / spreads[1],
        "times": times * np.mean(counts),
        "particle_variance": typical(particle),
        "hmc_variance": typical(chain),
    }


def _figure(rows: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    by_time, by_width = figure.subplots(1, 2)
    first = rows[PROTOCOL]
    for name, label in (("hmc", "HMC filter"), ("particle", "particle filter")):
        by_time.semilogy(first["times"], first[f"{name}_variance"], "o-", label=label)
    by_time.set(title="Lower body, the paper's protocol", xlabel="CPU time, in particles")
    by_time.set(ylabel="squared error, geometric mean")
    by_time.legend()
    swept = sorted(
        (row for name, row in rows.items() if row is first or "noise" in name), key=lambda row: row["width"]
    )
    widths, ratios, intervals = (
        np.array([row[name] for row in swept]) for name in ("width", "variance_ratio", "interval")
    )
    by_width.axhspan(5, 20, color="0.9", label="the paper")
    by_width.axhline(1, color="black", linewidth=0.8)
    by_width.plot(widths, ratios, "o-", color="C2", label="measured, with 95% interval")
    by_width.vlines(widths, *intervals.T, color="C2")
    by_width.set(xscale="log", yscale="log", xlabel="process noise, over the protocol's")
    by_width.set(title="Above 1, HMC is ahead", ylabel="variance ratio")
    by_width.set_xticks(widths, [f"{width:g}" for width in widths])
    by_width.set_xticks([], minor=True)
    by_width.legend()
    return figure


def main(options: Options) -> None:
    """Compare the HMC filter with the particle filter as the paper does, and under other priors."""
    clip, rows = Clip(options.data / "clips" / "walk"), {}
    steps: dict[str, Problem] = {}
    references: dict[tuple, np.ndarray] = {}
    for name, case in (QUICK_CASES if options.quick else CASES).items():
        if case.tracker not in steps:
            steps[case.tracker] = problem(clip, TRACKERS[case.tracker])
        if (prior := (case.tracker, case.width)) not in references:
            references[prior] = reference_particles(steps[case.tracker], case)
        rows[name] = compare(steps[case.tracker], case, references[prior])
        print(f"{name}: {rows[name]['variance_ratio']:.3g}", flush=True)

    header = ["Case", "Runs", "CPU s", "Particles", "Effective", "Effective in the reference"]
    header += ["Worth of the particles", "Worth of the chains", "Rejections"]
    header += ["Variance ratio", "95% interval", "Ratio of spreads"]
    columns = (
        "effective_particles",
        "effective_reference",
        "particle_worth",
        "hmc_worth",
        "rejections",
        "variance_ratio",
    )
    lines = []
    for name, row in rows.items():
        cost = (row["runs"], row["seconds"], f"{row['particles']:,}")
        interval = "{:.2g} to {:.2g}".format(*row["interval"])
        lines.append([name, *cost, *(row[column] for column in columns), interval, row["spread_ratio"]])
    figures = {"variance_ratio": rows[PROTOCOL]["variance_ratio"], "interval": rows[PROTOCOL]["interval"]}
    publish(options, "poon2002", _figure(rows), [table(header, lines)], figures | {"comparisons": rows})


if __name__ == "__main__":
    command(main)
