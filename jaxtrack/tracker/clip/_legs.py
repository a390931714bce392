"""Which leg is which, decided over the whole clip.

Side on, a detector may call the leading leg "left" at every step. The legs then seem to bounce off each other
at full speed, where real ones pass. So each labelling gets a Kalman filter of the line from the right leg to
the left, and a beam of the likeliest labellings is carried through the clip.
"""

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Int

from jaxtrack.body import JOINTS, TWINS
from jaxtrack.tracker.clip._evidence import LONGEST_LINK, Footage

_LEFT = np.array([JOINTS.index(f"left_{joint}") for joint in ("hip", "knee", "ankle")])
# The labellings: as given, with the feet exchanged, and with the knees too.
_SIGNS = np.array([[1, 1], [1, -1], [-1, -1]])
_BELOW = ((), ("ankle", "heel", "big_toe"), ("knee", "ankle", "heel", "big_toe"))
_ORDERS = np.where([[name.endswith(ends) for name in JOINTS] for ends in _BELOW], TWINS, range(len(JOINTS)))
# These were set on real clips and on the corpus, with exchanges put in and without.
_MISS, _PUSH = 0.035, np.array([1.5, 3.0])  # metres; m/s gained in a second by the knees and the ankles
# Log odds against a change of labelling, and against a second of exchange: from the side, and from the front.
_CHANGE, _DISSENT = 3.0, (2.0, 30.0)
_BARRED = 1e6  # against an exchange where the sides are known
# Metres: the rms of all keypoints from their middle; and between the hips, seen from the front.
_RADIUS, _HIPS_APART = 0.55, 0.2
_BEAM, _MEMORY, _TAILS = 12, 8, 4.0  # labellings, which differ within so many frames; of Student's t


def _observed(footage: Footage) -> tuple[np.ndarray, ...]:
    """Each frame's gap; its lines in rough metres, and their precisions; and how far it is from side on."""
    weights = footage.confidence[..., None] + 1e-9
    middle = np.sum(weights * footage.rays, 1, keepdims=True) / weights.sum(1, keepdims=True)
    radius = np.sqrt(np.sum(weights * (footage.rays - middle) ** 2, (1, 2)) / weights.sum((1, 2)))
    scale = _RADIUS / (scipy.ndimage.median_filter(radius, 15, mode="nearest") + 1e-6)
    sure = np.minimum(footage.confidence[:, _LEFT], footage.confidence[:, _LEFT + 1])
    lines = (footage.rays[:, _LEFT] - footage.rays[:, _LEFT + 1]) * scale[:, None, None]
    facing = np.minimum(np.sum(lines[:, 0] ** 2, -1) * (sure[:, 0] > 0) / _HIPS_APART**2, 1)
    return np.diff(footage.times, prepend=-np.inf), lines[:, 1:], sure[:, 1:] / _MISS**2, facing


def _labels(footage: Footage) -> Int[np.ndarray, " frames"]:
    means, costs, recent = np.zeros((1, 2, 2, 2)), np.zeros(1), np.zeros(1, int)
    spread, trail, kinds = np.zeros((2, 2, 2)), [], np.arange(len(_SIGNS))
    barred = np.where(footage.sided @ (_ORDERS[0] != _ORDERS).T, _BARRED, 0)
    for gap, lines, precision, facing, bar in zip(*_observed(footage), barred, strict=True):
        if gap > LONGEST_LINK:
            means, spread, gap, recent = 0 * means, np.tile(np.diag([1.0, 9.0]), (2, 1, 1)), 0.0, 0 * recent
        step, noise = np.array([[1, gap], [0, 1]]), np.array([[gap**2 / 3, gap / 2], [gap / 2, 1]]) * gap
        means, spread = step @ means, step @ spread @ step.T + _PUSH[:, None, None] ** 2 * noise
        weight = precision / (1 + precision * spread[:, 0, 0])
        misses = _SIGNS[:, :, None] * lines - means[:, None, :, 0]
        squares = weight * np.sum(misses**2, -1) / _TAILS
        dissent = _CHANGE * (recent[:, None] % len(kinds) != kinds)
        dissent += bar + (kinds > 0) * gap * np.interp(facing, [0.25, 1], _DISSENT)
        totals = (costs[:, None] + (_TAILS + 2) / 2 * np.log1p(squares).sum(-1) + dissent).ravel()
        keys = (len(kinds) * recent[:, None] + kinds).ravel() % len(kinds) ** _MEMORY
        order = np.argsort(totals)
        kept = order[np.sort(np.unique(keys[order], return_index=True)[1])[:_BEAM]]
        (parents, labels), gain = np.divmod(kept, len(kinds)), spread[:, :, :1] * weight[:, None, None]
        means = means[parents] + gain * misses[parents, labels][:, :, None]
        spread, costs, recent = spread - gain * spread[:, :1], totals[kept], keys[kept]
        trail.append((parents, labels))
    found, row = [], 0
    for parents, labels in reversed(trail):
        found.append(labels[row])
        row = parents[row]
    return np.array(found[::-1])


def with_legs_sorted(footage: Footage) -> Footage:
    """The same, with the legs or the feet exchanged wherever their motion says that the detector did so."""
    rows = np.arange(len(footage.times))[:, None], _ORDERS[_labels(footage)]
    return footage._replace(
        rays=footage.rays[rows], confidence=footage.confidence[rows], depths=footage.depths[rows]
    )
