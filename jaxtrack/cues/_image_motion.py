"""The likelihood of Sidenbladh, Black and Fleet (2000, section 5), with an appearance for each particle."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import Outline, View
from jaxtrack.cues._base import Cue, Scene
from jaxtrack.cues._surface import Surface
from jaxtrack.vision import Camera, PackedImage, blur

_BLUR = 0.7  # pixels of a crop: the paper's √2, on people about twice as tall
_PROBES = np.array([[0.25], [0.75]], np.float32)  # places along a part at which its occlusion is tested


class _Seen(NamedTuple):
    image: PackedImage
    camera: Camera
    pose: Float[Array, "dofs"]
    known: Float[Array, ""]  # 0 before the first frame, which has no motion to show


def _visibility(outline: Outline) -> Float[Array, "parts"]:
    points = outline.start[:, None] + (outline.end - outline.start)[:, None] * _PROBES[None]
    return outline.visibility(points, jnp.broadcast_to(_PROBES, points.shape[1:])).mean(0)


class ImageMotion(Cue):
    """Each part has the greys that the frame before showed on it, at the particle's own pose in that frame.

    That pose comes from `motion.Lagged`. Under any other motion model, all share the last estimate. The
    paper gives no values, so the defaults were set by the error on three walks.

    Attributes:
        weight: a factor on the log likelihood.
        sd: the noise on a part that lies across the line of sight, where white is 1.
        outliers: the density of a part that does not match, as a share of the Gaussian's peak.
        occluded: likewise for a part that is hidden or seen end on.
        samples: points on each part.
    """

    needs = "image"
    weight: Float[Array, ""] | float = 1.0
    sd: Float[Array, ""] | float = 0.02
    outliers: Float[Array, ""] | float = 0.01
    occluded: Float[Array, ""] | float = 0.3
    samples: int = eqx.field(static=True, default=12)

    def init(self, scene: Scene, view: View) -> _Seen:
        assert view.camera is not None
        image = PackedImage(blur(scene.planes.mean(0, keepdims=True), _BLUR))
        return _Seen(image, view.camera, view.pose, jnp.zeros(()))

    def prepare(self, memory: _Seen, scene: Scene, view: View) -> tuple[_Seen, _Seen]:
        return memory, self.init(scene, view)

    def update(self, memory: _Seen, prepared: tuple[_Seen, _Seen], scene: Scene, view: View) -> _Seen:
        return prepared[1]._replace(pose=view.pose, known=jnp.ones(()))

    def log_likelihood(self, view: View, prepared: tuple[_Seen, _Seen]) -> Float[Array, ""]:
        (before, now), outline = prepared, view.outline
        earlier = view.body.outlines(before.pose if view.previous is None else view.previous, before.camera)
        surface = Surface.facing(earlier, self.samples)
        (expected,), (found,) = (
            before.image.sample(surface.pixels(earlier)),
            now.image.sample(surface.pixels(outline)),
        )
        # The cosine of α, the angle between the part's axis and the image plane.
        cosine = jnp.sqrt(jnp.maximum(1 - outline.facing[2] ** 2, 1e-4))
        misfit = jnp.mean((found - expected) ** 2, axis=0) * (cosine / self.sd) ** 2
        match = self.outliers + cosine * jnp.exp(-0.5 * misfit)  # (10)
        seen = cosine * _visibility(outline)
        return (
            self.weight * before.known * jnp.sum(jnp.log(seen * match + (1 - seen) * self.occluded))
        )  # (11)
