"""The corpus of CMU motion capture in the data folder, as poses of our skeleton."""

import csv
from collections import Counter
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from experiments._cmu import Trial, retargeted
from jaxtrack import InputError
from jaxtrack.body import Body, match_joints

HELD_OUT = ("02", "03", "06", "09", "86", "88", "93", "139")
"""Subjects that no shipped model is fitted to: walks, runs, jumps, sport, dance, acrobatics and lying."""

_RATE = 30.0
_SHORTEST = 20  # frames


def subject(trial: Trial) -> str:
    return trial.name.partition("/")[0]


def load_corpus(data: Path, cache: Path) -> list[Trial]:
    """Trials named SUBJECT/TRIAL. Retargeting takes some minutes, so its results are kept in `cache`."""
    index = data / "corpus" / "TRIALS.tsv"
    if not index.is_file():
        raise InputError(f"{index}: not found; the corpus comes from mocap.cs.cmu.edu")
    cache.mkdir(parents=True, exist_ok=True)
    trials = []
    for row in csv.DictReader(index.read_text().splitlines(), delimiter="\t"):
        if int(row["frames"]) < _SHORTEST:
            continue
        name, kept = f"{row['subject']}/{row['trial']}", cache / f"{row['subject']}-{row['trial']}.npz"
        with np.load(index.parent / row["file"]) as capture:
            joints = match_joints(capture["names"].tolist(), capture[row["trial"]] / 1000)
        if not kept.exists():
            trial = retargeted(name, row["category"], joints, _RATE, _RATE)
            np.savez(kept, dimensions=trial.body.dimensions, poses=trial.poses)
        with np.load(kept) as fit:
            body = Body(jnp.asarray(fit["dimensions"]))
            trials.append(Trial(name, row["category"], body, fit["poses"], joints, _RATE))
    return trials


def split(trials: list[Trial]) -> tuple[list[Trial], list[Trial]]:
    """The trials to fit to, and those of the `HELD_OUT` subjects."""
    return [t for t in trials if subject(t) not in HELD_OUT], [t for t in trials if subject(t) in HELD_OUT]


def weights(trials: list[Trial]) -> np.ndarray:
    """A weight for each trial's frames. One subject's frames of one kind count as the root of their number.

    Five subjects would otherwise supply over half of the data.
    """
    frames: Counter = Counter()
    for trial in trials:
        frames[subject(trial), trial.category] += len(trial.poses)
    return np.array([frames[subject(trial), trial.category] ** -0.5 for trial in trials])
