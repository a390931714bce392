"""A detector's keypoints, or markers (Choo and Fleet 2001), in the image."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS, View
from jaxtrack.cues._base import Cue, Scene

# Detectors place the joints that lie deep in the body, and those that our rigid feet miss, less exactly.
_LOOSER = {"hip": 1.6, "shoulder": 1.4, "heel": 1.3, "toe": 1.5, "eye": 1.6, "ear": 1.6, "nose": 1.3}
_SPREAD = np.array(
    [next((s for word, s in _LOOSER.items() if word in name), 1) for name in JOINTS], np.float32
)
_TWINS = np.array([0, *(i + 1 if i % 2 else i - 1 for i in range(1, len(JOINTS)))])
_GROUPS = np.array(
    [
        [any(word in name for word in words) for name in JOINTS]
        for words in (
            ("nose", "eye", "ear"),
            ("shoulder", "hip"),
            ("elbow", "wrist"),
            ("knee", "ankle", "heel", "toe"),
        )
    ],
    np.float32,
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
        if scene.keypoints is None or scene.keypoints.shape != (len(JOINTS), 3) or view.camera is None:
            raise InputError(f"this cue needs a camera, and keypoints of shape ({len(JOINTS)}, 3)")
        found = jnp.where(jnp.isfinite(scene.keypoints).all(1, keepdims=True), scene.keypoints, 0)
        both = jnp.stack([found, found[_TWINS]])
        depth = jnp.maximum(view.camera.to_camera(view.joints)[:, 2].mean(), 0.3)
        sd = self.sd * _SPREAD * view.camera.focal.mean() / depth
        return _Prepared(both[..., :2], jnp.clip(both[..., 2], 0, 1) ** 2, sd**-2)

    def _errors(self, view: View, prepared: _Prepared) -> Float[Array, "2 joints"]:
        assert view.camera is not None
        apart = view.camera.project(view.joints)[None] - prepared.pixels
        return (apart[..., 0] ** 2 + apart[..., 1] ** 2) * prepared.precision[None]

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        each = -(self.tails / 2 + 1) * prepared.trust * jnp.log1p(self._errors(view, prepared) / self.tails)
        straight, swapped = jnp.matmul(self.weight * each, _GROUPS.T, precision="highest")
        return jnp.sum(jnp.logaddexp(straight + jnp.log1p(-self.swaps), swapped + jnp.log(self.swaps)))

    def support(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        near = jnp.matmul(
            prepared.trust * (self._errors(view, prepared) < 25), _GROUPS.T, precision="highest"
        )
        total = prepared.trust[0].sum()
        return jnp.where(total > 3, near.max(0).sum() / total, jnp.nan)
