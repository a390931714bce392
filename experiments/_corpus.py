"""The corpus of CMU motion capture in the data folder, as poses of our skeleton."""

import csv
from collections import defaultdict
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from experiments._cmu import Trial, retargeted
from jaxtrack import InputError
from jaxtrack.body import Body, match_joints

HELD_OUT = ("03", "06", "09", "49", "86", "88", "94", "104")
"""Subjects left out when a model is to be judged: walks, runs, sport, dance, acrobatics and everyday acts."""

_RATE = 30.0
_FRAMES_PER_SUBJECT = 4500  # five subjects would otherwise supply over half of the data
_SHORTEST = 20  # frames


def _spans(rows: list[dict[str, str]]) -> dict[str, slice]:
    """The middle of each of a subject's trials, so that all of them together fit the subject's share."""
    lengths = np.array([int(row["frames"]) for row in rows])
    longest = max(
        cap for cap in range(1, lengths.max() + 1) if np.minimum(lengths, cap).sum() <= _FRAMES_PER_SUBJECT
    )
    starts = np.maximum(lengths - longest, 0) // 2
    return {row["trial"]: slice(start, start + longest) for row, start in zip(rows, starts, strict=True)}


def load_corpus(data: Path, cache: Path) -> list[Trial]:
    """Trials named SUBJECT/TRIAL. Retargeting takes some minutes, so its results are kept in `cache`."""
    index = data / "corpus" / "TRIALS.tsv"
    if not index.is_file():
        raise InputError(f"{index}: not found; the corpus comes from mocap.cs.cmu.edu")
    by_subject = defaultdict(list)
    for row in csv.DictReader(index.read_text().splitlines(), delimiter="\t"):
        if int(row["frames"]) >= _SHORTEST:
            by_subject[row["subject"]].append(row)
    cache.mkdir(parents=True, exist_ok=True)
    trials = []
    for subject, rows in by_subject.items():
        # Trials that came back through other rigs are centimetres off, so they only fill a shortage.
        exact = [row for row in rows if row["fidelity"] == "exact"]
        rows = exact if sum(int(row["frames"]) for row in exact) > _FRAMES_PER_SUBJECT else rows
        spans = _spans(rows)
        with np.load(index.parent / rows[0]["file"]) as capture:
            for row in rows:
                name, kept = f"{subject}/{row['trial']}", cache / f"{subject}-{row['trial']}.npz"
                joints = match_joints(
                    capture["names"].tolist(), capture[row["trial"]][spans[row["trial"]]] / 1000
                )
                if not kept.exists():
                    trial = retargeted(name, row["category"], joints, _RATE, _RATE)
                    np.savez(kept, dimensions=trial.body.dimensions, poses=trial.poses)
                with np.load(kept) as fit:
                    body = Body(jnp.asarray(fit["dimensions"]))
                    trials.append(Trial(name, row["category"], body, fit["poses"], joints, _RATE))
    return trials
