"""The tracker's accuracy on real clips, and what each cue and prior adds to it.

The first table runs the default settings on every clip. The second leaves out one thing at a time, on four
clips tracked from video alone. Figures are medians over the seeds.
"""

import dataclasses
import time
import tomllib
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxtrack
from experiments._clips import Clip
from experiments._report import Options, command, publish, table
from experiments._scores import score
from jaxtrack.tracker import Settings

_MEASURES = ("px", "worst_px", "root_mm", "world_mm", "cover90")


@dataclasses.dataclass(frozen=True)
class Case:
    """A clip, what the tracker is given beside its video, and the range that each score should lie in."""

    clip: str
    given: str
    targets: dict[str, tuple[float, float]]


def _targets(covered: bool = False, **most: float) -> dict[str, tuple[float, float]]:
    return {name: (0.0, limit) for name, limit in most.items()} | (
        {"cover90": (0.75, 0.97)} if covered else {}
    )


_ANGLES = {"angle_cover90": (0.8, 0.98)}
CASES = (
    Case("walk", "3D start", _targets(True, px=12, worst_px=20, root_mm=75, world_mm=120) | _ANGLES),
    Case("squat", "3D start", _targets(True, px=12, worst_px=20, root_mm=75, world_mm=120) | _ANGLES),
    Case("walk", "keypoints", _targets(True, root_mm=73, world_mm=110)),
    Case("squat", "keypoints", _targets(True, root_mm=61, world_mm=110)),
    Case("balance", "3D start", _targets(world_mm=65)),
    Case("circle", "2D start", _targets(px=20, worst_px=40)),
    Case("outdoor", "2D start", _targets(px=20, worst_px=40)),
)
_ABLATED = (CASES[0], CASES[1], CASES[5], CASES[6])
_ABLATED_FRAMES = slice(240)


def measure(clip: Clip, case: Case, frames: slice = slice(None), **options: Any) -> dict[str, float]:
    """Track and score. Also gives the CPU seconds spent, the start and any compiling included."""
    began = time.process_time()
    if case.given == "keypoints":
        run = jaxtrack.track(
            clip.video,
            cameras=clip.folder / "cameras.toml",
            keypoints=clip.folder / "keypoints.csv",
            height=tomllib.loads((clip.folder / "clip.toml").read_text())["height"],
            frames=clip.frames[frames],
            overlay=False,
            report=False,
            quiet=True,
            **options,
        )
    else:
        run = clip.track(frames, **options)
    return score(clip, run) | {"cpu_seconds": time.process_time() - began, "lost": float(run.lost.sum())}


def median_scores(
    options: Options, case: Case, seeds: int, frames: slice, **settings: Any
) -> dict[str, float]:
    clip = Clip(options.data / "clips" / case.clip)
    runs = [measure(clip, case, frames, seed=seed, **settings) for seed in range(seeds)]
    scores = {name: float(np.median([run[name] for run in runs])) for name in runs[0]}
    print(
        case.clip, case.given, settings, {name: round(value, 2) for name, value in scores.items()}, flush=True
    )
    return scores | {"cpu_seconds": min(run["cpu_seconds"] for run in runs)}


def _variants() -> dict[str, dict[str, Any]]:
    cues = Settings().cues

    def replacing(cue: str, *others: str) -> dict[str, Any]:
        return {"cues": (*(name for name in cues if name != cue), *others)}

    return {
        "default": {},
        **{f"no {cue}": replacing(cue) for cue in cues if cue != "keypoints"},
        "no background image": replacing("foreground", "histograms"),
        "no colour histograms": replacing("foreground", "background"),
        "second-order dynamics": {"motion": "second-order"},
        "no smoothing": {"smooth": False},
        "no refined dimensions": {"refine": False},
    }


def _equal_time(options: Options, seconds: float, frames: slice) -> dict[str, Any]:
    """Settings for a particle filter that takes this long on the first clip, by a line through two trials."""
    efforts = (0.25, 1.0)
    times = [
        median_scores(options, _ABLATED[0], 2, frames, filter="particle", effort=e)["cpu_seconds"]
        for e in efforts
    ]
    effort = efforts[0] + (seconds - times[0]) * np.ptp(efforts) / (times[1] - times[0])
    return {"filter": "particle", "effort": round(max(float(effort), 0.05), 2)}


def main(options: Options, seeds: int = 3, ablation: bool = True) -> None:
    """Measure the default tracker against its targets, then leave out each of its parts in turn.

    Args:
        options: the data folder and where to write.
        seeds: how many seeds each figure is the median of.
        ablation: whether to make the second table, which takes most of the time.
    """
    cases, ablated, variants = CASES, _ABLATED, _variants()
    whole, part = slice(None), _ABLATED_FRAMES
    if options.quick:
        cases, ablated, whole, part, seeds = cases[:1], ablated[:1], slice(12), slice(12), 1  # type: ignore[assignment]
        variants = {name: variants[name] for name in ("default", "no smoothing")}
    accuracy = {f"{case.clip}, {case.given}": median_scores(options, case, seeds, whole) for case in cases}
    rows = []
    for case, scores in zip(cases, accuracy.values(), strict=True):
        met = all(low <= scores[name] <= high for name, (low, high) in case.targets.items())
        rows.append(
            [case.clip, case.given, *(scores.get(name, "") for name in _MEASURES), "yes" if met else "no"]
        )
    tables = [table(["Clip", "Given", *_MEASURES, "Targets met"], rows)]

    results = {}
    for name, settings in variants.items() if ablation else ():
        results[name] = {case.clip: median_scores(options, case, seeds, part, **settings) for case in ablated}
    if ablation and not options.quick:
        settings = _equal_time(options, results["default"]["walk"]["cpu_seconds"], part)
        name = f"particle filter, {1000 * settings['effort']:.0f} particles"
        results[name] = {case.clip: median_scores(options, case, seeds, part, **settings) for case in ablated}
    columns = [
        (c.clip, m) for c in ablated for m in ("px", "world_mm" if "world_mm" in c.targets else "worst_px")
    ]
    rows = [
        [
            name,
            *(found[clip][measure] for clip, measure in columns),
            sum(s["cpu_seconds"] for s in found.values()),
        ]
        for name, found in results.items()
    ]
    tables += [table(["Variant", *(" ".join(column) for column in columns), "CPU s"], rows)] * ablation

    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.subplots()
    for case in ablated:
        axes.plot([found[case.clip]["px"] for found in results.values()], list(results), "o", label=case.clip)
    axes.set(xscale="log", xlabel="mean error in pixels")
    axes.invert_yaxis()
    axes.legend()
    publish(options, "accuracy", figure, tables, {"accuracy": accuracy, "ablation": results})


if __name__ == "__main__":
    command(main)
