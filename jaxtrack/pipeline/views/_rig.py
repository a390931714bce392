"""From a calibration, or the lack of one, to a camera for each view."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io.cameras import Calibration, is_at_origin, match_camera, moved, sized_like
from jaxtrack.io.keypoints import Keypoints
from jaxtrack.io.mocap import TO_Z_UP
from jaxtrack.io.video import Video
from jaxtrack.pipeline.views import _world as world
from jaxtrack.pipeline.views._geometry import (
    centres,
    disagreement,
    is_mirrored,
    poses,
    sample,
    stature,
    triangulate,
)
from jaxtrack.pipeline.views._names import cameras_for
from jaxtrack.pipeline.views._placing import place_cameras
from jaxtrack.vision import Camera

# Shares of the person's height by which rays miss. A detector on a good calibration gives about 0.01.
AGREEING, _HOPELESS = 0.03, 0.1
_INSTANTS, _FEW_INSTANTS = 60, 6
_MOST_PERMUTED = 5  # cameras


@dataclass
class Rig:
    """A camera for each view.

    Attributes:
        name: the calibration's, for messages.
        placed: whether the cameras' places are known, and not assumed.
        calibrated: whether their lenses are.
        stated_sizes: each camera's image size as the calibration had it, before it was matched to a video.
        scaled: whether the unit was given, by the user or the file.
    """

    cameras: list[Camera]
    name: str
    placed: bool = False
    calibrated: bool = False
    stated_sizes: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    scaled: bool = False


def size_of(camera: Camera) -> tuple[int, int]:
    """The image's width and height."""
    width, height = np.asarray(camera.size).round().astype(int).tolist()
    return width, height


def _standing_like_a_phone(camera: Camera) -> Camera:
    phone = Camera.phone(*size_of(camera))
    return dataclasses.replace(camera, rotation=phone.rotation, translation=phone.translation)


def calibrated_rig(
    calibration: Calibration,
    name: str,
    videos: Sequence[Video],
    keypoint_names: Sequence[str],
    image_size: tuple[int, int] | None,
    scale: float | str | None,
    up: str | None,
    notes: list[str],
) -> Rig:
    """The calibration's cameras for these views, in the unit and axes given, and matched to the videos."""
    sources = [paths for paths in ([video.name for video in videos], keypoint_names) if paths]
    kind = "video" if videos else "keypoint file"
    chosen = cameras_for([camera.name for camera in calibration.cameras], sources, name, kind, notes)
    cameras = [calibration.cameras[index] for index in chosen]
    notes += calibration.notes
    alone = len(cameras) == 1 and (up == world.PERSON or any(map(is_at_origin, calibration.cameras)))
    placed = calibration.placed and not alone and not all(map(is_at_origin, cameras))
    unit = scale if isinstance(scale, float) else calibration.unit
    if not placed:
        cameras = [_standing_like_a_phone(camera) for camera in cameras]
        if len(cameras) == 1:
            notes.append(
                f"{name} does not place its camera over a floor, so it is assumed level and 1.3 m high."
            )
    elif unit or up in TO_Z_UP:
        cameras = [moved(camera, unit or 1, TO_Z_UP.get(up or "z", np.eye(3))) for camera in cameras]
    for index, camera in enumerate(cameras):
        if camera.name in calibration.unsized and (videos or image_size):
            size, source = (
                (videos[index].size, videos[index].name) if videos else (image_size, "--image-size")
            )
            cameras[index] = sized_like(camera, size or size_of(camera), source, name)
    stated_sizes = [size_of(camera) for camera in cameras]
    if videos:
        cameras = [
            match_camera(c, video, name, placed, notes) for c, video in zip(cameras, videos, strict=True)
        ]
    if any(camera.fisheye is not None for camera in cameras):  # so that they can be stacked
        cameras = [dataclasses.replace(c, fisheye=np.float32(bool(c.fisheye))) for c in cameras]  # type: ignore[arg-type]
    return Rig(cameras, name, placed, True, stated_sizes, unit is not None)


def phone_rig(
    sizes: Sequence[tuple[int, int]],
    aspects: Sequence[float],
    sources: Sequence[str],
    fields: Sequence[float | None] = (),
) -> Rig:
    """A typical phone for each view, with pixels `aspects` times as wide as high, and any stated lens."""
    names = [Path(source).stem for source in sources]
    cameras = []
    for index, ((width, height), aspect) in enumerate(zip(sizes, aspects, strict=True)):
        camera = Camera.phone(width, height)
        shown = Camera.phone(round(width * aspect), height, fields[index] if fields else None)
        name = names[index] if len(set(names)) == len(names) > 1 else f"cam_{index + 1:02}"
        cameras.append(dataclasses.replace(camera, focal=np.asarray(shown.focal) / [aspect, 1], name=name))
    return Rig(cameras, "the cameras", stated_sizes=list(sizes))


def has_baseline(rig: Rig) -> bool:
    """Whether the views can be triangulated."""
    return rig.placed and bool(np.ptp(centres(poses(rig.cameras)), axis=0).any())


