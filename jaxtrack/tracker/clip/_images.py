"""A window's paths by HMC, under cues that read the images or are otherwise no sum of squares."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrack._errors import InputError
from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import Body, View
from jaxtrack.cues import Cue
from jaxtrack.inference.smoothing.squares import hmc_draws
from jaxtrack.motion import SecondOrder
from jaxtrack.tracker._crop import Crops, crop
from jaxtrack.tracker._pose_model import Evidence, Subject, prepare_afresh, stack_cameras
from jaxtrack.tracker._window import Window, landmarks
from jaxtrack.tracker.clip._draws import DRAWS
from jaxtrack.tracker.clip._person import Setting
from jaxtrack.tracker.clip._widths import Widths
from jaxtrack.tracker.clip._window import Solved
from jaxtrack.vision import Camera, moved_camera

CHAINS, _WARMUP = 4, 14
_GIRTH_SD, _GIRTHS = 0.2, np.exp(np.linspace(-0.3, 0.5, 17, dtype="f"))  # factors on the average widths
_LENGTHS = 64  # frames; a window is cut to a multiple, so that a few programs serve all


class Sampling(NamedTuple):
    """Cues that remember nothing, and the arguments of `fit_clip` that they read, by camera."""

    cues: tuple[Cue, ...]
    images: Any
    keypoints: np.ndarray
    rotation: np.ndarray
    zoom: np.ndarray


def _view(setting: Setting, state: Array, shared: Array, zero: Array, girth: Any = 1.0) -> View:
    figure = setting.figure(state, shared)
    widths = np.array(
        [name.endswith(("radius", "depth")) and "head" not in name for name in figure.body.dimension_names]
    )
    return Body(figure.body.dimensions * jnp.where(widths, girth, 1)).view(figure.pose.at[2].add(-zero))


@tuned_jit
def _landmarks(setting: Setting, state: Array, shared: Array, zero: Array, cameras: Camera) -> Array:
    return jax.vmap(landmarks, (None, 0))(_view(setting, state, shared, zero), cameras)


@tuned_jit
def _sample(
    subject: Subject, widths: Widths, solved: Solved, crops: Crops, zero: Array, seeds: Array
) -> tuple:
    model, at = solved.model(widths), solved.at

    def prepared(row: tuple[Array, Crops]) -> Evidence:
        scene = row[1].scene
        cameras, scenes = subject.scenes(scene, scene, None)
        view = _view(solved.setting, row[0], at.shared, zero)
        return Evidence(cameras, subject.each_cue(prepare_afresh, view, cameras, scenes))

    def log_likelihood(state: Array, own: Evidence, girth: Array) -> Array:
        view = _view(solved.setting, state, at.shared, zero, girth)
        terms = subject.each_cue(lambda cue, *given: cue.log_likelihood(*given), view, *own)
        return sum((jnp.sum(term) for term in terms), start=jnp.zeros(()))

    evidence, each = jax.lax.map(prepared, (at.states, crops)), jax.vmap(log_likelihood, (0, 0, None))
    # Keypoints say nothing of the limbs' widths. An outline that is too thin would pull the body nearer.
    totals = jax.lax.map(lambda girth: each(at.states, evidence, girth) @ model.in_use, _GIRTHS)
    girth = jax.nn.softmax(totals - (np.log(_GIRTHS) / _GIRTH_SD) ** 2 / 2) @ _GIRTHS
    key = jax.random.fold_in(jax.random.key(seeds[0]), seeds[1])
    sizes = {"chains": CHAINS, "warmup": _WARMUP, "draws": DRAWS // CHAINS}
    return tuple(hmc_draws(model, at, solved.factor, lambda path: each(path, evidence, girth), key, **sizes))


def _crops(
    sampling: Sampling, row: int, cameras: Camera, look: Callable[[Camera], Array], seconds: float
) -> Crops:
    now = moved_camera(cameras, sampling.rotation[row], sampling.zoom[row])
    pairs = zip(np.asarray(look(now), float), cameras.size, strict=True)
    windows = [Window.around(own[:, :2], np.median(own[:, 2]), size) for own, size in pairs]
    images = None
    if sampling.images is not None:
        given = sampling.images[row]
        given = [np.asarray(image) for image in (given if isinstance(given, list | tuple) else [given])]
        wanted = [(*size[::-1].astype(int).tolist(), 3) for size in cameras.size]
        if [image.shape for image in given] != wanted or any(image.dtype != np.uint8 for image in given):
            raise InputError(f"the images of frame {row} must be uint8, with shapes {wanted}")
        images = np.stack(list(map(crop, given, windows)))
    placed = Window(*(np.array(own, "f") for own in zip(*windows, strict=True)))
    return Crops(now, placed, images, None, sampling.keypoints[row], np.float32(seconds))  # type: ignore[arg-type]


def sampled(
    sampling: Sampling,
    solved: Solved,
    widths: Widths,
    rows: np.ndarray,
    cameras: list[Camera],
    zero: Any,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The draws' states, and each frame's `ClipFit.sampling`. The cameras' world has z = 0 at `zero`."""
    stacked, states, setting = stack_cameras(cameras), np.asarray(solved.at.states), solved.setting
    seconds = np.nan_to_num(np.asarray(solved.seen.gaps), posinf=1 / 30)
    each = [
        _crops(sampling, row, stacked, partial(_landmarks, setting, state, solved.at.shared, zero), gap)
        for row, state, gap in zip(rows.tolist(), states, seconds, strict=False)
    ]
    length = min(-(-len(rows) // _LENGTHS) * _LENGTHS, len(states))
    crops = jax.tree.map(lambda *leaves: np.stack(leaves), *each, *each[-1:] * (length - len(each)))
    pose = states[0, : len(setting.body.dofs)]
    subject = Subject.checked(setting.body, stacked, pose, None, sampling.cues, SecondOrder(), None)
    seeds = np.array([seed, rows[0]], np.uint32)
    found, *figures = jax.device_get(_sample(subject, widths, solved.cut(length), crops, zero, seeds))
    found = found[:, :, : len(rows)]
    # The typical entry of the state, by the correlation of a chain's successive draws.
    apart = found - found.mean((0, 1))
    memory = np.median(np.mean(apart[:, 1:] * apart[:, :-1], (0, 1)) / (apart.var((0, 1)) + 1e-12), axis=1)
    effective = DRAWS * (1 - memory.clip(0, 1)) / (1 + memory.clip(0, 1))
    return np.concatenate(found), np.column_stack(np.broadcast_arrays(effective, *figures))
