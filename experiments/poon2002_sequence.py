"""Poon and Fleet (2002), figure 9: how much two filters' estimates of the torso vary over 20 frames.

Both follow the lower body on `walk` from its 3D start, many times over, with the paper's likelihood and
second-order dynamics. The HMC filter has the paper's one chain, and the particle filter about as much time.

The variance is about the runs' own mean, since no reference is affordable over 20 frames. The single chain's
mean carries no spread into the next frame, which may lower its variance. The paper gives neither α₂ nor the
first velocity, so both are ours.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.special import softmax

import jaxtrack as jt
from experiments._clips import Clip
from experiments._edge_problem import TRACKERS, Likelihood, Problem, ProcessNoise, paper_hmc, problems
from experiments._report import Options, command, cpu_timed, publish, table
from experiments.poon2002 import BLOCK, TOGETHER, ratio_interval, typical
from jaxtrack._numerics.compile import cpu_options
from jaxtrack.body import JOINTS

# The paper gives neither the share of its last step that the state repeats, α₂, nor the first velocity.
PERSISTENCE, _FIRST_STEP = 0.9, 0.04  # the second in metres, forwards: a usual walk
_CROP = 352  # pixels, which the walker does not leave
_HIPS = [JOINTS.index("left_hip"), JOINTS.index("right_hip")]
_tuned = partial(jax.jit, compiler_options=cpu_options())


def _started(step: Problem, count: int) -> list[np.ndarray]:
    """Copies of the pose before the start, and of the start."""
    pose = np.asarray(step.pose)
    moved = np.pad(_FIRST_STEP * np.array([np.cos(pose[3]), np.sin(pose[3])]), (0, len(pose) - 2))
    return [np.tile(each, (count, 1)) for each in (pose - moved, pose)]


def _coasted(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    return (now + PERSISTENCE * (now - before)).astype(np.float32)


@_tuned
def _chain_means(likelihood: Likelihood, modes: Any, seed: np.ndarray, observation: Any) -> jax.Array:
    def one(key: jax.Array, mode: jax.Array) -> jax.Array:
        noise = ProcessNoise.around(likelihood.body, mode, 1.0)
        model = jt.Model(noise, jt.Brownian(noise.variance**0.5), likelihood)
        return paper_hmc(model, TRACKERS["lower body"]).init(key, observation)[0].mean

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), len(modes)), modes)


def chains(steps: list[Problem], seed: int) -> np.ndarray:
    """The posterior means of `TOGETHER` runs, as (runs, frames, dofs). Each makes the next prediction."""
    path = _started(steps[0], TOGETHER)
    for step in steps:
        given = _coasted(path[-1], path[-2]), np.uint32(1000 * seed + step.frame), step.observation
        path.append(np.asarray(_chain_means(step.likelihood, *given)))
    return np.stack(path[2:], 1)


@_tuned
def _noises(likelihood: Likelihood, modes: np.ndarray) -> ProcessNoise:
    return jax.vmap(lambda mode: ProcessNoise.around(likelihood.body, mode, 1.0))(modes)


@_tuned
def _weigh(likelihood: Likelihood, poses: np.ndarray, observation: Any) -> jax.Array:
    return jax.lax.map(lambda pose: likelihood(pose, observation), poses, batch_size=BLOCK)


def particles(steps: list[Problem], count: int, seed: int) -> np.ndarray:
    """The posterior means of one run, as (frames, dofs), with systematic resampling in every frame."""
    random, means = np.random.default_rng(seed), []
    before, now = _started(steps[0], count)
    for step in steps:
        drawn = _noises(step.likelihood, _coasted(now, before)).host_draws(count, random)
        weights = softmax(np.asarray(_weigh(step.likelihood, drawn, step.observation), float))
        means.append(weights @ drawn)
        chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + random.uniform()) / count)
        now, before = drawn[chosen], now[chosen]
    return np.array(means)


def _count_for_equal_time(steps: list[Problem]) -> int:
    trial, calls = 100 * BLOCK, steps[:2]
    runs = partial(chains, calls, 0), partial(particles, calls, trial, 0)
    chain, particle = ([cpu_timed(run)[1] for _ in range(2)][-1] for run in runs)  # the first compiles
    return BLOCK * max(1, round(chain / TOGETHER / particle * trial / BLOCK))


def _figure(found: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    by_spread, by_error = figure.subplots(1, 2)
    for name, row in found.items():
        frames = 1 + np.arange(len(row["sd_mm"]))
        by_spread.errorbar(frames, row["sd_mm"], row["sd_mm"] / np.sqrt(2 * row["runs"]), label=name)
        by_error.plot(frames, row["error_mm"])
    by_spread.set(xlabel="frame", ylabel="mm", title="Spread of the torso's position between runs")
    by_error.set(xlabel="frame", ylabel="mm", title="Its distance from the motion capture")
    by_spread.legend()
    return figure


def main(options: Options) -> None:
    """Follow the lower body for 20 frames, 40 times with each filter."""
    clip, (frames, runs) = Clip(options.data / "clips" / "walk"), (4, TOGETHER) if options.quick else (20, 40)
    steps = problems(clip, TRACKERS["lower body"], frames, _CROP)
    count, hips = _count_for_equal_time(steps), clip.reference[[step.frame for step in steps]][:, _HIPS]
    filters = {
        "HMC filter": lambda: np.concatenate([chains(steps, seed) for seed in range(runs // TOGETHER)]),
        "particle filter": lambda: np.stack([particles(steps, count, seed) for seed in range(runs)]),
    }
    found, squares = {}, {}
    for name, run in filters.items():
        means, seconds = cpu_timed(run)
        torso = means[..., :3]
        squares[name] = (torso - torso.mean(0)) ** 2 * runs / (runs - 1)
        found[name] = {
            "runs": runs,
            "seconds": seconds / runs / frames,
            "sd_mm": 1000 * np.sqrt(squares[name].sum(-1).mean(0)),
            "error_mm": 1000 * np.linalg.norm(torso - hips.mean(1), axis=-1).mean(0),
        }
    chain, particle = (each.reshape(runs, -1) for each in squares.values())
    figures = {"particles": count, "variance_ratio": typical(particle) / typical(chain)}
    figures |= {"interval": ratio_interval(particle, chain), "filters": found}
    header = ["Filter", "CPU s a frame", "Spread, first frame, mm", "Spread, last", "Error, last"]
    lines = [[name, r["seconds"], *r["sd_mm"][[0, -1]], r["error_mm"][-1]] for name, r in found.items()]
    print(
        f"{count} particles; variance ratio {figures['variance_ratio']:.2g}, {figures['interval'].round(2)}"
    )
    publish(options, "poon2002_sequence", _figure(found), [table(header, lines)], figures)


if __name__ == "__main__":
    command(main)
