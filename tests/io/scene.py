"""Small input files, and a stand-in for the tracker that needs no compiling."""

import os
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import jax
import numpy as np

from jaxtrack.body import JOINTS, Body
from jaxtrack.tracker import Estimate
from jaxtrack.vision import Camera

BODY = Body.human(1.7)
SIZE = (160, 120)
CAMERA = Camera(SIZE, (150, 150), (79.5, 59.5), [[1, 0, 0], [0, 0, -1], [0, 1, 0]], (0, 1, 0))
CALIBRATION = """[cam_01]
size = [160, 120]
matrix = [[150, 0, 79.5], [0, 150, 59.5], [0, 0, 1]]
distortions = [0, 0, 0, 0]
rotation = [1.5707963, 0, 0]
translation = [0, 1, 0]
"""
POSE = np.asarray(
    BODY.pose(root_y=3, root_z=0.92, heading=-1.2, left_knee_flexion=0.4, right_elbow_flexion=1)
)
joints_of = jax.jit(lambda pose: BODY.joints(pose))
START = np.asarray(joints_of(POSE))
KEYPOINTS = np.hstack([np.asarray(CAMERA.project(START)), np.full((len(JOINTS), 1), 0.9)])


def picture(number, size=SIZE):
    """Noise with the frame's number in the brightness of its top left corner."""
    image = np.random.default_rng(number).integers(0, 256, (size[1], size[0], 3), np.uint8)
    image[:32, :32] = 4 * number + 8
    return image


def number_of(image):
    return round((image[8:24, 8:24].mean() - 8) / 4)


def write_video(
    path, images, codec="libx264", pixels="yuv420p", stamps=None, rotation=0, mirror=False, **options
):
    """At 25 frames a second, or with `stamps` in milliseconds."""
    with av.open(
        str(path), "w", options={"movflags": "faststart"} if path.suffix == ".mp4" else {}
    ) as container:
        stream = container.add_stream(codec, 25, options)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *images[0].shape[:2], pixels
        if stamps is not None:
            context.time_base = stream.time_base = Fraction(1, 1000)
        if rotation or mirror:
            stream.set_display_rotation(rotation, hflip=mirror)
        for index, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24")
            if stamps is not None:
                frame.pts, frame.time_base = stamps[index], Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def start_table(joints=START, frame=0):
    rows = (
        f"{frame},{name},{x:.4f},{y:.4f},{z:.4f}\n" for name, (x, y, z) in zip(JOINTS, joints, strict=True)
    )
    return "frame,joint,x,y,z\n" + "".join(rows)


def deeplabcut_table(points, first=0):
    lines = [
        ["scorer", *["test"] * 3 * len(JOINTS)],
        ["bodyparts", *np.repeat(JOINTS, 3)],
        ["coords", *["x", "y", "likelihood"] * len(JOINTS)],
        *([str(first + i), *(f"{v:.2f}" for v in row.ravel())] for i, row in enumerate(points)),
    ]
    return "".join(",".join(line) + "\n" for line in lines)


def write_scene(folder, frames=20):
    """A video with its calibration, start and keypoints, and an output folder that does not exist yet."""
    files = SimpleNamespace(
        video=write_video(folder / "video.mp4", [picture(i) for i in range(frames)]),
        cameras=folder / "cameras.toml",
        start=folder / "start.csv",
        keypoints=folder / "keypoints.csv",
        out=folder / "out",
    )
    files.cameras.write_text(CALIBRATION)
    files.start.write_text(start_table())
    files.keypoints.write_text(deeplabcut_table([KEYPOINTS] * frames))
    files.words = ["track", files.video, "--start", files.start, "--cameras", files.cameras]
    return files


class StandIn:
    """Like the tracker, it lags, emits in blocks, and depends on its seed and on every frame it has seen.

    It loses the track in frames 7 and 8. With STOP_AT=FRAME:SIGNAL it sends itself that signal.
    """

    LAG, BLOCK = 2, 3
    last = None

    def __init__(
        self, first_frame, start, cameras, *, placed, settings, height, seed, survey, frame_rate, **objects
    ):
        self.first_frame, self.start, self.settings, self.seed = first_frame, start, settings, seed
        self.survey, self.frame_rate, self.objects, self.seen = list(survey), frame_rate, objects, []
        self.cameras = cameras or [Camera.phone(*first_frame.images[0].shape[1::-1])]
        self.body, self.notes = BODY, ["The stand-in assumed something."]
        StandIn.last = self

    def init(self):
        waiting = np.zeros((self.LAG + self.BLOCK, 2))
        return {
            "key": jax.random.key(self.seed),
            "total": float(len(self.survey)),
            "count": 0,
            "waiting": waiting,
        }

    def step(self, state, frame):
        self.seen.append(frame)
        at, _, name = os.environ.get("STOP_AT", "").partition(":")
        if at == str(frame.index):
            signal.raise_signal(signal.Signals[name])
        waiting, count = state["waiting"].copy(), state["count"] + 1
        waiting[count - 1] = frame.index, frame.time
        total = state["total"] + sum(float(image.mean()) for image in frame.images) + 1
        state = {
            "key": jax.random.fold_in(state["key"], 1),
            "total": total,
            "count": count,
            "waiting": waiting,
        }
        if count < len(waiting):
            return state, []
        later = state | {"count": self.LAG, "waiting": np.roll(waiting, -self.BLOCK, 0)}
        return later, self.finish(state)[: self.BLOCK]

    def finish(self, state):
        rng = np.random.default_rng(
            [*np.asarray(jax.random.key_data(state["key"])), int(1000 * state["total"])]
        )
        estimates = []
        for index, time in state["waiting"][: state["count"]]:
            pose, *samples = POSE + rng.normal(0, 0.05, (5, len(POSE))).astype(np.float32)
            joints, figures = np.asarray(joints_of(pose)), {"ess": rng.uniform(5, 10), "acceptance": 0.8}
            pose_sd, joints_sd = np.full_like(pose, 0.05), np.full_like(joints, 0.02)
            lost = index in (7, 8)
            estimates.append(
                Estimate(int(index), time, pose, pose_sd, joints, joints_sd, np.array(samples), lost, figures)
            )
        return estimates


def run_command(words, stop_at=""):
    """The command in a process of its own, with the stand-in, and a checkpoint after every frame."""
    script = (
        "import signal, sys, jaxtrack.tracker as t, tests.io.scene; t.Tracker = tests.io.scene.StandIn;"
        "import jaxtrack.detect as d; d.available = lambda: False;"
        "import jaxtrack.cli, jaxtrack.pipeline._stream as s;"
        "s.CHECKPOINT_INTERVAL = 0; s._CHECKPOINT_SHARE = 1e9;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(jaxtrack.cli.main())"
    )
    return subprocess.run(
        [sys.executable, "-c", script, *map(str, words)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"STOP_AT": stop_at},
        capture_output=True,
        text=True,
    )
