"""Choo and Fleet (2001): the HMC filter against the particle filter on markers, at equal CPU time.

Markers are projected from CMU motion capture at 120 frames a second, with the paper's noise. Estimator
variance is the mean squared distance of a run's posterior mean from that of separate, pooled HMC runs.

There are two HMC filters. One has the paper's settings, with a diagonal metric. The other is `hmc_filter` as
it comes, with a learned dense metric and a tempered start; `variance_ratio_28d` is measured with that one,
and `paper_settings_variance_ratio_28d` with the first.

The speed-up is the ratio of times at equal variance. An extrapolated one assumes, as the paper does, that the
particle filter's variance falls as 1 / time. The paper does not give its heuristic for the step size, so ours
is tuned towards its 15% rejections.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import softmax

import jaxtrack as jt
from experiments._cmu import Trial, load_cmu
from experiments._markers import CAMERA, MARKER_SD, Markers, marker_model
from experiments._report import Options, command, cpu_timed, publish, table
from jaxtrack.body import DOF_SUBSETS


class Tracker(NamedTuple):
    """A row of the paper's Table 1, with its result: how many times faster HMC reaches a given variance."""

    dofs: tuple[str, ...]
    chains: int
    leapfrog_steps: int
    paper: str


LEGS = tuple(name for name in DOF_SUBSETS["lower-body"] if "root" not in name and name != "heading")
TRACKERS = (
    Tracker(DOF_SUBSETS["right-arm"], 4, 2, "1/8"),
    Tracker(LEGS, 8, 20, "50"),
    Tracker(DOF_SUBSETS["full-body"], 10, 40, "over 2,000, extrapolated"),
)
CASES = (("02_01", 100), ("05_03", 200))  # a trial and a frame: a walk, and a dance
MOVES, SHORT_MOVES = 512, 32  # R: the most on one frame, and in a sequence
RUNS, SEQUENCE_RUNS = 16, 2
BURN_IN = 6
REJECTIONS = 0.15
TUNING_RUNS = 20  # for each step size, so that one which stalls a tenth of the runs is seen to
BLOCK, BLOCKS = 256, 32  # particles that are weighted together, and such blocks in one call
DEFAULT_CHAINS = 64
FRAMES = 25


class Problem(NamedTuple):
    model: jt.Model
    truth: np.ndarray  # (frames, tracked)
    markers: np.ndarray  # (frames, markers, 2), without noise


def problem(trial: Trial, frame: int, dofs: tuple[str, ...]) -> Problem:
    """The frames after `frame`, seen side on from 5 m. Angles that are not tracked stay as they are in it."""
    poses = trial.poses[frame : frame + 1 + FRAMES].copy()
    turned = (poses[:, 0] + 1j * poses[:, 1]) * np.exp(-1j * poses[0, 3])
    poses[:, 0], poses[:, 1], poses[:, 3] = (
        (turned - turned[0]).real,
        (turned - turned[0]).imag,
        poses[:, 3] - poses[0, 3],
    )
    model = dataclasses.replace(marker_model(trial.body, jnp.asarray(poses[0]), dofs), batch_size=BLOCK)
    tracked = tuple(trial.body.dofs.index(name) for name in dofs)
    markers, truth = (
        Markers(trial.body, jnp.asarray(poses[0]), jnp.array(CAMERA), tracked),
        poses[1:, tracked],
    )
    return Problem(
        model, truth, np.asarray(eqx.filter_jit(jax.vmap(lambda m, x: m(x).mean, (None, 0)))(markers, truth))
    )


def noisy(markers: np.ndarray, seed: int) -> np.ndarray:
    return (markers + np.random.default_rng(seed).normal(0, MARKER_SD, markers.shape)).astype(np.float32)


