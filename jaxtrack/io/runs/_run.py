"""A run, read back from its folder."""

import base64
import html
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import Body
from jaxtrack.io.runs._findings import findings
from jaxtrack.io.runs._measures import CYCLES, EVENTS, MEASURES, read_rows
from jaxtrack.io.runs._movement import movement
from jaxtrack.io.runs._record import (
    DESCRIPTION,
    DETAILS,
    ESTIMATES,
    OVERLAY,
    details_type,
    plain_details,
    read_description,
    record_type,
    restore_body,
    restore_pairing,
)
from jaxtrack.io.runs._tables import project
from jaxtrack.measure import CyclePoint, Event, Measure, Movement, main_figures
from jaxtrack.vision import Camera, camera_place, carried_camera, moved_camera

_LARGEST_INLINE_VIDEO = 32 * 2**20  # bytes


def _through_moving(camera: Camera, joints: np.ndarray, rotation: np.ndarray, zoom: np.ndarray) -> np.ndarray:
    """Turning the camera is turning the world about it, and a zoom scales the image about its centre."""
    matrix, position, centre = map(np.asarray, (camera.rotation, camera.position, camera.centre))
    if (rotation == np.eye(3)).all() and (zoom == 1).all():
        return np.asarray(project(camera, joints))
    turned = (joints - position) @ (matrix.T @ rotation @ matrix).mT + position
    return (np.asarray(project(camera, turned)) - centre) * zoom[:, None, None] + centre


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """What `track` found. Every array has a row for each tracked frame.

    Attributes:
        folder: where the files are.
        complete: False if the run stopped early, or is still going.
        frames: frame numbers in the source video.
        times: seconds from the start of the source video.
        frame_rate: frames per second; the average, if the rate varies.
        joints: (frames, joints, 3) positions of `joint_names` in the world, in metres.
        joints_sd: their standard deviations.
        poses: (frames, dofs) estimates of `body.dofs`: metres for the root's position, then radians.
        poses_sd: their standard deviations.
        samples: (frames, samples, dofs) poses drawn from the posterior. `samples[:, k]` is one whole path.
        lost: whether the track was lost. Such frames hold a guess, not a measurement.
        diagnostics: the columns of frames.csv, by name, such as the feet's contacts and the filter's figures.
        body: the skeleton, with the dimensions that were fitted.
        cameras: the cameras used, given or assumed.
        settings: the fields of `tracker.Settings`.
        seed: the random seed.
        inputs: the absolute paths of the "videos", "keypoints", "cameras" and "start" that were files, and of
            any "corrections".
        notes: what was assumed along the way.
        unseen: (frames, joints) whether a joint was hidden or outside the image, and so follows the prior.
        lost_joints: (frames, joints) whether its limb, or the whole track, was lost.
        camera_rotation: (frames, cameras, 3, 3) how each camera has turned; see `camera_at`.
        camera_zoom: (frames, cameras) the factor on its focal length.
        camera_frames: (frames, cameras) the frame in each camera's own video, after any offset or change of
            rate. Runs that did not record it give `frames` for every camera.
        sample_dimensions: (samples, dimensions) of the body on each path; `body`'s, unless they were drawn.
    """

    folder: Path
    complete: bool
    frames: np.ndarray
    times: np.ndarray
    frame_rate: float
    joints: np.ndarray
    joints_sd: np.ndarray
    poses: np.ndarray
    poses_sd: np.ndarray
    samples: np.ndarray
    lost: np.ndarray
    diagnostics: dict[str, np.ndarray]
    body: Body
    cameras: tuple[Camera, ...]
    settings: dict[str, Any]
    seed: int
    inputs: dict[str, list[str]]
    notes: tuple[str, ...]
    unseen: Any = None
    lost_joints: Any = None
    camera_rotation: Any = None
    camera_zoom: Any = None
    camera_frames: Any = None
    sample_dimensions: Any = None

    def __post_init__(self) -> None:
        each = (len(self.frames), len(self.cameras))
        plain = {
            "unseen": np.zeros(self.joints.shape[:2], bool),
            "lost_joints": np.broadcast_to(self.lost[:, None], self.joints.shape[:2]),
            "camera_rotation": np.broadcast_to(np.eye(3, dtype=np.float32), (*each, 3, 3)),
            "camera_zoom": np.ones(each, np.float32),
            "camera_frames": np.broadcast_to(self.frames[:, None], each),
            "sample_dimensions": np.tile(np.asarray(self.body.dimensions), (self.samples.shape[1], 1)),
        }
        for name, value in plain.items():
            if np.shape(getattr(self, name)) != value.shape:
                object.__setattr__(self, name, value)

    @property
    def joint_names(self) -> tuple[str, ...]:
        """Names along the second axis of `joints`."""
        return tuple(point.name for point in self.body.skeleton.points)

    @property
    def camera_travel(self) -> np.ndarray:
        """(frames, 3) how far a carried camera is from the place of `cameras[0]`; zeros for any other."""
        if (places := camera_place(self.diagnostics)) is None:
            return np.zeros((len(self), 3), np.float32)
        return places - np.asarray(self.cameras[0].position)

    @property
    def at_limit(self) -> np.ndarray:
        """(frames, dofs) whether an angle is held at a limit of the body, and may truly lie beyond it."""
        fitted = "left_heel_contact" in self.diagnostics  # The filter allows no hyperextension.
        return self.body.at_limits(self.poses, supple=fitted) & (self.poses_sd > 0) & ~self.lost[:, None]

    @property
    def joints_2d(self) -> np.ndarray:
        """(frames, cameras, joints, 2) pixels of the joints in the source videos."""
        views = zip(self.cameras, self.camera_rotation.swapaxes(0, 1), self.camera_zoom.T, strict=True)
        joints = self.joints - self.camera_travel[:, None]
        return np.stack([_through_moving(camera, joints, *motion) for camera, *motion in views], 1)

    def camera_at(self, frame: int, camera: int = 0) -> Camera:
        """A camera as it was in this frame of the source video, after any travel, turning and zooming."""
        row = self.row(frame)
        place = camera_place({name: values[row] for name, values in self.diagnostics.items()})
        there = carried_camera(self.cameras[camera], place)
        return moved_camera(there, self.camera_rotation[row, camera], self.camera_zoom[row, camera])

    @property
    def overlay(self) -> Path | None:
        """The video with the body drawn on it, if there is one."""
        return path if (path := self.folder / OVERLAY).is_file() else None

    def movement(self) -> Movement:
        """The joints of the estimate and of every drawn path, for `jaxtrack.measure`.

        Those that were lost or unseen are NaN, unless one side hid the other for no longer than a step.
        """
        return movement(self)

    @property
    def measures(self) -> list[Measure]:
        """The rows of measures.csv; none if the run was not measured."""
        return read_rows(self.folder / MEASURES, Measure)

    @property
    def events(self) -> list[Event]:
        """The rows of events.csv, in order of time."""
        return read_rows(self.folder / EVENTS, Event)

    @property
    def cycles(self) -> list[CyclePoint]:
        """The rows of cycles.csv: the legs' mean angles over the gait cycle."""
        return read_rows(self.folder / CYCLES, CyclePoint)

    def __len__(self) -> int:
        return len(self.frames)

    def row(self, frame: int) -> int:
        """The row of the arrays that holds this frame of the source video."""
        if not len(self) or not self.frames[0] <= frame <= self.frames[-1]:
            raise InputError(f"{self.folder}: has no frame {frame} among its {self._span()}")
        return int(frame - self.frames[0])

    def to_dataframe(self, table: str = "joints") -> Any:
        """One of the CSV files ("joints", "joints_2d", "angles" or "frames") in pandas, with `lost` added."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("data frames need pandas, which comes with the `notebook` extra") from None
        angles, cameras = self.body.dofs[3:], [camera.name for camera in self.cameras]
        levels: dict[str, Any]
        if table == "joints":
            levels, names = {"joint": self.joint_names}, ["x", "y", "z", "x_sd", "y_sd", "z_sd"]
            values = np.concatenate([self.joints, self.joints_sd], -1)
        elif table == "joints_2d":
            levels, names, values = {"camera": cameras, "joint": self.joint_names}, ["u", "v"], self.joints_2d
        elif table == "angles":
            levels, names = {"angle": angles}, ["degrees", "degrees_sd"]
            values = np.degrees(np.stack([self.poses, self.poses_sd], -1)[:, 3:])
        elif table == "frames":
            levels, names, values = {}, list(self.diagnostics), np.array([*self.diagnostics.values()]).T
        else:
            raise InputError(f"there is no table {table!r}; choose joints, joints_2d, angles or frames")
        index = pd.MultiIndex.from_product([self.frames, *levels.values()], names=["frame", *levels])
        result = pd.DataFrame(values.reshape(len(index), len(names)), index, names).reset_index()
        each = len(index) // max(len(self), 1)
        result.insert(1, "time", self.times.repeat(each))
        return result.assign(lost=self.lost.repeat(each))

    def _span(self) -> str:
        return f"{len(self)} frames" + (f" ({self.frames[0]}:{self.frames[-1] + 1})" if len(self) else "")

    def summary(self) -> str:
        """A few lines on what was tracked and measured, how well, and whether to trust it."""
        lead = f"Tracked {self._span()}" + ("." if self.complete else " so far; the run is unfinished.")
        return "\n".join([lead, *main_figures(self.measures), *findings(self)])

    def __repr__(self) -> str:
        state = "" if self.complete else ", unfinished"
        return f"Run({str(self.folder)!r}, {self._span()}, {self.lost.sum()} lost{state})"

    def _repr_html_(self) -> str:
        lines = [*self.summary().split("\n"), *self.notes, f"Files: {self.folder}"]
        video = ""
        if self.overlay and self.overlay.stat().st_size > _LARGEST_INLINE_VIDEO:
            lines.append(f"The overlay is too large to embed; open {self.overlay}.")
        elif self.overlay:
            source = "data:video/mp4;base64," + base64.b64encode(self.overlay.read_bytes()).decode()
            video = (
                f'<video controls loop muted style="max-width:100%;max-height:480px" src="{source}"></video>'
            )
        return f'<div class="mathjax_ignore">{video}<p>{"<br>".join(map(html.escape, lines))}</p></div>'


def load(folder: str | Path) -> Run:
    """Read an output folder, whether its run finished or not."""
    folder = Path(folder)
    description = read_description(folder)
    try:
        layout, path = record_type(description), folder / ESTIMATES
        count = path.stat().st_size // layout.itemsize if path.exists() else 0
        records = np.fromfile(path, layout, count) if count else np.zeros(0, layout)
        complete, request = description["status"] == "complete", description["request"]
        expected = range(*request["frames"])
        if count > len(expected) or (complete and count < len(expected)):
            raise ValueError(f"{ESTIMATES} holds {count} frames, not {len(expected)}")
        # After a power cut, a file can end in zeros that were never written.
        in_order = np.logical_and.accumulate(records["index"] == expected.start + np.arange(count))
        if complete and not in_order.all():
            raise ValueError(f"the frames in {ESTIMATES} are out of order")
        records = records[in_order]
        details = plain_details(records, description)
        if description.get("details"):
            path = folder / DETAILS
            stored = (
                np.fromfile(path, details_type(description), len(records)) if path.exists() else details[:0]
            )
            if complete and len(stored) < len(records):
                raise ValueError(f"{DETAILS} holds {len(stored)} frames, not {len(records)}")
            records, details = records[: len(stored)], stored
        return Run(
            folder=folder,
            complete=complete,
            frames=records["index"].copy(),
            times=records["time"].copy(),
            frame_rate=float(description["frame_rate"]),
            joints=records["joints"].copy(),
            joints_sd=records["joints_sd"].copy(),
            poses=records["pose"].copy(),
            poses_sd=records["pose_sd"].copy(),
            samples=records["samples"].copy(),
            lost=records["lost"].astype(bool),
            diagnostics=dict(zip(description["diagnostics"], records["diagnostics"].T.copy(), strict=True)),
            body=restore_body(description),
            cameras=tuple(Camera(**camera) for camera in description["cameras"]),
            settings={k: tuple(v) if isinstance(v, list) else v for k, v in request["settings"].items()},
            seed=request["seed"],
            inputs=description["inputs"],
            notes=tuple(description["notes"]),
            unseen=details["unseen"].copy(),
            lost_joints=details["lost_joints"].copy(),
            camera_rotation=details["rotation"].copy(),
            camera_zoom=details["zoom"].copy(),
            camera_frames=restore_pairing(description, records["index"]),
            sample_dimensions=np.array(description.get("sample_dimensions", []), np.float32),
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, OSError) as error:
        cause = f"{DESCRIPTION} lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{folder}: the stored run is damaged ({cause})") from error
