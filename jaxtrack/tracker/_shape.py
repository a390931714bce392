"""The body's widths and lengths, refined against the first frame's silhouette and edges."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Array, PyTree

from jaxtrack._numerics.compile import tuned_jit, unoptimised_jit
from jaxtrack.body import Body
from jaxtrack.cues import Contours, Cue, Foreground, Scene
from jaxtrack.tracker._crop import Crops
from jaxtrack.tracker._start import Hypothesis, within_limits
from jaxtrack.vision import Camera

_WIDTH_SD = 0.1  # relative
_BUILD_SD = 0.08  # shared by all the widths
_LENGTH_SD = {"neck": 0.12, "hand": 0.4, "foot": 0.08}  # a hand may be bent or closed, which ours cannot
_LIMB_SD = 0.015  # of the lengths that the start has measured


def _unpack(body: Body, pose: Array, root: Array, unknowns: Array) -> tuple[Body, Array]:
    """Standard normal unknowns as a body and a pose."""
    widths = np.array(["radius" in name or "depth" in name for name in body.dimension_names])
    sd = np.where(widths, _WIDTH_SD, [_LENGTH_SD.get(name, _LIMB_SD) for name in body.dimension_names])
    changes = (
        np.array(sd, np.float32) * unknowns[len(pose) : -1]
        + np.array(_BUILD_SD * widths, np.float32) * unknowns[-1]
    )
    moved = pose + (root * unknowns[None, : len(pose)]).sum(1)
    return Body(body.dimensions * jnp.exp(changes), body.skeleton), moved


def _witnesses(tracking: Sequence[Cue]) -> tuple[Cue, ...]:
    """The foreground, and the contours if they are tracked. A tracker of contours alone gets only those."""
    seeing = [cue for cue in tracking if cue.needs == "image"]
    contours = [Contours(model=cue.model) for cue in seeing if isinstance(cue, Contours)]
    return (*[Foreground(pixels=1536)] * (not contours or len(contours) < len(seeing)), *contours[:1])


@jax.jit  # so that `_energy` need not trace it again for its structure
def _evidence(body: Body, pose: Array, crops: Crops, cues: tuple[Cue, ...]) -> tuple[Camera | None, PyTree]:
    scenes = dataclasses.replace(crops.scene, seconds=None, hint=None)  # type: ignore[arg-type]

    def prepare(scene: Scene) -> PyTree:
        view = body.view(pose, scene.camera)
        return [cue.prepare(cue.init(scene, view), scene, view) for cue in cues]

    return scenes.camera, jax.vmap(prepare)(scenes)


@unoptimised_jit
def _evidence_leaves(*given: Any) -> list[Array]:
    return jax.tree.leaves(_evidence(*given))


@tuned_jit
def _energy(unknowns: Array, root: Array, leaves: list[Array], *given: Any) -> tuple:
    """The negative log posterior with the dimensions and pose at which it was taken, and its gradient."""
    cameras, prepared = jax.tree.unflatten(jax.tree.structure(_evidence.eval_shape(*given)), leaves)

    def energy(unknowns: Array) -> tuple[Array, tuple[Array, Array]]:
        body, pose = _unpack(given[0], given[1], root, unknowns)
        view = body.view(pose)

        def fit(camera: Camera, own: list) -> Array:
            seen = view.through(camera)
            return jnp.sum(
                jnp.array([cue.log_likelihood(seen, x) for cue, x in zip(given[3], own, strict=True)])
            )

        fits = jax.vmap(fit)(cameras, prepared)
        return 0.5 * jnp.sum(unknowns**2) - fits.sum(), (body.dimensions, pose)

    return jax.value_and_grad(energy, has_aux=True)(unknowns)


def refine_shape(
    body: Body, start: Hypothesis, crops: Crops, cues: Sequence[Cue], lengths: bool
) -> tuple[Body, Hypothesis]:
    """The most probable widths and pose, and perhaps `lengths`, given the start and a tracker's `cues`."""
    root = np.linalg.cholesky(start.spread.astype(float)).astype(np.float32)
    given = (body, start.pose, crops, _witnesses(cues))
    leaves = _evidence_leaves(*given)

    def energy(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = _energy(np.array(unknowns, np.float32), root, leaves, *given)
        return float(value), np.asarray(gradient, float)

    first = np.zeros(len(start.pose) + len(body.dimensions) + 1)
    free = [lengths or "radius" in name or "depth" in name or name == "hand" for name in body.dimension_names]
    bounds = [(-3 * each, 3 * each) for each in [*[True] * len(start.pose), *free, True]]
    best = scipy.optimize.minimize(energy, first, jac=True, bounds=bounds, options={"maxfun": 80})
    (_, (dimensions, pose)), _ = _energy(np.array(best.x, np.float32), root, leaves, *given)
    body = Body(dimensions, body.skeleton)
    return body, start._replace(pose=within_limits(body, np.asarray(pose)))
