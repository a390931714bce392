"""The runs that `measures` scores: real clips, and simulated walks. Each is tracked once, and kept."""

import tomllib
from pathlib import Path
from typing import Any

import jaxtrack
from jaxtrack.io import read_cameras

GAITS = ("gait_parkinson", "gait_adult", "gait_small", "gait_followed")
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
