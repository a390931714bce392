"""A run's estimate and drawn paths, as joints to measure."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import JOINTS, Body, Skeleton
from jaxtrack.measure import Movement

if TYPE_CHECKING:
    from jaxtrack.io.runs._run import Run

FEWEST_DRAWS = 32  # earlier releases stored 8 samples, which were too narrow and were not whole paths
_BRIEF = 0.6  # seconds: about a step, for which one leg may hide the other
_AT_ONCE = 256  # frames in one compiled call, so that every length of clip shares it


@tuned_jit
def _joints(body: Body, poses: jax.Array) -> jax.Array:
    return jax.vmap(body.joints)(poses)


def _path(skeleton: Skeleton, dimensions: np.ndarray, poses: np.ndarray) -> np.ndarray:
    rows = np.minimum(np.arange(-(-len(poses) // _AT_ONCE) * _AT_ONCE), len(poses) - 1).reshape(-1, _AT_ONCE)
    body = Body(jax.device_put(dimensions), skeleton)
    return np.concatenate(jax.device_get([_joints(body, poses[block]) for block in rows]))[: len(poses)]


def _briefly_hidden(run: "Run") -> np.ndarray:
    """Joints that pass out of sight while the other side's is seen. Their draws widen meanwhile."""
    longer = np.ones((min(int(_BRIEF * run.frame_rate), len(run)) + 1, 1), bool)
    twins = [
        JOINTS.index(name.replace("left", "right") if "left" in name else name.replace("right", "left"))
        for name in JOINTS
    ]
    brief = ~scipy.ndimage.binary_opening(run.unseen, longer) & ~run.unseen[:, twins]
    return brief & (run.samples.shape[1] >= FEWEST_DRAWS)


def movement(run: "Run", draws: bool = True) -> Movement:
    """See `Run.movement`. Without `draws` it costs nothing, and tells whether there is an activity."""
    unknown = run.lost[:, None] | run.lost_joints | (run.unseen & ~_briefly_hidden(run))
    paths = None
    if draws and len(run) and run.samples.shape[1] >= FEWEST_DRAWS:
        paths = np.empty((run.samples.shape[1], *run.joints.shape), np.float32)
        for index, dimensions in enumerate(run.sample_dimensions):
            paths[index] = _path(run.body.skeleton, dimensions, run.samples[:, index])
    camera = np.asarray(run.cameras[0].position) if len(run.cameras) == 1 else None
    if camera is not None and run.camera_travel.any():
        camera = camera + run.camera_travel
    return Movement(run.times, np.where(unknown[..., None], np.nan, run.joints), paths, camera)
