"""Fit the band of usual angles over the gait cycle, and check it on walks that it was not fitted to.

    python -m experiments.fit_usual_walk --data DATA --to jaxtrack/fitted/usual_walk.npz

The walks come from the CMU Graphics Lab's database (mocap.cs.cmu.edu, funded by NSF EIA-0196217). They are
measured as poses of our skeleton, as a tracked walk is, and so with the knees that `_corpus` straightens.
"""

import csv
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments._corpus import CACHE, HELD_OUT, load_corpus, subject
from experiments._laboratory import WALKS
from experiments._report import Options, command, publish, table
from jaxtrack._archive import write_arrays
from jaxtrack.body import Body
from jaxtrack.io import read_movement
from jaxtrack.measure import Movement, analyse
from jaxtrack.measure._steps import ANGLES, PERCENTS
from jaxtrack.viz.usual import KIND

_ORDINARY = ("walk", "slow walk", "brisk walk")  # as CMU describes them
_IRREGULAR = ("26", "27")  # subjects whose one walk has no steady cycle
_REACH = 2  # standard deviations
_joints = jax.jit(Body.joints)


class Walk(NamedTuple):
    """`curves` are (legs, angles, percents), of the legs that made a whole stride."""

    subject: str
    speed: float
    curves: np.ndarray


def measured(name: str, movement: Movement) -> Walk | None:
    results = analyse(movement, "walk")
    legs = [[p.degrees for p in results.cycles if p.side == side] for side in ("left", "right")]
    whole = [np.reshape(leg, (len(ANGLES), -1)) for leg in legs if len(leg) == len(ANGLES) * len(PERCENTS)]
    speed = results.get("speed")
    return Walk(name, speed.value, np.array(whole)) if whole and speed and speed.value else None


def ordinary_walks(data: Path, cache: Path) -> list[Walk]:
    rows = csv.DictReader((data / "corpus" / "TRIALS.tsv").read_text().splitlines(), delimiter="\t")
    names = {f"{row['subject']}/{row['trial']}" for row in rows if row["description"] in _ORDINARY}
    walks = []
    for trial in load_corpus(data, cache, {name.partition("/")[0] for name in names} - {*_IRREGULAR}):
        if trial.name in names:
            joints = np.array([_joints(trial.body, pose) for pose in trial.poses])
            walks.append(
                measured(subject(trial), Movement(np.arange(len(joints)) / trial.frame_rate, joints))
            )
    return [walk for walk in walks if walk]


def bands(walks: list[Walk]) -> np.ndarray:
    """(angles, 2, percents) the low and the high end for one leg in one walk. Every subject counts alike."""
    subjects = [walk.subject for walk in walks for _ in walk.curves]
    curves, legs = np.concatenate([walk.curves for walk in walks]), Counter(subjects)
    weights = [1 / legs[name] for name in subjects]
    mean = np.average(curves, 0, weights)
    # One subject's legs are alike, so it is the subjects that count as the sample.
    sd = np.sqrt(np.average((curves - mean) ** 2, 0, weights) * len(legs) / (len(legs) - 1))
    return np.stack([mean - _REACH * sd, mean + _REACH * sd], 1)


def _inside(band: np.ndarray, walks: Iterable[Walk]) -> np.ndarray:
    """For each angle, the percentage of the curves' points."""
    curves = np.concatenate([walk.curves for walk in walks])
    return 100 * ((band[:, 0] <= curves) & (curves <= band[:, 1])).mean((0, 2))


def _picture(band: np.ndarray, walks: list[Walk]) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, len(ANGLES))):
        axes.fill_between(PERCENTS, *band[index], color="0.85")
        for colour, walk in enumerate(walks):
            lines = axes.plot(PERCENTS, walk.curves[:, index].T, color=f"C{colour}")
            lines[0].set_label("" if index else walk.subject)
        axes.set(title=ANGLES[index], xlabel="% of the cycle", ylabel="degrees")
    figure.legend(loc="outside upper center", ncols=len(walks))
    return figure


def main(options: Options, to: Path | None = None, cache: Path = CACHE) -> None:
    """Print the share of other walks' curves that lies in the band.

    Args:
        options: the data folder and where to write.
        to: the file to write the band to.
        cache: where the retargeted corpus is kept.
    """
    walks = ordinary_walks(options.data, cache)
    used = [walk for walk in walks if walk.subject not in HELD_OUT]
    band, subjects = bands(used), sorted({walk.subject for walk in used})
    in_turn = [
        _inside(bands([w for w in used if w.subject != name]), (w for w in used if w.subject == name))
        for name in subjects
    ]
    shares = {
        "each fitted subject, left out in turn": np.mean(in_turn, 0),
        "held-out subjects": _inside(band, (walk for walk in walks if walk.subject in HELD_OUT)),
    }
    laboratory = [w for name in WALKS if (w := measured(name, read_movement(options.data / "gait" / name)))]
    shares |= {walk.subject: _inside(band, [walk]) for walk in laboratory}
    tables = [
        table(["Inside the band, %", *ANGLES], [[name, *row] for name, row in shares.items()]),
        f"Fitted to {len(used)} walks by subjects {', '.join(subjects)}.",
    ]
    publish(options, "fit_usual_walk", _picture(band, laboratory), tables, shares)
    if to is not None:
        speeds = [walk.speed for walk in used]
        arrays = {"angles": ANGLES, "percents": PERCENTS, "bands": band.round(1)}
        facts = {"walks": len(used), "subjects": len(subjects), "speeds": (min(speeds), max(speeds))}
        with to.open("wb") as file:
            write_arrays(file, KIND, arrays | facts)


if __name__ == "__main__":
    command(main)
