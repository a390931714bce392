"""Every clip that has a 3D reference, and some simulated ones, as the fit of a whole clip takes them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments._clips import LEG_ANGLES, Clip
from experiments._corpus import load_corpus, split
from experiments._sequences import sequences
from experiments._unusual import CAMERA, FRAMES, KINDS, RATE, walks
from experiments._widths import Example
from jaxtrack import detect
from jaxtrack.body import DOF_SUBSETS, JOINTS
from jaxtrack.io import open_video, read_cameras, read_keypoints
from jaxtrack.tracker.clip._problem import problem
from jaxtrack.vision import Camera

# Each clip's views, and their weight together. Model-made references and simulated keypoints count for less.
# In the second view of `balance`, the detector takes the person's back for the front.
_CLIPS: dict[str, tuple[list[list[int]], float]] = {
    "clips/walk": ([[0]], 1.0),
    "clips/squat": ([[0]], 1.0),
    "clips/dropjump": ([[0]], 1.0),
    "clips/parkour_kong": ([[0]], 1.0),
    "clips/parkour_pullup": ([[0]], 1.0),
    "gait/jump": ([[0], [1], [0, 1]], 1.0),
    "clips/balance": ([[0], [3], [0, 2]], 0.6),
    "gait/gait_adult": ([[0]], 0.5),
    "gait/gait_parkinson": ([[0]], 0.5),
    "gait/gait_small": ([[0]], 0.5),
}
_SIMULATED, _SIMULATED_WEIGHT = 10, 1.3
_UNUSUAL_WEIGHT = 1.5
_ON_FLOOR = 0.04  # metres


def _view(clip: Clip, index: int, cache: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, and each frame's keypoints and depths: the detector's if there is a video."""
    frames, videos = clip.frames, sorted(clip.folder.glob("*.mp4"))
    if not videos:
        given = read_keypoints(clip.folder / "keypoints.csv")
        points = np.stack([given.at(frame) for frame in frames])
        return np.array(frames) / 30, points, 0 * points[..., 0]
    video, kept = open_video(videos[index]), cache / f"{clip.folder.name}-{index}.npz"
    times = video.times[frames.start : frames.stop]
    if not kept.exists():
        who = detect.find_people(video.read(frames.start, frames.stop), times, detect.BlazePose())[0]
        both = np.zeros((len(times), len(JOINTS), 4), "f")
        both[who.frames] = np.dstack([who.points, np.asarray(who.depths)])
        np.savez(kept, both=both)
    with np.load(kept) as found:
        return times, found["both"][..., :3], found["both"][..., 3]


def real(data: Path, cache: Path) -> Iterator[Example]:
    """Named as the clip, with the views after it where it has several."""
    cache.mkdir(parents=True, exist_ok=True)
    for name, (choices, weight) in _CLIPS.items():
        clip = Clip(data / name)
        cameras, angles = read_cameras(clip.folder / "cameras.toml"), clip.reference_angles
        for views in choices:
            times, points, depths = zip(*(_view(clip, view, cache) for view in views), strict=True)
            own = [cameras[view] for view in views]
            given: dict[str, Any] = {"height": clip.facts.get("height"), "depths": np.stack(depths, 1)}
            found = problem(np.stack(points, 1), times[0], own, **given)
            frames = found.rows + clip.frames.start
            poses = np.full((len(frames), len(DOF_SUBSETS["all"])), np.nan)
            poses[:, LEG_ANGLES] = np.nan if angles is None else angles[frames]
            label = clip.folder.name + f" {'+'.join(str(view + 1) for view in views)}" * (len(choices) > 1)
            yield Example(label, found, clip.reference[frames], poses, own[0], weight / len(choices))
            if views == [0] and given["depths"].any():
                phone = Camera.phone(*np.asarray(own[0].size).astype(int).tolist())
                found = problem(np.stack(points, 1), times[0], [phone], placed=False, focal_sd=0.3, **given)
                rest = clip.reference[frames], poses, own[0], 0.3 * weight, (0.3, 1, 0.8, 0, 1)
                yield Example(f"{label} uncalibrated", found, *rest)


def simulated(data: Path, cache: Path) -> Iterator[Example]:
    """From the corpus's training subjects. They alone show every angle, and every other one has no camera.

    The corpus does not say where its floor is, so a place in the world is scored only if the feet show it.
    """
    for index, own in enumerate(sequences(split(load_corpus(data, cache))[0], _SIMULATED)):
        given: dict[str, Any] = {"height": own.height, "depths": own.depths}
        camera = own.camera
        if index % 2:
            camera = Camera.phone(*np.asarray(camera.size).astype(int).tolist())
            given |= {"placed": False, "focal_sd": 0.3}
        found = problem(own.keypoints, own.times, camera, **given)
        found = found._replace(setting=found.setting._replace(blazepose=np.False_))
        lowest = np.median(own.joints[:, -4:, 2].min(1))
        emphasis = 0.3 * (index % 2 or abs(lowest) < _ON_FLOOR), 1, 0.5, 0, index % 2
        truth = own.joints[found.rows], own.poses[found.rows]
        yield Example(
            f"simulated {index}", found, *truth, own.camera, _SIMULATED_WEIGHT / _SIMULATED, emphasis
        )


def unusual(data: Path, cache: Path) -> Iterator[Example]:
    """Each kind of unusual walk by a training subject: from its best view, and some from another too.

    Only the legs' flexions and the changed angle are scored, or the usual angles would drown it.
    """
    chosen = []
    for walk in walks(split(load_corpus(data, cache))[0]):
        index, best = list(KINDS).index(walk.kind), walk.view == (KINDS[walk.kind].view or "front")
        precise = walk.detector == "precise"
        if (best and precise == index % 2) or (walk.view == "oblique" and precise and index % 3 == 0):
            chosen.append(walk)
    for walk in chosen:
        found = problem(walk.keypoints, np.arange(FRAMES) / RATE, CAMERA, height=walk.height)
        poses = np.where(np.isin(range(walk.poses.shape[1]), [*LEG_ANGLES, walk.dof]), walk.poses, np.nan)
        truth, weight = (walk.joints[found.rows], poses[found.rows]), _UNUSUAL_WEIGHT / len(chosen)
        yield Example(f"{walk.kind} {walk.view}", found, *truth, CAMERA, weight, (0.3, 0.7, 1.5, 0, 0))
