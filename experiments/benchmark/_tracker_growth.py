"""Where the default tracker's time goes, and how it grows with chains, cameras and the video's length."""

import cProfile
import dataclasses
import itertools
import pstats
import tempfile
import time
from pathlib import Path
from typing import Any

from experiments._clips import Clip
from experiments.benchmark._harness import Bench, Section
from experiments.benchmark._tracker import run_command
from jaxtrack.io import open_video, read_cameras, read_start
from jaxtrack.io.video._encode import write_video
from jaxtrack.tracker import Frame, Tracker, preset

_STAGES = {"shot": "cropping", "advance": "the compiled step", "summaries": "smoothing and joints"}


def _stages(clip: Clip, frames: list[Frame], cameras: int, effort: float) -> dict[str, float]:
    """Milliseconds per filtered frame, after compiling, with the clip's one camera repeated."""
    frames = [dataclasses.replace(frame, images=frame.images * cameras) for frame in frames]
    start, rig = read_start(clip.folder / "start.csv")[1], read_cameras(clip.folder / "cameras.toml")
    tracker = Tracker(
        frames[0], start, list(rig) * cameras, settings=preset(effort=effort), survey=frames[::4]
    )
    state, _ = tracker.step(tracker.init(), frames[0])
    tracker.finish(state)
    with cProfile.Profile() as profile:
        for frame in frames[1:]:
            state, _ = tracker.step(state, frame)
        tracker.finish(state)
    calls = pstats.Stats(profile).get_stats_profile()
    spent = {label: calls.func_profiles[name].cumtime for name, label in _STAGES.items()}
    return {
        label: 1000 * seconds / (len(frames) - 1)
        for label, seconds in ({"all": calls.total_tt} | spent).items()
    }


def measure(bench: Bench) -> Section:
    clip, count = Clip(bench.data / "clips" / "squat"), 20 if bench.quick else 160
    began = time.perf_counter()
    images = list(open_video(clip.video).read(0, count))
    lines: list[list[Any]] = [
        ["decoding, in another thread", 1000 * (time.perf_counter() - began) / count, ""]
    ]
    frames = [Frame(index, index / 60, (images[index],)) for index in range(0, count, 2)]
    lines += [[f"a filtered frame: {label}", ms, ""] for label, ms in _stages(clip, frames, 1, 1).items()]
    for factor in () if bench.quick else (2, 4):
        lines.append(
            [f"a filtered frame, {factor} × the chains", _stages(clip, frames, 1, factor)["all"], ""]
        )
        lines.append([f"a filtered frame, {factor} cameras", _stages(clip, frames, factor, 1)["all"], ""])

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for laps in (2, 20):  # forwards and backwards in turn, so that the person never jumps
            looped = itertools.islice(itertools.cycle(images + images[::-1]), laps * count)
            write_video(
                video := folder / f"{laps}.mp4", ((i / 60, image) for i, image in enumerate(looped)), 60
            )
            first = min(run_command(video, clip.folder, folder, "--frames", "0:1")[0] for _ in range(2))
            seconds, memory = run_command(video, clip.folder, folder)
            each = 1000 * (seconds - first) / (laps * count)
            lines.append([f"a frame of {laps * count}, with the overlay, less the start", each, memory])
    return Section("The default tracker's time and memory", ["Work", "ms", "Peak MB"], lines, {})