def miss(keypoints: Sequence[Keypoints], cameras: Sequence[Camera], instants: int = _INSTANTS) -> float:
    """By what share of the person's height the views' rays miss each other."""
    return disagreement(sample(keypoints, cameras, instants), poses(cameras))


def _orders(count: int) -> list[list[int]]:
    """The other orders of so many cameras; of many, only swaps among the first."""
    if count <= _MOST_PERMUTED:
        return [list(order) for order in itertools.permutations(range(count))][1:]
    swaps = itertools.combinations(range(min(count, 2 * _MOST_PERMUTED)), 2)
    return [[{a: b, b: a}.get(index, index) for index in range(count)] for a, b in swaps]


def _mirrors(keypoints: Sequence[Keypoints], cameras: Sequence[Camera]) -> bool:
    return is_mirrored(triangulate(sample(keypoints, cameras, _INSTANTS), poses(cameras)))


def check_agreement(
    rig: Rig, keypoints: Sequence[Keypoints], sources: Sequence[str], notes: list[str]
) -> bool:
    """Whether the views see one person through these cameras. A wrong order of the cameras is refused."""
    given = miss(keypoints, rig.cameras)
    # Two cameras at one height still agree when they are swapped, but on a mirror image of the person.
    mirrored = len(keypoints) == 2 and _mirrors(keypoints, rig.cameras)
    if not (given > AGREEING or mirrored):
        return bool(np.isfinite(given))
    rigs = [[rig.cameras[index] for index in order] for order in _orders(len(rig.cameras))]
    misses = np.nan_to_num([miss(keypoints, cameras, _FEW_INSTANTS) for cameras in rigs], nan=1)
    best = rigs[misses.argmin()]
    if misses.min() < min(AGREEING, 1.2 * given if mirrored else given / 2) and not _mirrors(keypoints, best):
        pairs = ", ".join(f"{source} with {c.name!r}" for source, c in zip(sources, best, strict=True))
        raise InputError(
            f"{rig.name}: the cameras are in another order than the views, which agree only as {pairs}; "
            f"give the files in the cameras' order, or name each after its camera"
        )
    if given > AGREEING:
        notes.append(
            f"Through {rig.name}, the views' keypoints miss each other by {given:.0%} of the person's "
            f"height, so the result cannot be trusted. The calibration may be wrong or for another image "
            f"size, or the views may show different people or moments (--person, --offsets, --keypoint-size)."
        )
    else:
        notes.append(
            f"Through {rig.name} the person is a mirror image; are left and right swapped (--names)?"
        )
    return not given > _HOPELESS


def _resized(cameras: Sequence[Camera], factor: float) -> list[Camera]:
    return list(cameras) if factor == 1 else [moved(camera, factor, np.eye(3)) for camera in cameras]


def fit_world(
    rig: Rig,
    keypoints: Sequence[Keypoints],
    height: float | None,
    scale: float | str | None,
    up: str | None,
    notes: list[str],
) -> bool:
    """Check a rig's scale and level against the person, and mend them. False if too little is seen."""
    sights = sample(keypoints, rig.cameras, _INSTANTS)
    if not (size := stature(triangulate(sights, poses(rig.cameras)))) > 0:
        return False
    if scale == world.PERSON:
        factor = (height or world.USUAL_STATURE) / size
        notes.append(
            f"{rig.name} is scaled by {factor:.4g}, to make the person {factor * size:.2f} m tall (--height)."
        )
    else:
        factor = world.checked_scale(size, rig.scaled, height, rig.name, notes)
    rig.cameras = world.upright(_resized(rig.cameras, factor), sights, up, rig.name, notes)
    return True


def place(
    rig: Rig, keypoints: Sequence[Keypoints], sources: Sequence[str], height: float | None, notes: list[str]
) -> None:
    """Place the cameras of a rig that has no calibration, or only its lenses."""
    cameras, keypoints = place_cameras(keypoints, rig.cameras, rig.calibrated)
    if isinstance(cameras, int):
        raise InputError(
            f"{sources[cameras]}: shares too few joints with the other views to place its camera; give "
            f"--cameras"
        )
    sights = sample(keypoints, cameras, _INSTANTS)
    if not (error := disagreement(sights, poses(cameras))) < AGREEING:
        raise InputError(
            f"{', '.join(sources)}: no placing of the cameras makes these views agree; they must show one "
            f"person at the same moments from cameras that stand still and do not face each other "
            f"(--person, --offsets), or come with --cameras"
        )
    height, stated = height or world.USUAL_STATURE, bool(height)
    cameras = _resized(cameras, height / stature(triangulate(sights, poses(cameras))))
    rig.cameras, rig.placed = world.levelled(cameras, triangulate(sights, poses(cameras)))[0], True
    notes.append(
        f"The cameras were placed from the person, {'who is' if stated else 'assumed to be'} {height:g} m "
        f"tall (--height); their rays miss by {1000 * error * height:.0f} mm. Lengths are only as right as "
        f"that height, and the level is good to a few degrees."
    )
