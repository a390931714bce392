"""3D accuracy and coverage from one video with the detector, on the five clips that have a reference for it.

The first table is the default, with and without the calibration. The second refits the widths of the
intervals with each clip left out, and scores that clip. The third leaves out one part at a time.
"""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.stats import norm

import jaxtrack
from experiments._clips import LEG_ANGLES, LIMB_JOINTS, Clip
from experiments._report import Options, command, publish, table
from experiments._scores import score
from jaxtrack.cues import Posture
from jaxtrack.motion import PosePrior
from jaxtrack.tracker import Settings

CLIPS = ("walk", "squat", "dropjump", "parkour_kong", "parkour_pullup")
_MEASURES = (
    "px",
    "root_mm",
    "of MediaPipe",
    "pa_mm",
    "limb_deg",
    "angle_deg",
    "world_mm",
    "sd_mm",
    "cover90",
    "angle_cover90",
)
_LEVELS = np.array([0.2, 0.35, 0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
_ABLATED_FRAMES = 240


def track(
    clip: Clip, out: Path, calibrated: bool = True, frames: int | None = None, **options: Any
) -> jaxtrack.Run:
    """From the video and the height. Runs into one `out` on the same frames share their detections."""
    given = {
        "cameras": clip.folder / "cameras.toml" if calibrated else None,
        "detect": "keypoints" not in options,
    }
    quietly = {"overlay": False, "report": False, "quiet": True, "overwrite": True}
    return jaxtrack.track(
        clip.video,
        out=out,
        height=clip.facts["height"],
        frames=clip.frames[:frames],
        **given | quietly | options,
    )


class Errors(NamedTuple):
    """A run's errors with its stated variances of the pose and the distance, and its angles' z-scores."""

    joints: np.ndarray
    posture: np.ndarray
    distance: np.ndarray
    angles: np.ndarray

    @classmethod
    def of(cls, clip: Clip, run: jaxtrack.Run) -> "Errors":
        sight = run.poses[:, :3] - np.asarray(run.cameras[0].position)
        sight /= np.linalg.norm(sight, axis=1, keepdims=True)
        distance = ((run.diagnostics["distance_sd"][:, None] * sight) ** 2)[:, None]
        errors, angles = (run.joints - clip.reference[run.frames])[:, LIMB_JOINTS], np.zeros(0)
        if clip.reference_angles is not None:
            angles = (run.poses[:, LEG_ANGLES] - clip.reference_angles[run.frames]) / run.poses_sd[
                :, LEG_ANGLES
            ]
        return cls(errors, np.maximum(run.joints_sd[:, LIMB_JOINTS] ** 2 - distance, 1e-6), distance, angles)

    def sd(self, factors: np.ndarray) -> np.ndarray:
        return np.sqrt(factors[0] ** 2 * self.posture + factors[1] ** 2 * self.distance)


def _widths(runs: list[Errors]) -> np.ndarray:
    """The factors on the pose's, the distance's and the angles' spreads that give the best 90% intervals.

    They minimise the interval score (Gneiting and Raftery 2007), relative to the stated width, with each clip
    alike.
    """

    def loss(logs: np.ndarray) -> float:
        halves = [(1.645 * run.sd(np.exp(logs)), run) for run in runs]
        return sum(
            np.mean((h + 10 * np.maximum(np.abs(r.joints) - h, 0)) / r.sd(np.ones(2))) for h, r in halves
        )

    angles = [np.quantile(np.abs(run.angles), 0.9) / 1.645 for run in runs if run.angles.size]
    return np.append(np.exp(minimize(loss, np.zeros(2), method="Nelder-Mead").x), np.mean(angles or [1]))


def left_out(errors: dict[str, Errors]) -> dict[str, dict[str, Any]]:
    """For each clip: the factors that the others give, and its coverage under them at each of `_LEVELS`."""
    found, reach = {}, norm.ppf(0.5 + _LEVELS / 2)
    for name, own in errors.items():
        factors = _widths([other for other in errors.values() if other is not own] or [own])
        sizes = np.abs(own.joints / own.sd(factors)).ravel(), np.abs(own.angles).ravel() / factors[2]
        joints, angles = ((each[:, None] <= reach).mean(0) if each.size else None for each in sizes)
        found[name] = {"factors": factors, "joints": joints, "angles": angles}
    return found


def _reliability(held: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    for name, found in held.items():
        (line,) = axes.plot(_LEVELS, found["joints"], "o-", markersize=3, label=name)
        if found["angles"] is not None:
            axes.plot(_LEVELS, found["angles"], "--", color=line.get_color(), label=f"{name}, angles")
    axes.set(
        xlabel="stated probability", ylabel="share covered, with the clip left out", xlim=(0, 1), ylim=(0, 1)
    )
    axes.legend(fontsize=8)
    return figure


def _variants(clip: Clip) -> dict[str, dict[str, Any]]:
    cues = Settings().cues
    unguided = tuple(cue for cue in cues if cue != "guide")
    narrow = [Posture(PosePrior.load()) if cue == "posture" else cue for cue in unguided]
    return {
        "default": {},
        "no image cues": {"cues": ("keypoints", "guide", "floor", "collisions", "limits", "posture")},
        "no depths from the detector": {"keypoints": clip.folder / "keypoints.csv"},
        "average limb lengths and widths": {"refine": False},
        "no fit of the whole clip": {"cues": unguided},
        "nor the corpus's priors": {"cues": narrow, "motion": "plain-autoregressive"},
    }


def _ablation(clips: dict[str, Clip], folder: Path) -> dict[str, dict[str, dict[str, float]]]:
    found: dict[str, dict[str, dict[str, float]]] = {}
    for name, clip in clips.items():
        for variant, settings in _variants(clip).items():
            run = track(clip, folder / name, frames=_ABLATED_FRAMES, **settings)
            found.setdefault(variant, {})[name] = score(clip, run)
            print(name, variant, found[variant][name], flush=True)
    return found


def main(options: Options, seeds: int = 3, ablation: bool = True) -> None:
    """Track, score, and check the intervals.

    Args:
        options: the data folder and where to write.
        seeds: how many seeds each figure of the first table is the median of. The others use seed 0.
        ablation: whether to make the third table.
    """
    clips = {name: Clip(options.data / "clips" / name) for name in (CLIPS[::3] if options.quick else CLIPS)}
    cases = [(name, True) for name in clips] + [(name, False) for name in CLIPS[:2] if name in clips]
    accuracy: dict[str, dict[str, float]] = {}
    errors: dict[str, Errors] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, calibrated in cases:
            clip, rows = clips[name], []
            for seed in range(1 if options.quick else seeds):
                run = track(clip, Path(scratch) / name, calibrated, seed=seed)
                errors |= {name: Errors.of(clip, run)} if calibrated and not seed else {}
                rows.append(score(clip, run))
            found = {measure: float(np.median([row[measure] for row in rows])) for measure in rows[0]}
            found["of MediaPipe"] = found["root_mm"] / clip.facts["mediapipe_root_mm"]
            if not calibrated:  # its world is its own
                found = {measure: found[measure] for measure in ("pa_mm", "angle_deg", "angle_cover90")}
            accuracy[name + ", uncalibrated" * (not calibrated)] = found
            print(name, found, flush=True)
        parts = _ablation(clips, Path(scratch)) if ablation and not options.quick else {}
    held, ninety = left_out(errors), _LEVELS.tolist().index(0.9)
    tables = [
        table(
            ["Clip", *_MEASURES],
            [[name, *(found.get(m, "") for m in _MEASURES)] for name, found in accuracy.items()],
        ),
        table(
            [
                "Left out",
                "Factor on the pose",
                "on the distance",
                "on the angles",
                "cover90",
                "angle_cover90",
            ],
            [
                [
                    name,
                    *found["factors"],
                    *("" if found[k] is None else found[k][ninety] for k in ("joints", "angles")),
                ]
                for name, found in held.items()
            ],
        ),
        table(
            ["root_mm; limb_deg", *clips],
            [
                [v, *("{root_mm:.0f}; {limb_deg:.1f}".format(**s) for s in found.values())]
                for v, found in parts.items()
            ],
        ),
    ]
    publish(
        options,
        "accuracy_3d",
        _reliability(held),
        tables,
        {"accuracy": accuracy, "left_out": held, "ablation": parts},
    )


if __name__ == "__main__":
    command(main)
