"""Edges along the outlines of the parts (Poon and Fleet 2002, section 3.2)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import Outline, View
from jaxtrack.cues._base import Cue, Scene
from jaxtrack.vision import EdgeModel, EdgeTable, SteerablePyramid

NEIGHBOUR = 0.04  # metres: an outline leaves no edge on a part that is less than this far behind it
_FAN = 0.9  # of a sphere's radius: how far along it the outermost samples lie


class _Prepared(NamedTuple):
    responses: EdgeTable | SteerablePyramid
    visibility: Float[Array, "k parts"] | None


def outline_samples(outline: Outline, samples: int) -> tuple[Array, Array, Array]:
    """Each sample's pixel and normal, (2, k, parts), and how far along its part it lies."""
    share = np.tile((np.arange(samples, dtype=np.float32) + 0.5) / samples, 2)[:, None]
    side = np.repeat(np.array([1, -1], np.float32), samples)[:, None]
    near, far = outline.half_widths[:, None]
    length, bulge = outline.length[None], outline.bulge[None]
    # On a stubby part, such as the head or a limb seen end on, the samples fan out over the ends.
    fan = _FAN / (1 - 1 / max(samples, 4))
    reach = (2 * share - 1) * fan * near**2 / (near**2 + length**2)
    out = side * jnp.sqrt(1 - reach**2)
    width = near + share * (far - near)
    direction, normal = outline.direction[:, None], outline.normal[:, None]
    along = share * length + width * bulge * reach
    points = outline.start[:, None] + direction * along[None] + normal * (width * out)[None]
    lean = reach / bulge + (near - far) / (length + near)
    normals = direction * lean[None] + normal * out[None]
    return points, normals, jnp.broadcast_to(share, along.shape)


class Edges(Cue):
    """Filter responses steered to the outline, at `samples` places on each side of each part.

    Attributes:
        model: the edge statistics; by default the shipped ones at wavelengths of 4 and 8 pixels.
        weight: a factor on the log likelihood.
        occluded: the log likelihood of a hidden sample, log p_occ in (7).
        ratio: divide by the statistics away from edges.
        per_part: average over each part's samples, as in (8). Otherwise each sample counts for its length
            of outline in shortest wavelengths, as if they lay a wavelength apart.
        tuned: read a table built once per frame. The plain kernel is also differentiable in `model`.
        hold_occlusion: find what is hidden once per frame, at the predicted pose, and not for every pose.
    """

    needs = "image"
    model: EdgeModel = eqx.field(default_factory=lambda: EdgeModel.load().select((4, 8)))
    weight: Float[Array, ""] | float = 0.06
    occluded: Float[Array, ""] | float = 0.0
    samples: int = eqx.field(static=True, default=4)
    ratio: bool = eqx.field(static=True, default=True)
    per_part: bool = eqx.field(static=True, default=False)
    tuned: bool = eqx.field(static=True, default=True)
    hold_occlusion: bool = eqx.field(static=True, default=True)

    def prepare(self, memory: None, scene: Scene, view: View) -> _Prepared:
        grey = scene.planes.mean(0)
        points, _, share = outline_samples(view.outline, self.samples)
        return _Prepared(
            EdgeTable(self.model, grey, ratio=self.ratio)
            if self.tuned
            else SteerablePyramid(grey, self.model.wavelengths),
            view.outline.visibility(points, share, NEIGHBOUR) if self.hold_occlusion else None,
        )

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        outline, (responses, visibility) = view.outline, prepared
        points, normals, share = outline_samples(outline, self.samples)
        if visibility is None:
            visibility = outline.visibility(points, share, NEIGHBOUR)
        points, normals = jnp.moveaxis(points, 0, -1), jnp.moveaxis(normals, 0, -1)
        if isinstance(responses, EdgeTable):
            values = responses.log_likelihood(points, normals)
        else:
            normals /= jnp.linalg.norm(normals, axis=-1, keepdims=True)
            values = self.model.log_likelihood(responses, points, normals, ratio=self.ratio)
        means = jnp.mean(visibility * values + (1 - visibility) * self.occluded, axis=0)
        counts = 2 * (outline.length + outline.half_widths[0]) / min(self.model.wavelengths)
        return self.weight * jnp.sum(means if self.per_part else means * counts)
