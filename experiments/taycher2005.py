"""Conditional Random People against its four baselines (Taycher et al., 2005).

    python -m experiments.taycher2005 --data DATA

DATA/corpus and DATA/cmu hold trials from the CMU Graphics Lab's database (mocap.cs.cmu.edu). The embedding
and the exemplars come from the corpus, without the subjects of twelve trials in DATA/cmu. The transition
is fitted to six of those. The other six are rendered with their own subjects' bones and in random clothes,
and tracked. The same run measures the database's time and memory.

The error is the mean distance of 12 joints, relative to the pelvis. The sign test takes frames to be
independent, and they come from six motions, so its p overstates the certainty. The stereo baselines have an
easier task than the paper's: they see noisy points on the very solids that they fit, and know the body, the
first pose and the pelvis's position. ELMO is our reading of the paper's short description.

Unlike the paper's, the figures are faceless solids of 64 × 64 pixels, so front and back look alike. Codes
have 2,048 bits from 20,000 pairs (the paper has 2,575 from 200,000), and boosting samples the dissimilar
pairs. Each exemplar has 256 neighbours (the paper has 1,000), and cells have equal volumes.
"""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import jaxtrack as jt
from experiments._cmu import Trial, load_cmu
from experiments._corpus import load_corpus, subject, weights
from experiments._report import Options, command, cpu_timed, publish, table
from experiments._stereo import condensation, elmo, icp, stereo_points
from jaxtrack.body import Body
from jaxtrack.exemplars import (
    Database,
    Embedding,
    exemplar_filter,
    fit_transition,
    median_interval,
    render,
    sign_test,
)
from jaxtrack.exemplars._poses import HEADING, LIMB_JOINTS, joints_of
from jaxtrack.exemplars._render import random_greys
from jaxtrack.exemplars._transition import closest_rows

_FITTING = ("02_05", "05_03", "12_01", "14_04", "14_07", "16_19")
# Chosen by the error on those trials, as was the paper's `motion_sd` in place of the fitted one.
_ACTIVE = 500
_HELD_OUT = {
    "16_17": "turning walk",
    "49_01": "walk",
    "02_10": "washing",
    "14_24": "directing traffic",
    "29_02": "basketball signals",
    "05_11": "dance",
}
_QUICK_TRAINING = ("07_01", "16_19")
_DRAWN, _VIEWS = 7000, 24  # frames of the corpus, and headings: with mirror images, about 260,000 exemplars
_OURS, _BASELINES = ("CRP", "CRPS", "CRPV"), ("kNN", "ICP", "Condensation", "ELMO")
_FITTED, _NO_REENTRY, _FLOOR = "CRP, fitted motion_sd", "CRP, no re-entry", "closest exemplar"
_SEEDS = 3  # exemplars from which ELMO descends
_PAPER_SECONDS = {"CRP": 0.05, "CRPS": 0.07, "kNN": 0.5, "ICP": 0.1, "Condensation": 120, "ELMO": 8}
_PAPER_BOUNDS = {
    ("CRP", "kNN"): -1.5,
    ("CRPS", "kNN"): -1.75,
    ("CRP", "Condensation"): -7.13,
    ("CRPS", "Condensation"): -7.47,
    ("CRP", "ICP"): 0.04,
    ("CRPS", "ICP"): -0.28,
    ("CRP", "ELMO"): 4.57,
    ("CRPS", "ELMO"): 4.27,
}
_APART = 5  # frames between those that enter the statistics, which assume independence


@jax.jit
def _observe(database: Database, body: Body, poses: Array, greys: Array) -> Array:
    return jax.vmap(lambda pose: database.embedding(render(body, pose, database.elevation, greys)))(poses)


@jax.jit
def _nearest_neighbours(database: Database, codes: Array) -> Array:
    return jax.lax.map(lambda code: database.nearest(code, 50), codes)


def _drawn_from_corpus(data: Path, cache: Path) -> np.ndarray:
    """Frames at random, so that exemplars lie as densely as real postures do."""
    unseen = {name.partition("_")[0] for name in (*_FITTING, *_HELD_OUT)}
    trials = [trial for trial in load_corpus(data, cache) if subject(trial) not in unseen]
    shares = np.repeat(weights(trials), [len(trial.poses) for trial in trials])
    poses = np.concatenate([trial.poses for trial in trials])
    return np.random.default_rng(0).choice(poses, _DRAWN, replace=False, p=shares / shares.sum())


def _build(poses: np.ndarray, quick: bool) -> tuple[Database, dict[str, float]]:
    sizes = {"bits": 512, "pairs": 1000} if quick else {}
    embedding, fitting = cpu_timed(lambda: Embedding.fit(poses, **sizes, progress=not quick))
    database, building = cpu_timed(
        lambda: Database.build(poses, views=_VIEWS, embedding=embedding, progress=not quick)
    )
    return database, {
        "exemplars": len(database),
        "postures": len(database) // _VIEWS,
        "views": _VIEWS,
        "embedding_cpu_seconds": fitting,
        "build_cpu_seconds": building,
        "database_megabytes": sum(leaf.nbytes for leaf in jax.tree.leaves(database)) / 1e6,
    }


