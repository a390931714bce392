"""Conditional Random People against nearest neighbours and Condensation (Taycher et al., 2005).

    python -m experiments.taycher2005 --data DATA

DATA/cmu holds trials from the CMU Graphics Lab's database (mocap.cs.cmu.edu) and their list, TRIALS.tsv.
The embedding and 300,000 exemplars come from all but six trials. Those six are rendered with their own
subjects' bones and in random clothes, and tracked. The same run measures the database's time and memory.
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import jaxtrack as jt
from experiments._cmu import Trial, load_cmu
from experiments._report import Options, command, cpu_timed, publish, table
from experiments._stereo import condensation, stereo_points
from jaxtrack.body import Body
from jaxtrack.exemplars import Database, Embedding, exemplar_filter, median_interval, render, sign_test
from jaxtrack.exemplars._poses import HEADING, LIMB_JOINTS, joints_of, thinned
from jaxtrack.exemplars._render import random_greys

# The filters' settings were chosen on six other trials: 02_05, 05_03, 12_01, 14_04, 14_07 and 16_19.
_HELD_OUT = {
    "16_17": "turning walk",
    "49_01": "walk",
    "02_10": "washing",
    "14_24": "directing traffic",
    "29_02": "basketball signals",
    "05_11": "dance",
}
_QUICK_TRAINING = ("07_01", "16_19")
_EXEMPLARS = 300_000
_SPACING = 0.03
_OURS, _BASELINES = ("CRP", "CRPS", "CRPV"), ("kNN", "Condensation")
_VOLUMES = "CRP, volumes of 36D balls"
_PAPER_SECONDS = {"CRP": 0.05, "CRPS": 0.07, "kNN": 0.5, "Condensation": 120}
_PAPER_BOUNDS = {
    ("CRP", "kNN"): -1.5,
    ("CRPS", "kNN"): -1.75,
    ("CRP", "Condensation"): -7.13,
    ("CRPS", "Condensation"): -7.47,
}
_APART = 5  # frames between those that enter the statistics, which assume independence


@jax.jit
def _observe(database: Database, body: Body, poses: Array, greys: Array) -> Array:
    return jax.vmap(lambda pose: database.embedding(render(body, pose, database.elevation, greys)))(poses)


@jax.jit
def _nearest_neighbours(database: Database, codes: Array) -> Array:
    return jax.lax.map(lambda code: jnp.mean(database.joints[database.nearest(code, 50)], axis=0), codes)


def _build(poses: np.ndarray, quick: bool) -> tuple[Database, dict[str, float]]:
    sizes = {"bits": 512, "pairs": 1000} if quick else {}
    embedding, fitting = cpu_timed(lambda: Embedding.fit(poses, **sizes, progress=not quick))
    views = 24 if quick else -(-_EXEMPLARS // len(thinned(poses, _SPACING)))
    database, building = cpu_timed(
        lambda: Database.build(poses, views=views, spacing=_SPACING, embedding=embedding, progress=not quick)
    )
    return database, {
        "exemplars": len(database),
        "postures": len(database) // views,
        "views": views,
        "embedding_cpu_seconds": fitting,
        "build_cpu_seconds": building,
        "database_megabytes": sum(leaf.nbytes for leaf in jax.tree.leaves(database)) / 1e6,
    }


def _track(
    database: Database, trial: Trial, frames: int, particles: int, random: np.random.Generator
) -> dict[str, tuple[np.ndarray, float]]:
    """Each method's error in centimetres on the middle frames of a trial, and its CPU seconds a frame."""
    first = (len(trial.poses) - frames) // 2
    poses = trial.poses[first : first + frames].copy()
    poses[:, :HEADING] = 0
    poses[:, HEADING] += random.uniform(-0.8, 0.8) - np.pi / 2 - poses[0, HEADING]
    codes = _observe(database, trial.body, poses, random_greys(1, random)[0])
    points = stereo_points(trial.body, poses, random)

    grid, weighted = exemplar_filter(database), exemplar_filter(database, dimension=36)
    result, filtering = cpu_timed(lambda: jt.run(grid, jax.random.key(0), codes, save=True))
    methods: dict[str, Callable[[], Any]] = {
        "CRP": lambda: result.mean.joints,
        "CRPS": lambda: jt.grid_smooth(grid, result.saved).mean.joints,
        "CRPV": lambda: database.joints[jt.grid_viterbi(grid, result.saved)],
        _VOLUMES: lambda: jt.run(weighted, jax.random.key(0), codes, save=True).mean.joints,
        "kNN": lambda: _nearest_neighbours(database, codes),
        "Condensation": lambda: joints_of(condensation(trial.body, poses[0], points, particles)),
    }
    truth, measured = np.asarray(joints_of(poses)), {}
    for name, method in methods.items():
        joints, seconds = cpu_timed(method)
        errors = 100 * np.linalg.norm(np.asarray(joints) - truth, axis=2)[:, LIMB_JOINTS].mean(axis=1)
        measured[name] = errors, (seconds + filtering * (name in _OURS)) / frames
    return measured


