"""A rendered walk, written as a user's files would be and then tracked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._writing import creating, require_free
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints import LIMB_JOINTS
from jaxtrack.io.runs import DESCRIPTION, Run, project, read_description
from jaxtrack.io.video import write_video
from jaxtrack.pipeline._output import locked, own_files
from jaxtrack.pipeline._track import track
from jaxtrack.tracker import synthetic_walk
from jaxtrack.vision import Camera

_CLIP_FOLDER = "demo-clip"


@dataclass(frozen=True, eq=False)
class DemoClip:
    """The files of a rendered walk, and its true joints as (frames, joints, 3) in metres."""

    video: Path
    cameras: Path
    start: Path
    joints: np.ndarray

    def __repr__(self) -> str:
        return f"DemoClip({str(self.video.parent)!r}, {len(self.joints)} frames)"


def _calibration(camera: Camera) -> str:
    from scipy.spatial.transform import Rotation

    (fx, fy), (cx, cy) = np.asarray(camera.focal), np.asarray(camera.centre)
    arrays = {
        "size": camera.size,
        "matrix": [[fx, 0, cx], [0, fy, cy], [0, 0, 1]],
        "distortions": camera.distortion,
        "rotation": Rotation.from_matrix(np.asarray(camera.rotation, float)).as_rotvec(),
        "translation": camera.translation,
    }
    lines = (f"{key} = {np.asarray(value, float).round(6).tolist()}\n" for key, value in arrays.items())
    return f"[{camera.name}]\n" + "".join(lines)


def _start_table(joints: np.ndarray) -> str:
    known = [
        (name, xyz) for name, xyz in zip(JOINTS, np.asarray(joints), strict=True) if np.isfinite(xyz).all()
    ]
    return "frame,joint,x,y,z\n" + "".join(
        "0,{},{:.4f},{:.4f},{:.4f}\n".format(name, *xyz) for name, xyz in known
    )


def demo_clip(folder: str | Path, *, frames: int = 60, seed: int = 0, overwrite: bool = False) -> DemoClip:
    """Render a walk through clutter, and write `video.mp4`, `cameras.toml` and `start.csv` in `folder`."""
    video, cameras, start = (Path(folder) / name for name in ("video.mp4", "cameras.toml", "start.csv"))
    for path in (video, cameras, start):
        require_free(path, overwrite)
    if frames < 1:
        raise InputError(f"the clip needs at least one frame, not {frames}")
    walk = synthetic_walk(frames=frames, seed=seed)
    for path, text in ((cameras, _calibration(walk.camera)), (start, _start_table(walk.start.joints))):
        with creating(path, overwrite) as partial:
            partial.write_text(text, encoding="utf-8")
    with creating(video, overwrite) as partial:
        write_video(
            partial, ((frame.time, frame.images[0]) for frame in walk.frames), walk.frame_rate, quality=15
        )
    return DemoClip(video, cameras, start, np.asarray(walk.joints))


def _holds_demo(folder: Path) -> bool:
    if not (folder / DESCRIPTION).exists():
        return False
    videos = read_description(folder)["inputs"].get("videos", [])
    return [Path(video).parts[-2:] for video in videos] == [(_CLIP_FOLDER, "video.mp4")]


def demo(out: str | Path = "jaxtrack-demo", *, frames: int = 60, seed: int = 0, **options: Any) -> Run:
    """Render a walk, track it, and print the true error. This is `jaxtrack demo`.

    Args:
        out: the output folder. An earlier demo there is replaced, with a note; any other run is not.
        frames: the clip's length.
        seed: for both the scene and the tracker.
        **options: passed to `track`.
    """
    folder, quiet = Path(out), options.get("quiet", False)
    try:
        with locked(folder):
            if _holds_demo(folder) and not options.get("resume"):
                options["overwrite"] = True
                if not quiet:
                    print(f"Replacing the earlier demo in {folder}.")
            elif own_files(folder) and not (options.get("overwrite") or options.get("resume")):
                raise InputError(f"{folder}: holds a run that is not the demo's; choose another folder")
            if not quiet:
                print(
                    "Rendering a walk and tracking it. The first run also compiles, which takes longer.",
                    flush=True,
                )
            clip = demo_clip(folder / _CLIP_FOLDER, frames=frames, seed=seed, overwrite=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror or error})") from error
    options.setdefault("detect", False)  # the figure is made of cones
    run = track(clip.video, out=folder, start=clip.start, cameras=clip.cameras, seed=seed, **options)
    if not quiet:
        truth = clip.joints.astype(np.float32)
        errors = (run.joints - truth, run.joints_2d[:, 0] - np.asarray(project(run.cameras[0], truth)))
        metres, pixels = (np.linalg.norm(error[:, LIMB_JOINTS], axis=-1).mean() for error in errors)
        print(run.summary())
        print(f"True error of the limb joints: {1000 * metres:.0f} mm in 3D, {pixels:.1f} px in the image.")
        print(f"Wrote {run.overlay or folder}")
    return run
