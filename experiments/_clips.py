"""The video clips of the data folder: tracking one, scoring the result, and showing it."""

import csv
import dataclasses
import tomllib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxtrack
from jaxtrack import InputError
from jaxtrack.body import DOF_SUBSETS, JOINTS
from jaxtrack.io import open_video, read_keypoints
from jaxtrack.vision import Camera

SOURCES = {
    "walk": "the repository Seeeeeyo/opencap-visualizer",
    "squat": "the repository Seeeeeyo/opencap-visualizer",
    "balance": "the demo of the Pose2Sim package",
    "circle": "the repository MaximeSabbah/comfi-page",
    "outdoor": "the demo of the Sports2D package",
}
LIMBS = {
    f"{side} {limb}": [JOINTS.index(f"{side}_{joint}") for joint in joints]
    for limb, joints in (("arm", ("shoulder", "elbow", "wrist")), ("leg", ("hip", "knee", "ankle")))
    for side in ("left", "right")
}
LIMB_JOINTS = [joint for limb in LIMBS.values() for joint in limb]
LEG_ANGLES = [
    i
    for i, name in enumerate(DOF_SUBSETS["all"])
    if name.endswith(("hip_flexion", "knee_flexion", "ankle_flexion"))
]


@dataclasses.dataclass(frozen=True)
class Clip:
    """A video with a start pose, and either a calibration and motion capture, or a detector's keypoints."""

    folder: Path

    def __post_init__(self) -> None:
        if not (self.folder / "clip.toml").is_file():
            raise InputError(
                f"{self.folder}: holds no clip; it comes from {SOURCES.get(self.folder.name, 'elsewhere')}"
            )

    @property
    def video(self) -> Path:
        return min(self.folder.glob("*.mp4"))

    @property
    def calibrated(self) -> bool:
        return (self.folder / "cameras.toml").is_file()

    @property
    def frames(self) -> range:
        return range(*map(int, self.facts["frames"].split(":")))

    @property
    def reference(self) -> np.ndarray:
        """The motion capture as (frames, joints, 3), with NaN for the joints that it lacks."""
        world = np.full((self.frames.stop, len(JOINTS), 3), np.nan, np.float32)
        for row in csv.DictReader((self.folder / "reference.csv").read_text().splitlines()):
            if int(row["frame"]) < len(world):
                world[int(row["frame"]), JOINTS.index(row["joint"])] = [float(row[axis]) for axis in "xyz"]
        return world

    @property
    def reference_angles(self) -> np.ndarray | None:
        """`LEG_ANGLES` in radians for each frame, if the clip has them."""
        if not (path := self.folder / "reference_angles.csv").is_file():
            return None
        angles = np.full((self.frames.stop, len(LEG_ANGLES)), np.nan)
        for row in csv.DictReader(path.read_text().splitlines()):
            if int(row["frame"]) < len(angles):
                angles[int(row["frame"])] = [float(row[DOF_SUBSETS["all"][dof]]) for dof in LEG_ANGLES]
        return np.radians(angles)

    @property
    def facts(self) -> dict[str, Any]:
        """Its scored frames and, where known, the person's height and MediaPipe's root_mm."""
        return tomllib.loads((self.folder / "clip.toml").read_text())

    def track(self, frames: slice = slice(None), **options: Any) -> jaxtrack.Run:
        """Track some of the clip's frames. A later start takes the detector's keypoints in that one frame."""
        start = "keypoints.csv" if frames.start else "start.csv" if self.calibrated else "start_2d.csv"
        return jaxtrack.track(
            sorted(self.folder.glob("*.mp4")),
            start=self.folder / start,
            cameras=self.folder / "cameras.toml" if self.calibrated else None,
            frames=self.frames[frames],
            detect=False,
            overlay=False,
            report=False,
            quiet=True,
            **options,
        )

    def pixel_errors(self, pixels: np.ndarray, frames: np.ndarray, camera: Camera) -> np.ndarray:
        """Each joint's distance from the motion capture, or from a confident detection; else NaN."""
        if self.calibrated:
            truth = np.asarray(jax.jit(Camera.project)(camera, self.reference[frames]))
        else:
            keypoints = read_keypoints(self.folder / "keypoints.csv")
            found = np.stack([keypoints.at(frame) for frame in frames])
            truth = np.where(found[..., 2:] > 0.8, found[..., :2], np.nan)
        return np.linalg.norm(pixels - truth, axis=-1)

    def errors(self, run: jaxtrack.Run, joints: list[int] = LIMB_JOINTS) -> np.ndarray:
        """The mean error of some joints in each frame, in pixels."""
        return np.nanmean(
            self.pixel_errors(run.joints_2d[:, 0], run.frames, run.cameras[0])[:, joints], axis=1
        )

    def show(self, axes: Axes, frame: int, pixels: np.ndarray, limbs: tuple[str, ...] = tuple(LIMBS)) -> None:
        """Draw the limbs over a frame, cropped around them."""
        axes.imshow(next(open_video(self.video).read(frame, frame + 1)))
        for limb in limbs:
            axes.plot(*pixels[LIMBS[limb]].T, "o-", color="gold" if "left" in limb else "cyan", markersize=3)
        middle, reach = pixels.mean(0), 0.75 * np.ptp(pixels, axis=0).max()
        axes.set(xlim=middle[0] + np.array([-0.7, 0.7]) * reach, ylim=middle[1] + np.array([1, -1]) * reach)
        axes.set(xticks=[], yticks=[], xlabel=f"frame {frame}")
