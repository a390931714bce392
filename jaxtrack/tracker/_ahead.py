"""The step's program, built from blank inputs while the real ones are read and the start is fitted."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtrack._numerics.compile import in_background
from jaxtrack.body import JOINTS, Body
from jaxtrack.cues import Hint
from jaxtrack.tracker._catalogue import MOTIONS
from jaxtrack.tracker._crop import Crops
from jaxtrack.tracker._pose_filter import as_method, pose_filter
from jaxtrack.tracker._pose_model import checked_cues, stack_cameras, usable_cues
from jaxtrack.tracker._settings import Settings
from jaxtrack.tracker._smoother import PATHS
from jaxtrack.tracker._streaming import Streamed, any_step, later_step
from jaxtrack.tracker._summary import summarise
from jaxtrack.tracker._window import SIZE, Window
from jaxtrack.vision import Camera


def _blank(*shape: int, dtype: type = np.float32) -> Any:
    return np.zeros(shape, dtype)


def _build(settings: Settings, cameras: Sequence[Camera], images: bool, keypoints: bool, fit: bool) -> None:
    body, stacked, count = Body.human(), stack_cameras(cameras), len(cameras)
    pose, motion = _blank(len(body.dofs)), MOTIONS[settings.motion]()
    follow = pose_filter(
        body,
        stacked,
        pose,
        cues=usable_cues(checked_cues(settings.cues), images, keypoints),
        motion=motion,
        method=as_method(settings.filter, motion, settings.effort),
        tracked=settings.tracked_dofs,
        crop=False,
    )
    crops = Crops(
        stacked,
        Window(_blank(count, 2), _blank(count)),
        _blank(count, SIZE, SIZE, 3, dtype=np.uint8) if images else None,
        _blank(count, SIZE, SIZE, 4, dtype=np.uint8) if images else None,
        _blank(count, len(JOINTS), 3) if keypoints else None,
        _blank(),
        Hint(pose, _blank(len(JOINTS), 3), _blank(3), _blank()) if fit else None,
    )
    streamed = jax.device_put(Streamed(follow))
    begin = Streamed.begin.program(streamed, crops)
    traced = begin.traced()
    leaves, mean, programs = traced.out_tree.unflatten(np.zeros(x.shape, x.dtype) for x in traced.out_avals)
    in_background(begin.compiled)
    given = streamed, leaves, crops, np.zeros(2, np.uint32), np.int32(0)
    step = any_step.program(*given, True) if len(programs) == 1 else later_step.program(*given)
    step.traced()
    spreads = _blank(len(mean), len(mean)), _blank(PATHS, len(mean)), _blank(PATHS, len(pose))
    summary = summarise.program(streamed, mean, *spreads, _blank(len(JOINTS)), pose, _blank())
    in_background(summary.compiled)
    step.compiled()


def compile_ahead(
    settings: Settings, cameras: Sequence[Camera], *, images: bool, keypoints: bool, fit: bool
) -> None:
    """Begin to compile, or to load, what a `Tracker` with such inputs will step. Only the command does so."""
    in_background(lambda: _build(settings, cameras, images, keypoints, fit))