def tuned_hmc(tracker: Tracker, model: jt.Model, observation: np.ndarray) -> Callable[[int], jt.Filter]:
    """The paper's filter for any number of moves, with a step that rejects just less than the paper's."""

    def with_step(size: float, moves: int = SHORT_MOVES) -> jt.Filter:
        return jt.hmc_filter(
            model,
            tracker.chains,
            samples=moves - BURN_IN,
            burn_in=BURN_IN,
            start="resample",
            prior="final",
            ancestors="summed",
            metric="curvature",
            step_size=size,
            leapfrog_steps=tracker.leapfrog_steps,
        )

    # Near the limit of stability a few runs reject everything, so each step is judged on several.
    low, high = 0.1, 1.6
    for keys in jax.random.split(jax.random.key(1), (4, TUNING_RUNS)):
        size = (low * high) ** 0.5
        acceptance = np.mean([with_step(size).init(key, observation)[1].acceptance for key in keys])
        low, high = (size, high) if 1 - acceptance < REJECTIONS else (low, size)
    return partial(with_step, low)


@eqx.filter_jit
def weigh_blocks(model: jt.Model, key: jax.Array, observation: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """Each block's evidence and mean. On one frame, blocks weighted by evidence are one larger filter."""

    def block(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        state, info = jt.particle_filter(model, BLOCK).init(key, observation)
        return info.log_evidence, state.mean

    return jax.lax.map(block, jax.random.split(key, BLOCKS))


def single_frame(case: Problem, hmc: jt.Filter, most_moves: int, runs: int) -> dict[str, Any]:
    """Both filters' variances as their time doubles. A shorter run is the beginning of a longer one."""
    observation, keys = noisy(case.markers[0], 0), list(jax.random.split(jax.random.key(0), 2 * runs))
    default = jt.hmc_filter(case.model, DEFAULT_CHAINS)
    jax.block_until_ready(default.init(keys[0], observation))
    means, default_seconds = cpu_timed(lambda: [default.init(key, observation)[0].mean for key in keys])
    default_means, truth = np.array(means[:runs], float), np.mean(np.array(means[runs:], float), axis=0)
    default_seconds /= len(keys)

    jax.block_until_ready(hmc.init(keys[0], observation))
    results, seconds = cpu_timed(lambda: [hmc.init(key, observation) for key in keys[:runs]])
    samples, seconds = np.array([state.samples for state, _ in results], float), seconds / runs
    moves = 2 ** np.arange(3, int(np.log2(most_moves)) + 1)
    times = seconds * moves / most_moves
    chain_means = np.array([samples[:, :, : count - BURN_IN].mean((1, 2)) for count in moves])

    def weigh(calls: int) -> list:
        return [weigh_blocks(case.model, key, observation) for key in jax.random.split(keys[0], calls)]

    jax.block_until_ready(weigh(10))
    block_seconds = cpu_timed(lambda: weigh(10))[1] / (10 * BLOCKS)
    counts = np.ceil(np.append(times, default_seconds) / block_seconds).astype(int)
    blocks = weigh(-(-runs * counts.max() // BLOCKS))
    evidence, centres = (np.concatenate(part)[: runs * counts.max()] for part in zip(*blocks, strict=True))
    evidence, centres = evidence.reshape(runs, -1, 1).astype(float), centres.reshape(runs, counts.max(), -1)
    particle_means = np.array(
        [np.sum(softmax(evidence[:, :n], axis=1) * centres[:, :n], axis=1) for n in counts]
    )

    def variance(means: np.ndarray) -> np.ndarray:
        return np.exp(np.log(np.mean((means - truth) ** 2, axis=-2)).mean(-1))

    return {
        "moves": moves,
        "seconds": times,
        "particles": counts[:-1] * BLOCK,
        "rejections": 1 - np.mean([info.acceptance for _, info in results]),
        "hmc_variance": variance(chain_means),
        "particle_variance": variance(particle_means[:-1]),
        "default_seconds": default_seconds,
        "default_variance": variance(default_means),
        "default_variance_ratio": variance(particle_means[-1]) / variance(default_means),
    }


def speedups(times: np.ndarray, hmc: np.ndarray, particle: np.ndarray) -> dict[str, Any]:
    """How many times faster HMC is at equal variance: within the times measured, and by the paper's rule."""
    better, worse = (hmc, particle) if hmc[-1] < particle[-1] else (particle, hmc)
    # The time at which the better filter reaches the other's last variance; at most the first time measured.
    falling = np.minimum.accumulate(better)
    factor = times[-1] / np.exp(np.interp(-np.log(worse[-1]), -np.log(falling), np.log(times)))
    return {
        "variance_ratio": particle[-1] / hmc[-1],
        "measured_speedup": factor if better is hmc else 1 / factor,
        "measured_is_bound": bool(better[0] < worse[-1]),
        # The paper assumes, in the particle filter's favour, that its variance now falls as 1 / time.
        "extrapolated_speedup": particle[-1] / hmc[-1] if hmc[0] < particle[-1] else None,
    }


@eqx.filter_jit
def log_prior(model: jt.Model, centres: jax.Array, log_weights: jax.Array, truth: jax.Array) -> jax.Array:
    terms = jax.vmap(lambda centre: model.transition(centre, None).log_prob(truth))(centres)
    return jax.nn.logsumexp(terms + jax.nn.log_softmax(log_weights))


def sequence(case: Problem, method: jt.Filter, runs: int) -> dict[str, np.ndarray]:
    """The log likelihood of the mean state, and the log prior of the true state, from the second frame on."""
    log_likelihood = eqx.filter_jit(lambda model, state, seen: model.log_likelihood(state.mean, seen))
    scores = []
    for run in range(runs):
        observations, keys = noisy(case.markers, run), list(jax.random.split(jax.random.key(run), FRAMES))
        state, _ = method.init(keys[0], observations[0])
        for key, seen, truth in zip(keys[1:], observations[1:], case.truth[1:], strict=True):
            chains = isinstance(state, jt.ChainSamples)
            centres, log_weights = (
                (state.centres, jnp.zeros(len(state.centres)))
                if chains
                else (state.values, state.log_weights)
            )
            prior = log_prior(case.model, centres, log_weights, truth)
            state, _ = method.step(key, state, seen)
            scores.append((log_likelihood(case.model, state, seen), prior))
    means = np.reshape(np.array(scores), (runs, -1, 2)).mean(0)
    return {"log_likelihood": means[:, 0], "log_prior": means[:, 1]}


def draw_variances(axes: Axes, size: int, rows: list[dict[str, Any]]) -> None:
    for row, style in zip(rows, ("-", "--"), strict=False):
        for colour, name, label in (
            ("C0", "hmc", "HMC, paper's settings"),
            ("C1", "particle", "particle filter"),
        ):
            axes.loglog(
                row["seconds"],
                row[f"{name}_variance"],
                "o" + style,
                color=colour,
                label=f"{label}, {row['motion']}",
            )
        axes.plot(
            row["default_seconds"],
            row["default_variance"],
            "*" if style == "-" else "P",
            color="C2",
            label=f"HMC, default, {row['motion']}",
        )
    axes.set(title=f"{size} dimensions, one frame", xlabel="CPU seconds", ylabel="variance, geometric mean")
    axes.tick_params(which="minor", labelbottom=False)
    axes.legend(fontsize=7, loc="lower left")


def draw_sequences(plots: np.ndarray, sequences: dict[str, dict]) -> None:
    titles = {
        "log_likelihood": "Log likelihood of the mean state",
        "log_prior": "Log prior of the true state",
    }
    for axes, (measure, title) in zip(plots, titles.items(), strict=False):
        for (size, filters), style in zip(sequences.items(), ("--", "-"), strict=True):
            for colour, (name, scores) in enumerate(filters.items()):
                axes.plot(
                    np.arange(2, FRAMES + 1),
                    scores[measure],
                    style,
                    color=f"C{colour}",
                    label=f"{name}, {size}",
                )
        axes.set(title=title, xlabel="frame")
        axes.legend(fontsize=8)
    plots[-1].remove()


def main(options: Options) -> None:
    """Estimator variance against computing time in 4, 10 and 28 dimensions, and runs of 25 frames."""
    trackers, cases = (TRACKERS[-1:], CASES[:1]) if options.quick else (TRACKERS, CASES)
    moves, runs = (64, 8) if options.quick else (MOVES, RUNS)
    trials = load_cmu(options.data, names=[name for name, _ in cases], frame_rate=120)
    if len(trials) < len(cases):
        raise jt.InputError(f"{options.data / 'cmu'}: lacks the trials {cases}, from mocap.cs.cmu.edu")
    figure = Figure(figsize=(4.4 * len(trackers), 4 if options.quick else 7.5), layout="constrained")
    plots = figure.subplots(1 if options.quick else 2, len(trackers), squeeze=False)
    figures: dict[str, Any] = {"single_frame": [], "sequences": {}}
    lines = []
    for tracker, axes in zip(trackers, plots[0], strict=True):
        size, rows = len(tracker.dofs), []
        for trial, (_, frame) in zip(trials, cases, strict=True):
            case = problem(trial, frame, tracker.dofs)
            hmc = tuned_hmc(tracker, case.model, noisy(case.markers[0], 0))
            row = {
                "dimensions": size,
                "motion": trial.category,
                **single_frame(case, hmc(moves), moves, runs),
            }
            row |= speedups(row["seconds"], row["hmc_variance"], row["particle_variance"])
            rows.append(row)
            bound = ("over " if row["measured_speedup"] > 1 else "under ") * row["measured_is_bound"]
            lines.append(
                [
                    size,
                    trial.category,
                    row["seconds"][-1],
                    f"{row['particles'][-1]:,}",
                    row["rejections"],
                    row["variance_ratio"],
                    f"{bound}{row['measured_speedup']:.3g}",
                    row["extrapolated_speedup"] or "",
                    tracker.paper,
                    row["default_seconds"],
                    row["default_variance_ratio"],
                ]
            )
            if size > 4 and trial.category == "walk" and not options.quick:
                (particles,) = row["particles"][row["moves"] == SHORT_MOVES]
                methods = {
                    "HMC filter": hmc(SHORT_MOVES),
                    "particle filter": jt.particle_filter(case.model, int(particles)),
                }
                figures["sequences"][f"{size}D"] = {
                    name: sequence(case, method, SEQUENCE_RUNS) for name, method in methods.items()
                }
        for prefix, ratio in (("", "default_variance_ratio"), ("paper_settings_", "variance_ratio")):
            figures[f"{prefix}variance_ratio_{size}d"] = np.exp(np.mean(np.log([row[ratio] for row in rows])))
        figures["single_frame"] += rows
        draw_variances(axes, size, rows)

    header = ["Dimensions", "Motion", "CPU s", "Particles", "Rejections", "Variance ratio"]
    tables = [
        table(
            [
                *header,
                "Speed-up, measured",
                "Speed-up, extrapolated",
                "Paper's speed-up",
                "Default HMC, CPU s",
                "Default HMC, variance ratio",
            ],
            lines,
        )
    ]
    if figures["sequences"]:
        draw_sequences(plots[1], figures["sequences"])
        lines = [
            [size, name, *(scores.mean() for scores in measures.values())]
            for size, filters in figures["sequences"].items()
            for name, measures in filters.items()
        ]
        tables.append(
            table(["25 frames", "Filter", "Log likelihood of the mean", "Log prior of the truth"], lines)
        )
    publish(options, "choo2001", figure, tables, figures)


if __name__ == "__main__":
    command(main)
