"""The corpus of CMU motion capture in the data folder, as poses of our skeleton."""

import csv
import itertools
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from experiments._cmu import Trial, retargeted
from jaxtrack import InputError
from jaxtrack.body import Body, match_joints

HELD_OUT = ("02", "03", "06", "09", "86", "88", "93", "139")
"""Subjects that no shipped model is fitted to: walks, runs, jumps, sport, dance, acrobatics and lying."""

CACHE = Path("results") / "corpus"
_RATE = 30.0
_SHORTEST = 20  # frames
# Degrees: the flexion that a person exceeds 95% of the time, and the least and the most that is taken out.
_STRAIGHT = {"knee": (4, 6, 16), "elbow": (12, 0, 14)}
_OVERSTRETCHED = 0.05  # radians, beyond which no limb is straightened


def subject(trial: Trial) -> str:
    return trial.name.partition("/")[0]


def load_corpus(data: Path, cache: Path, subjects: Collection[str] = ()) -> list[Trial]:
    """Trials named SUBJECT/TRIAL, of these subjects or all. `cache` keeps the slow retargeting."""
    index = data / "corpus" / "TRIALS.tsv"
    if not index.is_file():
        raise InputError(f"{index}: not found; the corpus comes from mocap.cs.cmu.edu")
    cache.mkdir(parents=True, exist_ok=True)
    trials = []
    for row in csv.DictReader(index.read_text().splitlines(), delimiter="\t"):
        if int(row["frames"]) < _SHORTEST or (subjects and row["subject"] not in subjects):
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
    return _straightened(trials)


def _straightened(trials: list[Trial]) -> list[Trial]:
    """Take out the bend that the corpus's marker model leaves in straight knees and elbows.

    Most of its subjects stand and walk with knees at 15° or more, and ankles to match, where a gait
    laboratory measures about 4°. Each subject's excess is removed from a straight limb, and less of it from a
    bent one.
    """
    dofs, found = trials[0].body.dofs, {}
    for name in {subject(trial) for trial in trials}:
        poses = np.concatenate([trial.poses for trial in trials if subject(trial) == name])
        for joint, (usual, least, most) in _STRAIGHT.items():
            angles = poses[:, [dofs.index(f"{side}_{joint}_flexion") for side in ("left", "right")]]
            found[name, joint] = np.radians(
                np.clip(np.degrees(np.quantile(angles, 0.05)) - usual, least, most)
            )
    for trial, side, joint in itertools.product(trials, ("left", "right"), _STRAIGHT):
        angle = trial.poses[:, dofs.index(f"{side}_{joint}_flexion")]
        excess = np.minimum(
            found[subject(trial), joint] * (1 - angle / np.pi), (angle + _OVERSTRETCHED).clip(0)
        )
        angle -= excess
        for neighbour in ("hip", "ankle") if joint == "knee" else ():
            trial.poses[:, dofs.index(f"{side}_{neighbour}_flexion")] -= excess / 2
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
