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


def _angles(poses: Any) -> Any:
    """Flexion, abduction and rotation, by the two sides, as the last two axes."""
    if isinstance(poses, np.ndarray):
        return poses[..., _ANGLES.argmax(-1)]
    return (poses[..., None, None, :] * _ANGLES).sum(-1)  # the gradient of indexing would be a slow scatter


def _spread(angles: Any) -> Any:
    return (angles[..., None] * _ANGLES).sum((-3, -2))


def _swing(sign: float) -> np.ndarray:
    """The matrix that swings a quaternion by `sign` times the centre."""
    reach = np.linalg.norm(_CENTRE) / 2
    a, (b, d) = np.cos(reach), sign * np.sin(reach) / reach / 2 * _CENTRE * [1, -1]
    return np.array([[a, d, b, 0], [-d, a, 0, -b], [-b, 0, a, d], [0, b, -d, a]])


def _turned(poses: Any, sign: float) -> tuple[Any, Any, Any]:
    """The shoulders' angles, measured from a zero that has been swung by `sign` times the centre.

    Like operations are stacked, since each would otherwise be a compiled loop of its own.
    """
    xp = poses.__array_namespace__()
    flexion, abduction, rotation = _parts(_angles(poses) / 2)
    half = xp.sqrt(flexion**2 + abduction**2 + 1e-12)
    both = xp.stack([half, -rotation], axis=-2)
    (sine, s), (cosine, c) = _parts(xp.sin(both)), _parts(xp.cos(both))
    shrink = sine / half
    x, y = abduction * shrink, -flexion * shrink
    turn = xp.stack([cosine * c, x * c + y * s, y * c - x * s, cosine * s], axis=-2)
    turn = (_swing(sign).astype(turn.dtype)[..., None] * turn[..., None, :, :]).sum(-2)
    w, x, y, z = _parts(xp.where(turn[..., :1, :] < 0, -turn, turn))
    along, across = _parts(xp.sqrt(xp.stack([w * w + z * z, x * x + y * y], axis=-2) + 1e-12))
    swing, twist = _parts(xp.atan2(xp.stack([across, z], axis=-2), xp.stack([along, w], axis=-2)))
    scale = 2 * swing / (across * along)
    return -(x * z + y * w) * scale, (x * w - y * z) * scale, -2 * twist


def _parts(stacked: Any) -> Any:
    xp = stacked.__array_namespace__()
    return [part[..., 0, :] for part in xp.split(stacked, stacked.shape[-2], axis=-2)]


def _with_shoulders(poses: Any, angles: Any) -> Any:
    xp = poses.__array_namespace__()
    return poses * (1 - _ANGLES.sum((0, 1))) + _spread(xp.stack(angles, axis=-2))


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
    flexion, abduction, _ = _parts(_angles(poses))
    free = xp.clip((xp.sqrt(flexion**2 + abduction**2 + 1e-12) - _FREE_FROM) / (_FREE - _FREE_FROM), 0, 1)
    return 1 - _spread(free[..., None, :])
