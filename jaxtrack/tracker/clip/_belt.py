"""Feet that rest and yet move steadily, as a camera sees them that is taken to stay in its place."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.tracker.clip._draws import Paths
from jaxtrack.tracker.clip._evidence import Evidence
from jaxtrack.tracker.clip._person import Setting
from jaxtrack.tracker.clip._problem import excerpts, problem
from jaxtrack.tracker.clip._terms import SOLES
from jaxtrack.tracker.clip._travel import DEPTH_SD, STRIDE_SD, is_steady, resting
from jaxtrack.tracker.clip._window import padded

# Where there is other evidence of travel: the m/s that suffice, at this quantile of the frames. Feet that are
# followed from behind slide little in the image, and a camera may also stand and wait.
_CREEPING, _AT_TIMES = 0.12, 0.75
_JUDGED = 1280  # frames, at most


def passing_ground(parallax: bool, *, seed: int = 0, **arguments: Any) -> float:
    """From those of `fit_clip`: the radians per second at which resting feet slide, or 0 if they stay put."""
    clip = problem(**arguments)
    seen = clip.evidence(excerpts(len(clip.rows), _JUDGED))[0]
    speeds = np.linalg.norm(seen.sliding, axis=1)
    slides = is_steady(seen.sliding) or (parallax and np.quantile(speeds, _AT_TIMES) > _CREEPING)
    return float(np.mean(speeds / seen.distance[:, 0]) * slides)


@tuned_jit
def _soles(setting: Setting, states: Array, shared: Array) -> Array:
    return jax.vmap(lambda state: setting.figure(state, shared).joints[SOLES, :2])(states)


def belt_speed(setting: Setting, seen: Evidence, paths: Paths, length: int) -> tuple[float, float] | None:
    """In m/s, with its sd; None if the feet stay put. The paths are padded to `length`."""
    count = paths.states.shape[1]
    seen = Evidence(*(np.asarray(rows)[:count] for rows in seen))
    contact, gaps = seen.contact, seen.gaps
    if not is_steady(seen.sliding):
        return None
    soles = np.array(
        [_soles(setting, padded(own, length), shared) for own, shared in zip(*paths, strict=True)]
    )
    weights = np.tile(resting(contact), 2) * contact**2
    weights = np.minimum(weights[1:], weights[:-1]) * np.isfinite(gaps[1:, None])
    velocities = np.diff(soles[:, :count], axis=1) / gaps[1:, None, None]
    ways = np.einsum("ptfx,tf->px", velocities, weights)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    along = np.einsum("ptfx,px->ptf", velocities, ways).reshape(len(ways), -1)
    speed, *drawn = np.quantile(along, 0.5, 1, weights=weights.ravel(), method="inverted_cdf")
    sight = paths.states[0, :, :2].mean(0)
    lasting = speed * np.hypot(STRIDE_SD, DEPTH_SD * (ways[0] @ sight) ** 2 / (sight @ sight))
    return float(speed), float(np.sqrt(np.mean((np.array(drawn) - speed) ** 2) + lasting**2))
