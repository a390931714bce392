"""A calibration's world as the tracker needs it: in metres, with z up and the floor at zero."""

from collections.abc import Sequence

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.cameras import moved
from jaxtrack.io.mocap import TO_Z_UP, metres_per
from jaxtrack.pipeline.views._geometry import (
    Sights,
    apparent_stature,
    centres,
    middle,
    poses,
    stature,
    triangulate,
)
from jaxtrack.vision import Camera

PERSON = "person"
USUAL_STATURE = 1.7  # metres
_STATURES = (0.8, 2.3)  # metres, from a small child up
_STATURE_SLACK = (1.12, 1.3)  # factors by which limbs may misjudge a known height: with a note, and at all
_UNITS = {"millimetres": 0.001, "centimetres": 0.01}
_ANKLE_HEIGHT, _HIP_HEIGHT, _SHOULDER_HEIGHT = 0.048, 0.54, 0.84  # shares of stature
# Standard deviations: how far a standing body leans and a camera is rolled, and how a planted foot's height
# varies.
_LEAN_SD, _ROLL_SD, _FOOT_SD = np.radians(4), np.radians(3), 0.02
_PLAIN_TILT = np.radians(8)  # less than this may be the person's own lean
_OFF_THE_FLOOR = (
    0.3,
    10.0,
)  # metres by which feet may miss the floor: in two views, and by their size in one


def parse_scale(scale: float | str | None) -> float | str | None:
    """Metres in one unit, `PERSON` or None."""
    if scale is None or scale == PERSON:
        return scale
    try:
        value = metres_per(str(scale)) or float(scale)
    except ValueError:
        value = 0.0
    if not 0 < value < np.inf:
        raise InputError(
            f"--scale takes a unit such as mm, a positive length in metres, or {PERSON}, not {scale!r}"
        )
    return value


def parse_up(up: str | None) -> str | None:
    """An axis, `PERSON` or None."""
    word = up and str(up).lower().removeprefix("+")
    if up is not None and word not in (*TO_Z_UP, PERSON):
        raise InputError(f"--up takes one of {', '.join(TO_Z_UP)} or {PERSON}, not {up!r}")
    return word


def checked_scale(size: float, stated: bool, height: float | None, name: str, notes: list[str]) -> float:
    """The factor that makes metres of a world in which the person is `size` tall."""

    def fits(metres: float) -> bool:
        if height:
            return max(metres / height, height / metres) < _STATURE_SLACK[1]
        return _STATURES[0] <= metres <= _STATURES[1]

    if fits(size):
        if height and max(size / height, height / size) > _STATURE_SLACK[0]:
            notes.append(
                f"By {name} the person is {size:.2f} m tall, not {height:g} m; check its scale (--scale)."
            )
        return 1.0
    for unit, metres in _UNITS.items():
        if not stated and fits(size * metres):
            notes.append(
                f"{name} is taken to be in {unit}, which makes the person {size * metres:.2f} m tall "
                f"(--scale)."
            )
            return metres
    raise InputError(
        f"{name}: by these cameras the person is {size:.3g} m "
        f"tall{f', not {height:g} m' if height else ''}, so the translations are in another unit, of about "
        f"{(height or USUAL_STATURE) / size:.2g} times the one taken; give its length in metres with "
        f"--scale, or --scale {PERSON} with --height"
    )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def _angle(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.arccos(np.clip(a @ b, -1, 1)))


def _ankles(joints: np.ndarray) -> np.ndarray:
    return joints[:, [JOINTS.index("left_ankle"), JOINTS.index("right_ankle")]]


def _body_axis(joints: np.ndarray, size: float) -> tuple[np.ndarray | None, bool]:
    """The direction from the feet to the trunk when the body is most stretched, and whether the legs show.

    Someone who keeps their balance has their weight over their feet, on average.
    """
    hips, shoulders, ankles = (middle(joints, part) for part in ("hip", "shoulder", "ankle"))
    rise = np.where(np.isnan(shoulders), hips, 0.75 * hips + 0.25 * shoulders) - ankles
    lengths = np.linalg.norm(rise, axis=1)
    if (lengths > 0.4 * size).any():
        return _unit(rise[lengths >= max(0.4 * size, np.nanmedian(lengths) - 0.02 * size)].mean(0)), True
    trunk = (shoulders - hips)[np.isfinite(shoulders - hips).all(1)]
    return (_unit(trunk.mean(0)) if len(trunk) else None), False


