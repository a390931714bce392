"""3D accuracy and coverage from one video with the detector, on the five clips that have a reference for it.

The first table is the default, with and without the calibration. The second changes one part at a time.
`experiments.fit_widths` scores clips that were left out of the model's own fit.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxtrack
from experiments._clips import LIMB_JOINTS, Clip
from experiments._report import Options, command, publish, table
from experiments._scores import path_scores, score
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
    "hips_cover90",
    "push",
    "slip",
)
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


def _variants(clip: Clip) -> dict[str, dict[str, Any]]:
    return {
        "default": {},
        "careful": {"preset": "careful"},
        "the filter, guided by the fit": {"solver": "filter"},
        "the filter alone": {"cues": tuple(cue for cue in Settings().cues if cue != "guide")},
        "no depths from the detector": {"keypoints": clip.folder / "keypoints.csv"},
        "average limb lengths": {"refine": False},
    }


def _ablation(clips: dict[str, Clip], folder: Path) -> dict[str, dict[str, dict[str, float]]]:
    found: dict[str, dict[str, dict[str, float]]] = {}
    for name, clip in clips.items():
        for variant, settings in _variants(clip).items():
            run = track(clip, folder / name, frames=_ABLATED_FRAMES, **settings)
            found.setdefault(variant, {})[name] = score(clip, run)
            print(name, variant, found[variant][name], flush=True)
    return found


def main(options: Options, ablation: bool = True) -> None:
    """Track and score.

    Args:
        options: the data folder and where to write.
        ablation: whether to make the second table.
    """
    clips = {name: Clip(options.data / "clips" / name) for name in (CLIPS[::3] if options.quick else CLIPS)}
    cases = [(name, True) for name in clips] + [(name, False) for name in CLIPS[:2] if name in clips]
    accuracy: dict[str, dict[str, float]] = {}
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    with tempfile.TemporaryDirectory() as scratch:
        for name, calibrated in cases:
            clip = clips[name]
            run = track(clip, Path(scratch) / name, calibrated)
            found, truth = score(clip, run), clip.reference[run.frames]
            if calibrated:
                found |= path_scores(run.times, run.joints, run.samples, run.sample_dimensions, truth)
                found["of MediaPipe"] = found["root_mm"] / clip.facts["mediapipe_root_mm"]
                errors = 1000 * np.linalg.norm(run.joints - truth, axis=-1)[:, LIMB_JOINTS].mean(1)
                axes.plot(run.times - run.times[0], errors, label=name)
            else:  # its world is its own
                found = {measure: found[measure] for measure in ("pa_mm", "angle_deg", "angle_cover90")}
            accuracy[name + ", uncalibrated" * (not calibrated)] = found
            print(name, found, flush=True)
        parts = _ablation(clips, Path(scratch)) if ablation and not options.quick else {}
    axes.set(xlabel="seconds", ylabel="world_mm", ylim=0)
    axes.legend()
    rows = [[name, *(found.get(measure, "") for measure in _MEASURES)] for name, found in accuracy.items()]
    tables = [table(["Clip", *_MEASURES], rows)] + [
        table(
            [measure, *clips], [[v, *(own[measure] for own in found.values())] for v, found in parts.items()]
        )
        for measure in ("root_mm", "world_mm")
    ]
    publish(options, "accuracy_3d", figure, tables, {"accuracy": accuracy, "ablation": parts})


if __name__ == "__main__":
    command(main)
