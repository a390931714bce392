"""Coordinates for the shoulders in which an arm straight overhead is an ordinary point.

A swing is singular opposite its zero. The reported angles have their zero at the side, as clinicians expect,
and so are singular overhead. The centred ones have it forward and outward, and are singular behind the back,
where no arm can point. Every function here takes NumPy or JAX arrays, and returns the same kind.
"""

from typing import Any

import numpy as np

from jaxtrack.body._human import HUMAN

_CENTRE = np.radians([60, 60])  # flexion and abduction: about the middle of where an arm can point
_FREE_FROM, _FREE = np.radians([125, 150]).tolist()  # elevations between which the limits fade
_ANGLES = np.array(
    [
        np.eye(len(HUMAN.dofs), dtype=np.float32)[
            [HUMAN.dofs.index(f"{s}_shoulder_{a}") for s in ("left", "right")]
        ]
        for a in ("flexion", "abduction", "rotation")
    ]
)


def _angles(poses: Any) -> list[Any]:
    """Flexion, abduction and rotation, each with a last axis for the two sides."""
    return [poses[..., picked.argmax(1)] for picked in _ANGLES]


def _spread(angles: list[Any]) -> Any:
    return sum((angle[..., None] * picked).sum(-2) for angle, picked in zip(angles, _ANGLES, strict=True))


def _turned(poses: Any, sign: float) -> list[Any]:
    """The shoulders' angles, measured from a zero that has been swung by `sign` times the centre."""
    xp = poses.__array_namespace__()
    flexion, abduction, rotation = (angle / 2 for angle in _angles(poses))
    half = xp.sqrt(flexion**2 + abduction**2 + 1e-12)
    x, y, cosine = abduction * xp.sin(half) / half, -flexion * xp.sin(half) / half, xp.cos(half)
    c, s = xp.cos(rotation), -xp.sin(rotation)
    w, x, y, z = cosine * c, x * c + y * s, y * c - x * s, cosine * s
    reach = float(np.linalg.norm(_CENTRE)) / 2
    a, (b, d) = float(np.cos(reach)), (sign * np.sin(reach) / reach / 2 * _CENTRE * [1, -1]).tolist()
    w, x, y, z = a * w + d * x + b * y, a * x - d * w - b * z, a * y - b * w + d * z, a * z - d * y + b * x
    w, x, y, z = (xp.where(w < 0, -part, part) for part in (w, x, y, z))
    along, across = xp.sqrt(w * w + z * z + 1e-12), xp.sqrt(x * x + y * y + 1e-12)
    scale = 2 * xp.atan2(across, along) / across / along
    return [-(x * z + y * w) * scale, (x * w - y * z) * scale, -2 * xp.atan2(z, w)]


def _with_shoulders(poses: Any, angles: list[Any]) -> Any:
    return poses * (1 - _ANGLES.sum((0, 1))) + _spread(angles)


def centred(poses: Any) -> Any:
    """Human poses with each shoulder's angles measured from forward and outward, and the rest unchanged."""
    return _with_shoulders(poses, _turned(poses, -1))


def uncentred(poses: Any) -> Any:
    """The inverse of `centred`. An arm that has passed overhead gets an elevation above 180°."""
    xp = poses.__array_namespace__()
    flexion, abduction, rotation = _turned(poses, 1)
    elevation = xp.sqrt(flexion**2 + abduction**2 + 1e-12)
    passed = (elevation > _FREE_FROM) & (flexion + abduction < 0)
    factor = xp.where(passed, 1 - 2 * np.pi / xp.maximum(elevation, _FREE_FROM), 1)
    return _with_shoulders(poses, [flexion * factor, abduction * factor, rotation])


def limits_hold(poses: Any) -> Any:
    """For each entry, 1 where its limits apply, falling to 0 for a shoulder whose arm nears overhead."""
    xp = poses.__array_namespace__()
    flexion, abduction, _ = _angles(poses)
    free = xp.clip((xp.sqrt(flexion**2 + abduction**2 + 1e-12) - _FREE_FROM) / (_FREE - _FREE_FROM), 0, 1)
    return 1 - _spread([free] * 3)
