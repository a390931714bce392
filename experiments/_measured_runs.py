"""The runs that `measures` scores: real clips, and simulated walks. Each is tracked once, and kept."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxtrack
from experiments._corpus import HELD_OUT, load_corpus
from experiments._sequences import RATE, sequences
from jaxtrack.io import read_cameras
from jaxtrack.measure import Movement, analyse

GAITS = ("gait_parkinson", "gait_adult", "gait_small", "gait_followed")
SETUPS = ("calibrated", "height given", "nothing given")
_FEWEST_STEPS = 2
JUMPS = ("jump cam01", "jump cam02", "jump")


def clip_folder(data: Path, name: str) -> Path:
    return data / ("gait" if name in GAITS + JUMPS else "clips") / name.split()[0]


def tracked_clip(data: Path, name: str, cache: Path) -> jaxtrack.Run:
    """A clip, tracked as a user would: from its videos, with its calibration and height where known."""
    folder, out = clip_folder(data, name), cache / name.replace(" ", "-")
    if (out / "run.json").exists() and (run := jaxtrack.load(out)).complete:
        return run
    facts, videos = tomllib.loads((folder / "clip.toml").read_text()), sorted(folder.glob("*.mp4"))
    options: dict[str, Any] = {"height": facts.get("height")}
    if (folder / "cameras.toml").exists():
        options["cameras"] = list(read_cameras(folder / "cameras.toml"))
    elif not videos:
        options["image_size"] = (1280, 720)
    if view := name.partition(" ")[2]:
        index = [video.stem for video in videos].index(view)
        videos, options["cameras"] = [videos[index]], [options["cameras"][index]]
    if (folder / "keypoints.csv").exists() and not videos:
        options["keypoints"] = folder / "keypoints.csv"
    if name not in ("dropjump", "outdoor"):  # theirs are the frames with a reference, and cut the action
        options["frames"] = facts["frames"]
    return jaxtrack.track(videos, out=out, overlay=False, report=False, quiet=True, overwrite=True, **options)


def tracked_walks(data: Path, count: int, cache: Path) -> Iterator[tuple[str, Movement, jaxtrack.Run]]:
    """Walks of subjects that no model was fitted to: one of `SETUPS`, the truth, and the run."""
    trials = [trial for trial in load_corpus(data, cache / "corpus", HELD_OUT) if trial.category == "walk"]
    made = 0
    for index, own in enumerate(sequences(trials, 100 * count)):
        truth = Movement(own.times, own.joints)
        steps = analyse(truth).get("steps", activity="walk")
        if steps is None or (steps.value or 0) < _FEWEST_STEPS:
            continue
        out, setup = cache / "walks" / str(index), index % len(SETUPS)
        if not (out / "run.json").exists() or not jaxtrack.load(out).complete:
            options: dict[str, Any] = {"cameras": own.camera} if setup == 0 else {"image_size": (1280, 720)}
            options |= {"height": own.height if setup < 2 else None, "frame_rate": RATE, "overwrite": True}
            jaxtrack.track(
                keypoints=own.keypoints, out=out, overlay=False, report=False, quiet=True, **options
            )
        yield SETUPS[setup], truth, jaxtrack.load(out)
        if (made := made + 1) == count:
            return
