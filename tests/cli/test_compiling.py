"""What the command compiles, counted by the traces that it keeps."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.io.video import write_video
from jaxtrack.tracker import synthetic_walk

# Names each program that has to be traced, and the thread that does so.
COMMAND = """
import sys, threading, jax.export
from jaxtrack.cli._main import script
export = jax.export.export
def noting(function):
    print("traced", function.__name__, threading.current_thread().name, flush=True)
    return export(function)
jax.export.export = noting
script()
"""


def traced(folder, *words):
    command = [sys.executable, "-c", COMMAND, "track", *map(str, words), "--no-detect", "--no-report"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [*command, "--out", folder / "run", "--overwrite"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("traced")], done.stdout


@pytest.mark.slow
def test_the_step_is_built_once_in_the_background_and_serves_other_videos_and_starts(tmp_path):
    clip, walk = jt.pipeline.demo_clip(tmp_path, frames=6), synthetic_walk(6)
    first, printed = traced(tmp_path, clip.video, "--start", clip.start, "--cameras", clip.cameras)
    assert [thread for name, thread in first if name == "step"] == ["jaxtrack-compile_0"]
    assert len({name for name, _ in first}) == len(first)  # no blank input had the wrong shape
    assert printed.count("Compiling.") == 1

    larger = [frame.images[0].repeat(2, 0).repeat(2, 1) for frame in walk.frames][:4]
    write_video(tmp_path / "other.mp4", ((i / 20, image) for i, image in enumerate(larger)), 20)
    pixels = 2 * np.asarray(walk.camera.project(walk.joints[0]))
    rows = [
        ["scorer", *["a"] * 42],
        ["bodyparts", *np.repeat(JOINTS, 2)],
        ["coords", *"xy" * 21],
        [0, *pixels.flat],
    ]
    (tmp_path / "marked.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    marked = tmp_path / "other.mp4", "--start", tmp_path / "marked.csv"
    assert {name for name, _ in traced(tmp_path, *marked)[0]} == {"_fit", "_joints_of"}  # the 2D start's own
    again, printed = traced(tmp_path, *marked, "--frames", "0:3", "--height", 1.8)
    assert again == [] and "Compiling." not in printed
