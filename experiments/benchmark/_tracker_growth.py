"""How the tracker's time and memory grow with the video's length and size."""

import itertools
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark._footage import RATE, Footage
from experiments.benchmark._harness import Bench, Section
from experiments.benchmark._tracker import PLAIN
from jaxtrack.io import open_video
from jaxtrack.io.video import write_video

_LARGER = 3  # takes 720×1280 to 4K


def _decoding(video: Path) -> float:
    began = time.perf_counter()
    count = sum(1 for _ in open_video(video))
    return 1000 * (time.perf_counter() - began) / count


def measure(bench: Bench) -> Section:
    count, lines = 20 if bench.quick else 150, []
    with tempfile.TemporaryDirectory() as folder:
        clip = Footage.make(bench, Path(folder), count)
        images = list(open_video(clip.video))
        # Forwards and backwards in turn, so that the person never jumps.
        looped = itertools.islice(itertools.cycle(images + images[::-1]), 10 * count)
        larger = (np.repeat(np.repeat(image, _LARGER, 0), _LARGER, 1) for image in images)
        sources: dict[str, Any] = {"long.mp4": looped, "large.mp4": larger}
        for name, source in sources.items():
            write_video(clip.folder / name, ((i / RATE, image) for i, image in enumerate(source)), RATE)
        clip.timed(*clip.marked(), *PLAIN, "--frames", "0:2")  # compiles
        compiled = set((clip.folder / "cache").rglob("*"))
        for name, scale in (("video.mp4", 1), ("long.mp4", 1), ("large.mp4", _LARGER)):
            video, timing = open_video(clip.folder / name), clip.timed(*clip.marked(name, scale), *PLAIN)
            label = "{} frames of {}×{}".format(len(video), *video.size)
            new = len(set((clip.folder / "cache").rglob("*")) - compiled)
            lines.append([label, timing.seconds, _decoding(clip.folder / name), timing.memory, new])
    header = ["Video", "Seconds", "Decoding alone, ms a frame", "Peak MB", "Files compiled so far"]
    return Section("The default tracker on longer and larger video, warm", header, lines, {})
