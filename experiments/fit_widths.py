"""Fit the widths of the model of a person, and score each clip under a fit that left it out.

    python -m experiments.fit_widths --data DATA --to jaxtrack/fitted/widths.npz

The clips are dealt into folds, with all the views of one clip together. Every fit starts from the same
guesses. Without `--to`, only the folds are fitted.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from experiments import _examples
from experiments._clips import LEG_ANGLES, LIMB_JOINTS
from experiments._corpus import CACHE
from experiments._report import Options, command, publish, table
from experiments._scores import errors_3d, path_scores
from experiments._widths import Example, fit
from jaxtrack._archive import write_arrays
from jaxtrack.tracker.clip._solver import ClipSolver
from jaxtrack.tracker.clip._widths import Widths

_MEASURES = ("root_mm", "world_mm", "sd_mm", "cover90", "hips_cover90", "angle_cover90")
_LEVELS = np.array([0.2, 0.35, 0.5, 0.68, 0.8, 0.9, 0.95, 0.99])


def scored(example: Example, widths: Widths) -> dict[str, Any]:
    """`_MEASURES`, and the share of coordinates covered at each of `_LEVELS`; or the camera's pitch."""
    times = example.problem.times
    found = ClipSolver(example.problem, widths=widths).whole(times).resampled(times)
    frames, truth = found.frames, example.joints
    if not example.problem.setting.placed:
        pitch, sd = found.estimated["pitch"]
        return {
            "pitch_deg": pitch - float(np.degrees(np.arcsin(-example.camera.rotation[2, 2]))),
            "pitch_sd": sd,
        }
    scores: dict[str, Any] = errors_3d(frames.joints, frames.joints_sd, truth)
    scores |= path_scores(times, frames.joints, found.samples, found.sample_dimensions, truth)
    sizes = (np.abs(frames.pose - example.poses) / frames.pose_sd)[:, LEG_ANGLES]
    if np.isfinite(sizes).all():
        scores["angle_cover90"] = float(np.mean(sizes <= 1.645))
    sizes = (np.abs(frames.joints - truth) / frames.joints_sd)[:, LIMB_JOINTS]
    return scores | {"covered": np.mean(sizes.reshape(-1, 1) <= norm.ppf(0.5 + _LEVELS / 2), axis=0)}


def _reliability(held: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    for index, (name, found) in enumerate(held.items()):
        axes.plot(_LEVELS, found["covered"], "o-" if index < 10 else "o--", markersize=3, label=name)
    axes.set(
        xlabel="stated probability", ylabel="share covered, with the clip left out", xlim=(0, 1), ylim=(0, 1)
    )
    axes.legend(fontsize=7)
    return figure


def _report(index: int, score: float, _: np.ndarray) -> None:
    print(f"round {index}: score {score:.3f}", flush=True)


def main(
    options: Options, folds: int = 3, rounds: int = 24, to: Path | None = None, cache: Path = CACHE
) -> None:
    """Fit by folds and score, then fit to everything.

    Args:
        options: the data folder and where to write.
        folds: into which the clips are dealt.
        rounds: of Adam in each fit.
        to: the file for the fit to all the clips.
        cache: where the detections and the retargeted corpus are kept.
    """
    real, simulated = (
        list(_examples.real(options.data, cache)),
        [*_examples.simulated(options.data, cache), *_examples.unusual(options.data, cache)],
    )
    clips = list(dict.fromkeys(example.name.split()[0] for example in real))
    held: dict[str, dict[str, Any]] = {}
    for fold in range(folds):
        left = {example.name for example in real if example.name.split()[0] in clips[fold::folds]}
        widths = fit([example for example in real if example.name not in left] + simulated, rounds, _report)
        held |= {example.name: scored(example, widths) for example in real if example.name in left}
    if to is not None:
        widths = fit(real + simulated, rounds, _report)
        with to.open("wb") as file:
            write_arrays(file, "widths", widths._asdict())
    held = {example.name: held[example.name] for example in real if example.name in held}
    placed = {name: found for name, found in held.items() if "covered" in found}
    rows = [[name, *(found.get(measure, "") for measure in _MEASURES)] for name, found in placed.items()]
    pitches = [[name, *found.values()] for name, found in held.items() if name not in placed]
    tables = [table(["Left out", *_MEASURES], rows), table(["Left out", "pitch_deg", "pitch_sd"], pitches)]
    publish(options, "fit_widths", _reliability(placed), tables, held)


if __name__ == "__main__":
    command(main)
