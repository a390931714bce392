"""The four experiments of Sidenbladh, Black and Fleet (2000): a particle filter on brightness constancy.

The paper shows pictures and gives no errors, so each run is scored against its first pose held still.

Unlike the paper's, the walking model comes from CMU walks, and its cadence, stride and rate of turning drift,
so the straight walk may turn. The paper does not state the likelihood's noise, which was set on `circle`,
`outdoor` and `walk`.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments._clips import LIMBS, Clip
from experiments._report import Options, command, publish, table
from jaxtrack.body import DOF_SUBSETS
from jaxtrack.cues import ImageMotion
from jaxtrack.motion import EigenGait, Lagged, SecondOrder

SEEDS = 3


class Case(NamedTuple):
    clip: str
    frames: slice
    paper: str
    settings: dict[str, Any]
    limbs: tuple[str, ...] = tuple(LIMBS)


def cases(quick: bool) -> dict[str, Case]:
    """Each runs for 50 steps of the filter, with the paper's number of particles."""
    walking = slice(48, 98)  # for its first two seconds, the subject of `circle` stands and turns
    # Without evidence every particle counts, so a few give the prior's mean.
    blind = {"cues": [ImageMotion(weight=0.0)], "effort": 2.0}
    circle = {
        "circular walk": Case("circle", walking, "tracks; drifts by frame 50", {}),
        "prior alone": Case("circle", walking, "walks off the person", blind),
    }
    if quick:
        return circle
    # The paper's subject keeps the trunk still. Ours squats, so the trunk is tracked too.
    arm = ",".join(("root_x", "root_y", "root_z", "pelvis_pitch", *DOF_SUBSETS["right-arm"]))
    smooth = {"motion": Lagged(SecondOrder()), "tracked": arm, "effort": 2.0}
    return {
        "arm": Case("squat", slice(100), "tracks", smooth, ("right arm",)),
        "straight walk": Case("outdoor", slice(50), "tracks; arms often poor", {"effort": 5.0}),
        **circle,
        "one appearance for all": Case("circle", walking, "", {"motion": EigenGait()}),
    }


def main(options: Options) -> None:
    """Track an arm, a straight walk and a circular walk, and let the walking prior run alone."""
    chosen = cases(options.quick)
    figure = Figure(figsize=(12, 2.6 * len(chosen)), layout="constrained")
    grid = figure.subplots(len(chosen), 5, width_ratios=[1, 1, 1, 1, 2])
    rows, figures = [], {}
    for (name, case), (*pictures, curve) in zip(chosen.items(), grid, strict=True):
        clip = Clip(options.data / "clips" / case.clip)
        runs = [
            clip.track(case.frames, preset="sidenbladh2000", seed=seed, **case.settings)
            for seed in range(SEEDS)
        ]
        joints = [joint for limb in case.limbs for joint in LIMBS[limb]]
        run, each = runs[0], np.array([clip.errors(run, joints) for run in runs])
        errors = each[np.argsort(each.mean(1))[SEEDS // 2]]  # the median run, since one may lose the person
        still = clip.errors(dataclasses.replace(run, joints=run.joints[[0] * len(run)]), joints)
        figures[name] = {"px": errors.mean(), "last_px": errors[-5:].mean(), "held_still_px": still.mean()}
        seeds = ", ".join(f"{px:.1f}" for px in each.mean(1))
        rows.append([name, case.clip, case.paper, *figures[name].values(), seeds])

        pixels = run.joints_2d[:, 0]
        for axes, row in zip(pictures, np.linspace(0, len(run) - 1, len(pictures)).astype(int), strict=True):
            clip.show(axes, int(run.frames[row]), pixels[row], case.limbs)
        pictures[0].set_ylabel(name)
        curve.plot(run.frames, errors, label="tracker")
        curve.plot(run.frames, still, ":", label="first pose held still")
        curve.set(xlabel="frame", ylabel="error, px")
    grid[0, -1].legend()
    header = [
        "Experiment",
        "Clip",
        "Paper",
        "Mean error, px",
        "Last 5 frames, px",
        "Held still, px",
        "By seed",
    ]
    publish(options, "sidenbladh2000", figure, [table(header, rows)], figures)


if __name__ == "__main__":
    command(main)