def _track(
    database: Database,
    grids: dict[str, jt.GridFilter],
    trial: Trial,
    frames: int,
    particles: int,
    random: np.random.Generator,
) -> dict[str, tuple[np.ndarray, float]]:
    """Each method's error in centimetres on the middle frames of a trial, and its CPU seconds a frame."""
    first = (len(trial.poses) - frames) // 2
    poses = trial.poses[first : first + frames].copy()
    poses[:, :HEADING] = 0
    poses[:, HEADING] += random.uniform(-0.8, 0.8) - np.pi / 2 - poses[0, HEADING]
    codes = _observe(database, trial.body, poses, random_greys(1, random)[0])
    points = stereo_points(trial.body, poses, random)

    grid = grids["CRP"]
    alike, searching = cpu_timed(lambda: _nearest_neighbours(database, codes))
    result, filtering = cpu_timed(lambda: jt.run(grid, jax.random.key(0), codes, save=True))
    methods: dict[str, Callable[[], Any]] = {
        "CRP": lambda: result.mean.joints,
        "CRPS": lambda: jt.grid_smooth(grid, result.saved).mean.joints,
        "CRPV": lambda: database.joints[jt.grid_viterbi(grid, result.saved)],
        _FITTED: lambda: jt.run(grids[_FITTED], jax.random.key(0), codes, save=True).mean.joints,
        _NO_REENTRY: lambda: jt.run(grids[_NO_REENTRY], jax.random.key(0), codes).mean.joints,
        "kNN": lambda: database.joints[alike].mean(axis=1),
        "ICP": lambda: joints_of(icp(trial.body, poses[0], points)),
        "Condensation": lambda: joints_of(condensation(trial.body, poses[0], points, particles)),
        "ELMO": lambda: joints_of(elmo(trial.body, poses[0], points, database.poses[alike[:, :_SEEDS]])),
        _FLOOR: lambda: database.joints[closest_rows(database, poses)],
    }
    truth, measured = np.asarray(joints_of(poses)), {}
    for name, method in methods.items():
        joints, seconds = cpu_timed(method)
        errors = 100 * np.linalg.norm(np.asarray(joints) - truth, axis=2)[:, LIMB_JOINTS].mean(axis=1)
        seconds += filtering * (name in _OURS) + searching * (name in ("kNN", "ELMO"))
        measured[name] = errors, seconds / frames
    return measured


def _figure(titles: list[str], errors: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(12, 2.8 * (2 + len(titles) // 4)), layout="constrained")
    top, bottom = np.asarray(figure.subfigures(2, 1, height_ratios=[1 + len(titles) // 4, 1]))
    panels = top.subplots(1 + len(titles) // 4, min(3, len(titles)), sharey=True, squeeze=False)
    for index, (axes, title) in enumerate(zip(panels.flat, titles, strict=True)):
        for name in ("CRP", "CRPS", *_BASELINES, _FLOOR):
            axes.plot(errors[name][index], label=name, linewidth=1)
        axes.set(title=title, xlabel="frame")
    for axes in panels[:, 0]:
        axes.set(ylabel="mean joint error (cm)", ylim=(0, None))
    top.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    for axes, other in zip(bottom.subplots(1, 4), _BASELINES, strict=True):
        differences = (errors["CRP"] - errors[other]).ravel()
        axes.hist(differences, 40)
        axes.axvline(0, color="black", linewidth=1)
        axes.set(title=f"better in {np.mean(differences < 0):.0%}", xlabel=f"CRP − {other} (cm)")
    return figure


def main(options: Options, cache: Path = Path("results/corpus")) -> None:
    """Track held-out motions on a database of exemplars, and compare the methods frame by frame.

    Args:
        options: the usual ones. The quick version has a database of two walks, and tracks two others.
        cache: a folder for the corpus as poses, which take some minutes to fit the first time.
    """
    began = time.process_time()
    held_out = list(_HELD_OUT)[:2] if options.quick else list(_HELD_OUT)
    fitting = ("12_01",) if options.quick else _FITTING
    names = [*held_out, *fitting, *_QUICK_TRAINING * options.quick]
    trials = {trial.name.partition(".")[0]: trial for trial in load_cmu(options.data, names=names)}
    if missing := sorted(set(names) - set(trials)):
        raise jt.InputError(f"{options.data / 'cmu'}: lacks the trials {', '.join(missing)}")
    if options.quick:
        training = np.concatenate([trials[name].poses for name in _QUICK_TRAINING])
    else:
        training = _drawn_from_corpus(options.data, cache)
    database, benchmark = _build(training, options.quick)
    motion_sd, reentry = fit_transition(database, [trials[name].poses for name in fitting])
    changes: dict[str, Any] = {"CRP": {}, _FITTED: {"motion_sd": motion_sd}, _NO_REENTRY: {"reentry": None}}
    usual = {"active": 50 if options.quick else _ACTIVE, "reentry": reentry}
    grids = {name: exemplar_filter(database, **usual | change) for name, change in changes.items()}
    benchmark |= {"motion_sd": motion_sd, "reentry": reentry}

    random = np.random.default_rng(0)
    frames, particles = (40, 200) if options.quick else (125, 2000)
    runs = [_track(database, grids, trials[name], frames, particles, random) for name in held_out]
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
    for ours, other in [*_PAPER_BOUNDS, (_FITTED, "kNN"), (_NO_REENTRY, "kNN"), ("CRPS", "CRP")]:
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