def _level_axes(rotations: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Each camera's x axis, or its y axis if it lies on its side: few are rolled between the two."""
    sideways = np.abs(rotations[:, 0] @ up) > np.abs(rotations[:, 1] @ up)
    return np.where(sideways[:, None], rotations[:, 1], rotations[:, 0])


def _roll(rotations: np.ndarray, up: np.ndarray, turn: float) -> float:
    """How far the cameras' tops lean sideways from `up`, or from a multiple of `turn`, on average."""
    angles = np.arctan2(rotations[:, 0] @ up, -rotations[:, 1] @ up)
    return float(np.abs((angles + turn / 2) % turn - turn / 2).mean())


def _first_guess(joints: np.ndarray, rotations: np.ndarray, size: float) -> tuple[np.ndarray, bool]:
    """The body's axis, or the cameras' tops for someone who lies; and whether the person stands."""
    (axis, standing), tops = _body_axis(joints, size), _unit(-rotations[:, 1].mean(0))
    if axis is None:
        return tops, False
    # Someone who lies across every image, but stands in the world as given, is seen by cameras on their
    # sides.
    sideways = axis[2] > 0.9 and np.abs(rotations[:, 0, 2]).min() > 0.7
    return (axis, standing) if axis @ tops > 0.65 or sideways else (tops, False)


def _upward(joints: np.ndarray, rotations: np.ndarray, size: float) -> np.ndarray:
    """Up, by the body's axis, the cameras' horizons and the ground that the feet cover."""
    axis, standing = _first_guess(joints, rotations, size)
    up = axis
    for _ in range(8):
        # Each row is a direction that ought to be level, over its standard deviation.
        groups = [_level_axes(rotations, up) / _ROLL_SD]
        heights = np.nan_to_num(_ankles(joints) @ up, nan=np.inf)
        lower = _ankles(joints)[np.arange(len(joints)), heights.argmin(1)][np.isfinite(heights.min(1))]
        if standing and len(lower) > 1:
            groups.append((lower - np.median(lower, axis=0)) / (_FOOT_SD * size))
        rows = [group / np.sqrt(1 + (group @ up / 2) ** 2)[:, None] for group in groups]
        rows[1:] = [group * np.sqrt(min(1, 10 / len(group))) for group in rows[1:]]
        rows.append(np.cross(np.eye(3), axis) / (_LEAN_SD if standing else 4 * _LEAN_SD))
        up = np.linalg.svd(np.vstack(rows), full_matrices=False)[2][-1]
        up *= np.sign(up @ axis)
    return up


def _floor(joints: np.ndarray, up: np.ndarray, size: float) -> float:
    """The floor's height along `up`: under the lowest joints, or where a standing person's feet would be."""
    heights = joints @ up
    for part, share in (("ankle", _ANKLE_HEIGHT), ("hip", _HIP_HEIGHT), ("shoulder", _SHOULDER_HEIGHT)):
        own = np.fmin(*(heights[:, JOINTS.index(f"{side}_{part}")] for side in ("left", "right")))
        if np.isfinite(own).any():
            return float(np.nanquantile(own, 0.25) - share * size)
    return float(np.nanmin(heights))


def levelled(cameras: Sequence[Camera], joints: np.ndarray) -> tuple[list[Camera], float]:
    """The cameras with z up, the origin on the floor under the first and +y ahead; and the degrees turned."""
    rotations, size = poses(cameras)[..., :3], stature(joints)
    up = _upward(joints, rotations, size)
    ahead = next(d for d in (rotations[0, 2], -rotations[0, 1]) if abs(d @ up) < 0.95)
    right = _unit(np.cross(ahead, up))
    turn = np.array([right, np.cross(up, right), up])
    origin = np.append((turn @ centres(poses(cameras))[0])[:2], _floor(joints, up, size))
    return [moved(camera, 1, turn, origin) for camera in cameras], np.degrees(_angle(up, np.eye(3)[2]))


def is_a_cameras_frame(cameras: Sequence[Camera]) -> bool:
    """Whether the world is one camera's own, as a bundle adjustment leaves it, under any naming of axes."""
    placings = poses(cameras)
    spread = np.linalg.norm(np.ptp(centres(placings), axis=0))
    return any(
        np.abs(placing[:, :3]).max(1).min() > 0.998 and np.linalg.norm(placing[:, 3]) < 0.05 * spread
        for placing in placings
    )


def upright(
    cameras: list[Camera], sights: Sights, up: str | None, name: str, notes: list[str]
) -> list[Camera]:
    """The cameras as they are if their world is level, as it should be by now, and otherwise levelled."""
    joints, rotations, z = triangulate(sights, poses(cameras)), poses(cameras)[..., :3], np.eye(3)[2]
    size = stature(joints)
    found, (_, standing) = _upward(joints, rotations, size), _first_guess(joints, rotations, size)
    arbitrary = up == PERSON or (up != "z" and is_a_cameras_frame(cameras))
    # Someone may lean or lie, so the cameras too must look more level for the change.
    before, after = (_roll(rotations, axis, 2 * np.pi if standing else np.pi / 2) for axis in (z, found))
    tilted = up != "z" and _angle(found, z) > _PLAIN_TILT and after + _ROLL_SD < before
    if tilted and not arbitrary:
        axis = max(TO_Z_UP, key=lambda axis: TO_Z_UP[axis][2] @ found)
        if up is None and _angle(found, TO_Z_UP[axis][2]) < _PLAIN_TILT:
            notes.append(f"In {name} the person stands along {axis}, which is turned to z (--up).")
            return upright([moved(camera, 1, TO_Z_UP[axis]) for camera in cameras], sights, axis, name, notes)
    if arbitrary or tilted:
        cameras, degrees = levelled(cameras, joints)
        notes.append(
            f"The world of {name} is turned by {degrees:.0f}° to level it, and moved to put the floor at "
            f"zero. Both come from the person and the cameras, so they are only good to "
            f"{'a few' if standing else 'about ten'} degrees; --up z keeps a world as it is."
        )
        return cameras
    if standing and up != "z" and _angle(found, z) > 2 * _PLAIN_TILT:
        notes.append(
            f"By {name} the person leans {np.degrees(_angle(found, z)):.0f}°; if they do not, give --up "
            f"{PERSON}."
        )
    floor = _floor(joints, z, size)
    if up != "z" and np.isfinite(_ankles(joints)).any() and floor < -_OFF_THE_FLOOR[0]:
        notes.append(
            f"By {name} the feet are {-floor:.2f} m below zero, so the floor is moved up to zero (--up z)."
        )
        return [moved(camera, 1, np.eye(3), floor * z) for camera in cameras]
    return cameras


def check_floor(
    camera: Camera, sights: np.ndarray, height: float | None, name: str, notes: list[str]
) -> None:
    """In one view, the person's size gives their distance, and they should then be near the floor."""
    if not np.isfinite(size := apparent_stature(sights)):
        return
    height, placing = height or USUAL_STATURE, poses([camera])[0]
    local = (
        np.column_stack([sights[sights[..., 2] > 0, :2], np.ones(int((sights[..., 2] > 0).sum()))])
        * height
        / size
    )
    level = float(np.median((local - placing[:, 3]) @ placing[:, 2]))
    if -height / 2 < level < 2 * height:
        return
    cause = (
        f"someone {height:g} m tall would be {abs(level):.3g} m {'above' if level > 0 else 'below'} the floor"
    )
    if min(abs(level), abs(centres(placing[None])[0, 2])) > _OFF_THE_FLOOR[1]:
        raise InputError(
            f"{name}: {cause}, so the translations are not in metres; give their unit with --scale"
        )
    notes.append(f"By {name}, {cause}; check its unit and axes (--scale, --up).")
