"""A detector's keypoints, or markers (Choo and Fleet 2001), in the image."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrack._errors import InputError
from jaxtrack.body import Skeleton, View
from jaxtrack.cues._base import Cue, Scene

# Detectors place the joints that lie deep in the body, and those that our rigid feet miss, less exactly.
_LOOSER = {"hip": 1.6, "shoulder": 1.4, "heel": 1.3, "toe": 1.5, "eye": 1.6, "ear": 1.6, "nose": 1.3}
_FACE, _TRUNK, _ARMS = ("nose", "eye", "ear"), ("shoulder", "hip"), ("elbow", "wrist")
_AGREEING = 5.0  # standard deviations within which a keypoint supports the pose


class _Layout(NamedTuple):
    spread: Float[np.ndarray, "joints"]  # each point's noise, as a factor on the cue's
    twins: Int[np.ndarray, "joints"]  # the same point on the other side, or else the point itself
    groups: Float[np.ndarray, "groups joints"]  # the points whose sides are exchanged together


@cache
def _layout(skeleton: Skeleton) -> _Layout:
    names = [point.name for point in skeleton.points]
    other = {"left": "right", "right": "left"}
    twins = [f"{other.get(side)}_{rest}" for side, _, rest in (name.partition("_") for name in names)]
    kinds = [
        next((i for i, words in enumerate((_FACE, _TRUNK, _ARMS)) if name.endswith(words)), 3)
        for name in names
    ]
    return _Layout(
        np.array([next((s for end, s in _LOOSER.items() if n.endswith(end)), 1) for n in names], np.float32),
        np.array([names.index(twin) if twin in names else i for i, twin in enumerate(twins)]),
        np.equal.outer(np.unique(kinds), kinds).astype(np.float32),
    )


class _Prepared(NamedTuple):
    pixels: Float[Array, "2 joints 2"]  # as labelled, and with left and right exchanged
    trust: Float[Array, "2 joints"]
    precision: Float[Array, "joints"]


class Keypoints(Cue):
    """Student's t noise on each keypoint, weighted by its confidence. A confidence of 0, or NaN, is a gap.

    The face, the trunk, the arms and the legs may each have left and right exchanged.

    Attributes:
        weight: a factor on the log likelihood; a detector's errors persist from frame to frame.
        sd: the noise, in metres at the person's distance.
        tails: the degrees of freedom of the noise: the fewer, the less an outlier pulls.
        swaps: the probability of each exchange.
    """

    needs = "keypoints"
    weight: Float[Array, ""] | float = 1.0
    sd: Float[Array, ""] | float = 0.018
    tails: Float[Array, ""] | float = 4.0
    swaps: Float[Array, ""] | float = 0.01

    def prepare(self, memory: None, scene: Scene, view: View) -> _Prepared:
        if scene.keypoints is None or scene.keypoints.shape != view.joints.shape or view.camera is None:
            raise InputError(f"this cue needs a camera, and keypoints of shape {view.joints.shape}")
        layout = _layout(view.body.skeleton)
        found = jnp.where(jnp.isfinite(scene.keypoints).all(1, keepdims=True), scene.keypoints, 0)
        both = jnp.stack([found, found[layout.twins]])
        depth = jnp.maximum(view.camera.to_camera(view.joints)[:, 2].mean(), 0.3)
        sd = self.sd * layout.spread * view.camera.focal.mean() / depth
        return _Prepared(both[..., :2], jnp.clip(both[..., 2], 0, 1) ** 2, sd**-2)

    def _errors(self, view: View, prepared: _Prepared) -> Float[Array, "2 joints"]:
        assert view.camera is not None
        apart = view.camera.project(view.joints)[None] - prepared.pixels
        return (apart[..., 0] ** 2 + apart[..., 1] ** 2) * prepared.precision[None]

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        each = -(self.tails / 2 + 1) * prepared.trust * jnp.log1p(self._errors(view, prepared) / self.tails)
        groups = _layout(view.body.skeleton).groups
        straight, swapped = jnp.matmul(self.weight * each, groups.T, precision="highest")
        return jnp.sum(jnp.logaddexp(straight + jnp.log1p(-self.swaps), swapped + jnp.log(self.swaps)))

    def log_constant(self, prepared: _Prepared) -> Float[Array, ""]:
        return self.weight * jnp.sum(prepared.trust[0] * jnp.log(prepared.precision / (2 * np.pi)))

    def support(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        agreeing = prepared.trust * (self._errors(view, prepared) < _AGREEING**2)
        near = jnp.matmul(agreeing, _layout(view.body.skeleton).groups.T, precision="highest")
        total = prepared.trust[0].sum()
        return jnp.where(total > len(view.joints) / 7, near.max(0).sum() / total, jnp.nan)