def _figure(titles: list[str], errors: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(12, 2.8 * (2 + len(titles) // 4)), layout="constrained")
    top, bottom = np.asarray(figure.subfigures(2, 1, height_ratios=[1 + len(titles) // 4, 1]))
    panels = top.subplots(1 + len(titles) // 4, min(3, len(titles)), sharey=True, squeeze=False)
    for index, (axes, title) in enumerate(zip(panels.flat, titles, strict=True)):
        for name in _OURS + _BASELINES:
            axes.plot(errors[name][index], label=name, linewidth=1)
        axes.set(title=title, xlabel="frame")
    for axes in panels[:, 0]:
        axes.set(ylabel="mean joint error (cm)", ylim=(0, None))
    top.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    for axes, (ours, other) in zip(bottom.subplots(1, 4), _PAPER_BOUNDS, strict=True):
        differences = (errors[ours] - errors[other]).ravel()
        axes.hist(differences, 40)
        axes.axvline(0, color="black", linewidth=1)
        axes.set(title=f"better in {np.mean(differences < 0):.0%}", xlabel=f"{ours} − {other} (cm)")
    return figure


def main(options: Options) -> None:
    """Track held-out motions on a database of exemplars, and compare the methods frame by frame."""
    began = time.process_time()
    held_out = list(_HELD_OUT)[:2] if options.quick else list(_HELD_OUT)
    loaded = load_cmu(options.data, names=[*held_out, *_QUICK_TRAINING] if options.quick else ())
    trials = {trial.name.partition(".")[0]: trial for trial in loaded}
    if missing := sorted(set(held_out) - set(trials)):
        raise jt.InputError(f"{options.data / 'cmu'}: lacks the trials {', '.join(missing)}")
    training = np.concatenate([trial.poses for name, trial in trials.items() if name not in held_out])
    database, benchmark = _build(training, options.quick)

    random = np.random.default_rng(0)
    frames, particles = (40, 200) if options.quick else (125, 2000)
    runs = [_track(database, trials[name], frames, particles, random) for name in held_out]
    errors = {name: np.array([run[name][0] for run in runs]) for name in runs[0]}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    benchmark["peak_megabytes"] = peak / 1e6 * (1 if sys.platform == "darwin" else 1024)
    benchmark["total_cpu_seconds"] = time.process_time() - began

    methods = {
        name: {
            "mean_cm": values.mean(),
            "median_cm": np.median(values),
            "cpu_seconds_per_frame": np.mean([run[name][1] for run in runs[1:]]),  # the first run compiles
        }
        for name, values in errors.items()
    }
    comparisons = {}
    for ours, other in [(ours, other) for other in _BASELINES for ours in _OURS] + [("CRPS", "CRP")]:
        differences = (errors[ours] - errors[other])[:, ::_APART].ravel()
        comparisons[ours, other] = {
            "better_share": np.mean(differences < 0),
            "sign_test_p": sign_test(differences),
            "median_cm": np.median(differences),
            "upper_bound_cm": median_interval(differences)[1],
        }
    tables = [
        table(
            ["Method", "Mean error (cm)", "Median error (cm)", "CPU s a frame", "Paper's s a frame"],
            [[name, *row.values(), _PAPER_SECONDS.get(name, "")] for name, row in methods.items()],
        ),
        table(
            [
                "Difference",
                "Share below 0",
                "Sign test p",
                "Median (cm)",
                "Bound at p = 0.001",
                "Paper's bound",
            ],
            [
                [" − ".join(key), *row.values(), _PAPER_BOUNDS.get(key, "")]
                for key, row in comparisons.items()
            ],
        ),
        table(
            ["Database", "Measured"], [[name.replace("_", " "), value] for name, value in benchmark.items()]
        ),
    ]
    figures = {"methods": methods, "comparisons": {"-".join(key): row for key, row in comparisons.items()}}
    figure = _figure([f"{_HELD_OUT[name]} ({name})" for name in held_out], errors)
    publish(options, "taycher2005", figure, tables, figures | benchmark)


if __name__ == "__main__":
    command(main)
