"""What edges need in order to hold a person alone, and what they add to the default tracker.

Every run starts from its clip's start file and has no keypoints. Each cell is the mean error over the seeds,
with its standard error.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments import everyday
from experiments._clips import Clip
from experiments._report import Options, command, publish, table
from experiments._scores import score
from jaxtrack.tracker import CUES, PRESETS, Settings

CLIPS = {"walk": slice(None), "squat": slice(240), "circle": slice(None), "outdoor": slice(None)}


def alone(quick: bool) -> dict[str, dict[str, Any]]:
    """The preset, then as one run, and then that with one more of its changes to the paper undone."""
    usual, (edges, *priors) = {"preset": "poon2002"}, PRESETS["poon2002"].cues
    single: dict[str, Any] = usual | {"hypotheses": 1}

    def undone(**changes: float) -> dict[str, Any]:
        return single | {"cues": [dataclasses.replace(CUES[edges](), **changes), *priors]}  # type: ignore[arg-type]

    if quick:
        return {"edges alone": usual}
    return {
        "edges alone": usual,
        "one run": single,
        "in grey": undone(colour=0.0),
        "clutter ignored": undone(clutter=0.0),
        "average widths": single | {"refine": False},
        "no floor": single | {"cues": (edges, "collisions", "limits", "posture")},
        "no learned priors": single | {"cues": (edges, "floor", "limits"), "motion": "second-order"},
        "the published likelihood": single | {"cues": ("poon-edges", *priors)},
    }


def _pixels(clip: Clip, **settings: Any) -> float:
    return score(clip, clip.track(CLIPS[clip.folder.name], **settings))["px"]


def _percent(clip: Clip, **settings: Any) -> float:
    return everyday.holding(clip, everyday.track(clip, "marked start", **settings))["pct"]


def _errors(
    options: Options, variants: dict[str, dict], names: Iterable[str], error: Callable[..., float], seeds: int
) -> dict[str, dict[str, np.ndarray]]:
    """Each variant's errors by seed, on each clip and as their mean."""
    found = {}
    for variant, settings in variants.items():
        clips = (Clip(options.data / "clips" / name) for name in names)
        rows = {c.folder.name: np.array([error(c, seed=s, **settings) for s in range(seeds)]) for c in clips}
        found[variant] = rows | {"mean": np.mean(list(rows.values()), axis=0)}
        print(variant, {name: row.round(1).tolist() for name, row in found[variant].items()}, flush=True)
    return found


def _table(title: str, errors: dict[str, dict[str, np.ndarray]]) -> str:
    rows = [
        [variant, *(f"{e.mean():.1f} ± {e.std(ddof=1) / np.sqrt(len(e)):.1f}" for e in found.values())]
        for variant, found in errors.items()
    ]
    return table([title, *next(iter(errors.values()))], rows)


def main(options: Options, seeds: int = 3, among: bool = True) -> None:
    """Track four clips with edges alone, and every everyday clip by the default with and without edges.

    Args:
        options: the data folder and where to write.
        seeds: runs of each variant on each clip; at least 2.
        among: whether to make the second table.
    """
    seeds = max(seeds, 2)
    figures = _errors(options, alone(options.quick), ["walk"] if options.quick else CLIPS, _pixels, seeds)
    tables = [_table("Pixels", figures)]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(figures), [found["mean"].mean() for found in figures.values()])
    axes.set(xlabel="mean error in pixels")
    axes.invert_yaxis()
    if among and not options.quick:
        variants = {"the default": {}, "with edges": {"cues": (*Settings().cues, "edges")}}
        others = _errors(options, variants, everyday.CLIPS, _percent, seeds)
        figures, tables = figures | others, [*tables, _table("Percent of the torso", others)]
    publish(options, "edge_ablation", figure, tables, figures)


if __name__ == "__main__":
    command(main)
