"""Poon and Fleet's (2002) edge likelihood, changed where it failed to hold a person."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrack.body import Outline, View
from jaxtrack.cues._base import Cue, Scene
from jaxtrack.cues._edges import NEIGHBOUR, outline_samples
from jaxtrack.vision import EdgeModel, EdgeTable, blur

# Set by the tracking error on the four clips of `experiments.edge_ablation`.
_AROUND = 4.0  # pixels over which parallel edges compete
# The odds of an edge are divided by the first of these, plus the second times the mean odds around it.
_CLEAR, _CROWDED = 0.3, 0.2


def _channels(planes: Float[Array, "channels h w"], colour: Array | float) -> Float[Array, "channels h w"]:
    """Brightness, red against green, and yellow against blue; or grey as it is."""
    if len(planes) == 1:
        return planes
    red, green, blue = planes
    return jnp.stack([(red + green + blue) / 3, colour * (red - green), colour * ((red + green) / 2 - blue)])


class Contours(Cue):
    """Sharp edges of brightness or colour along the outlines, each judged against the clutter around it.

    Like `Edges`, it learns nothing of the person's appearance. Its defaults suit it as the only image cue.

    Attributes:
        model: the edge statistics; by default the shipped ones at a wavelength of 4 pixels.
        weight: a factor on the log likelihood.
        outliers: the probability that a visible piece of outline leaves no edge.
        girth: a factor on the parts' widths, for a body whose widths were not fitted to the person.
        clutter: how much an edge is discounted for the parallel ones around it, from 0 to 1.
        colour: how much a difference in colour counts beside one in brightness; 0 is not at all.
        samples: places on each side of each part.
    """

    needs = "image"
    model: EdgeModel = eqx.field(default_factory=lambda: EdgeModel.load().select((4,)))
    weight: Float[Array, ""] | float = 0.4
    outliers: Float[Array, ""] | float = 0.1
    girth: Float[Array, ""] | float = 1.0
    clutter: Float[Array, ""] | float = 1.0
    colour: Float[Array, ""] | float = 1.0
    samples: int = eqx.field(static=True, default=8)

    def _outline(self, view: View) -> Outline:
        return dataclasses.replace(view.outline, half_widths=self.girth * view.outline.half_widths)

    def prepare(self, memory: None, scene: Scene, view: View) -> tuple[EdgeTable, Float[Array, "k parts"]]:
        image = _channels(scene.planes, self.colour)
        table, outline = EdgeTable(self.model, image), self._outline(view)
        odds = jnp.exp(table.values)
        odds /= 1 - self.clutter + self.clutter * (_CLEAR + _CROWDED * blur(odds, _AROUND))
        values = jnp.log(self.outliers + (1 - self.outliers) * odds)
        points, _, along = outline_samples(outline, self.samples)
        return eqx.tree_at(lambda old: old.values, table, values), outline.visibility(
            points, along, NEIGHBOUR
        )

    def log_likelihood(self, view: View, prepared: tuple[EdgeTable, Array]) -> Float[Array, ""]:
        outline, (table, visibility) = self._outline(view), prepared
        points, normals, _ = outline_samples(outline, self.samples)
        values = table.log_likelihood(jnp.moveaxis(points, 0, -1), jnp.moveaxis(normals, 0, -1))
        counts = 2 * (outline.length + outline.half_widths[0]) / min(self.model.wavelengths)
        return self.weight * jnp.sum(counts * jnp.mean(visibility * values, axis=0))
