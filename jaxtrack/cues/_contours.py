"""Poon and Fleet's (2002) edge likelihood, changed where it failed to hold a person.

Colour counts as well as brightness, since skin against a floor often has no edge in grey. An edge is judged
against the parallel ones around it, or clutter and clothing would score as well as an outline. A sample may
be an outlier, or one with no contrast would outweigh several good ones. Only the shortest wavelength is used,
since longer filters span both sides of a forearm. The parts' rounded ends count in full, since the head,
hands and feet fix the body along its length. The odds that any outline finds in clutter are taken out, or
they would reward a body for looming larger.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import Outline, View
from jaxtrack.cues._base import Cue, Scene
from jaxtrack.cues._edges import NEIGHBOUR, outline_samples
from jaxtrack.vision import EdgeModel, EdgeTable, blur

# Set by the tracking error on the four clips of `experiments.edge_ablation`.
_AROUND = 4.0  # pixels over which parallel edges compete
# The odds of an edge are divided by the first of these, plus the second times the mean odds around it.
_CLEAR, _CROWDED = 0.3, 0.2
# The odds that a fitted outline finds among clutter. Left in, they reward a body for looming larger.
_CHANCE = 2.0


class _Prepared(NamedTuple):
    table: EdgeTable
    visibility: Float[Array, "k parts"]
    first: Float[Array, ""] | None  # the strength of the first frame's edges


def _channels(planes: Float[Array, "channels h w"], colour: Array | float) -> Float[Array, "channels h w"]:
    """Brightness, red against green, and yellow against blue; or grey as it is."""
    if len(planes) == 1:
        return planes
    red, green, blue = planes
    return jnp.stack([(red + green + blue) / 3, colour * (red - green), colour * ((red + green) / 2 - blue)])


class Contours(Cue):
    """Sharp edges of brightness or colour along the outlines, each judged against the clutter around it.

    Like `Edges`, it learns nothing of the person's appearance. Its defaults suit it as the only image cue.

    With `refine`, a tracker that has this cue also fits the start pose and the body's shape to it.

    Attributes:
        model: the edge statistics; by default the shipped ones at a wavelength of 4 pixels.
        weight: a factor on the log likelihood.
        outliers: the probability that a visible piece of outline leaves no edge.
        girth: a factor on the parts' widths, for a body whose widths were not fitted to the person.
        clutter: how much an edge is discounted for the parallel ones around it, from 0 to 1.
        colour: how much a difference in colour counts beside one in brightness; 0 is not at all.
        samples: places on each side of each part.
        audits: remember how strong the first frame's edges were, and give the share of that as the support.
            `pose_model` takes no cue that remembers.
    """

    needs = "image"
    model: EdgeModel = eqx.field(default_factory=lambda: EdgeModel.load().select((4,)))
    weight: Float[Array, ""] | float = 0.4
    outliers: Float[Array, ""] | float = 0.1
    girth: Float[Array, ""] | float = 1.0
    clutter: Float[Array, ""] | float = 1.0
    colour: Float[Array, ""] | float = 1.0
    samples: int = eqx.field(static=True, default=8)
    audits: bool = eqx.field(static=True, default=False)

    def _outline(self, view: View) -> Outline:
        return dataclasses.replace(view.outline, half_widths=self.girth * view.outline.half_widths)

    def _evidence(self, view: View, prepared: _Prepared) -> tuple[Array, Array]:
        """The log odds of edges along the visible outline, and its length in wavelengths."""
        outline = self._outline(view)
        points, normals, _ = outline_samples(outline, self.samples)
        values = prepared.table.log_likelihood(jnp.moveaxis(points, 0, -1), jnp.moveaxis(normals, 0, -1))
        # The rounded ends count in full: the head, hands and feet are what fixes the body along its length.
        perimeters = 2 * (outline.length + np.pi * outline.half_widths[0]) / min(self.model.wavelengths)
        counts = prepared.visibility * perimeters[None] / len(values)
        return jnp.sum(counts * values), counts.sum()

    def _strength(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        odds, length = self._evidence(view, prepared)
        return odds / (length + 1)

    def init(self, scene: Scene, view: View) -> Float[Array, ""] | None:
        return self._strength(view, self.prepare(None, scene, view)) if self.audits else None

    def prepare(self, memory: Array | None, scene: Scene, view: View) -> _Prepared:
        table, outline = EdgeTable(self.model, _channels(scene.planes, self.colour)), self._outline(view)
        odds = jnp.exp(table.values)
        odds /= 1 - self.clutter + self.clutter * (_CLEAR + _CROWDED * blur(odds, _AROUND))
        values = jnp.log((self.outliers + (1 - self.outliers) * odds) / _CHANCE)
        points, _, along = outline_samples(outline, self.samples)
        table = eqx.tree_at(lambda old: old.values, table, values)
        return _Prepared(table, outline.visibility(points, along, NEIGHBOUR), memory)

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        return self.weight * self._evidence(view, prepared)[0]

    def support(self, view: View, prepared: _Prepared) -> Float[Array, ""] | None:
        if prepared.first is None:
            return None
        return jnp.clip(self._strength(view, prepared) / jnp.maximum(prepared.first, 0.1), 0, 1)
