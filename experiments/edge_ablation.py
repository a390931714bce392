"""What edges need in order to hold a person alone, and what they add to the default tracker.

Every run starts from its clip's start file and has no keypoints. Each cell is the mean error in pixels over
the seeds, with its standard error.
"""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments._clips import Clip
from experiments._report import Options, command, publish, table
from experiments._scores import score
from jaxtrack.cues import Contours
from jaxtrack.tracker import CUES, Settings

CLIPS = {"walk": slice(None), "squat": slice(80), "circle": slice(48, 88), "outdoor": slice(40)}
WEIGHT_AMONG_OTHERS = 0.1  # the other image cues already count the outline


def alone(quick: bool) -> dict[str, dict[str, Any]]:
    """The preset, with one of its changes to the paper undone at a time."""
    usual = {"preset": "poon2002"}

    def undone(**changes: float) -> dict[str, Any]:
        return usual | {"cues": [dataclasses.replace(CUES["wide-contours"](), **changes), "limits"]}  # type: ignore[arg-type]

    if quick:
        return {"edges alone": usual}
    return {
        "edges alone": usual,
        "in grey": undone(colour=0.0),
        "clutter ignored": undone(clutter=0.0),
        "average widths": undone(girth=1.0),
        "the published likelihood": usual | {"cues": ("poon-edges", "limits")},
    }


def in_the_default() -> dict[str, dict[str, Any]]:
    others = [name for name in Settings().cues if name not in ("edges", "contours")]
    return {
        "default, no edges": {"cues": tuple(others)},
        "default, with `edges`": {"cues": (*others, "edges")},
        "default, with `contours`": {"cues": [*others, Contours(weight=WEIGHT_AMONG_OTHERS)]},
    }


def main(options: Options, seeds: int = 3) -> None:
    """Track four clips with edges alone, and with and without edges among the default's cues.

    Args:
        options: the data folder and where to write.
        seeds: runs of each variant on each clip; at least 2.
    """
    variants = ({} if options.quick else in_the_default()) | alone(options.quick)
    clips = {"walk": CLIPS["walk"]} if options.quick else CLIPS
    errors = np.zeros((len(variants), len(clips), max(seeds, 2)))
    for found, (variant, settings) in zip(errors, variants.items(), strict=True):
        for row, (name, frames) in zip(found, clips.items(), strict=True):
            clip = Clip(options.data / "clips" / name)
            row[:] = [score(clip, clip.track(frames, seed=s, **settings))["px"] for s in range(len(row))]
        print(variant, found.round(1).tolist(), flush=True)

    errors = np.concatenate([errors, errors.mean(1, keepdims=True)], axis=1)
    means, spreads = errors.mean(-1), errors.std(-1, ddof=1) / np.sqrt(errors.shape[-1])
    rows = [
        [variant, *(f"{mean:.1f} ± {spread:.1f}" for mean, spread in zip(*row, strict=True))]
        for variant, *row in zip(variants, means, spreads, strict=True)
    ]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(variants), means[:, -1], xerr=spreads[:, -1])
    axes.set(xlabel="mean error in pixels")
    axes.invert_yaxis()
    figures = {
        variant: dict(zip([*clips, "mean"], row, strict=True))
        for variant, row in zip(variants, errors, strict=True)
    }
    publish(options, "edge_ablation", figure, [table(["Variant", *clips, "Mean"], rows)], figures)


if __name__ == "__main__":
    command(main)
