"""Every pixel near the person shows either a part of the body or the background.

A pixel's density is a mixture of the background's and of each part's colour histogram, weighted by how surely
that part covers it. So no pixel counts twice, and foreground that no part covers costs as much as background
that one does. The sum runs over a stratified sample of the pixels where the answer is in doubt.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.body import Outline, Skeleton, View
from jaxtrack.cues._base import Coverage, Cue, Scene
from jaxtrack.cues._colour import background_density, bin_of, histograms, opponent, smoothed
from jaxtrack.cues._coverage import BEHIND, DEPTH_SOFTNESS, TILE, Prepared, log_coverage, tiled
from jaxtrack.cues._limb import limb_likelihood
from jaxtrack.vision import blur

_FIRST_FRAME = 1.0  # seconds of video that the first frame counts for in the histograms
_MEMORY = 2.0  # seconds for which later frames count
_BARE = (2.0, 25.0)  # pixels from the body between which an uncovered pixel may be a limb's
_SURELY = 0.85  # the probability from which such a pixel counts as the person's
# The rest were set by the tracking error on the clips of `experiments.accuracy`.
_BLUR = 0.6  # pixels, against the noise of compression
_WELL_WITHIN = (
    0.6,
    0.15,
)  # the squared share of a part's half-width within which a pixel is its own, and softness
_TEXTURED = 0.04  # the slope of brightness, per pixel, from which a background pixel is a full witness
_MATCHING = (
    0.55,
    0.75,
)  # the share of those witnesses from which the background is trusted at all, and fully
_MOST_TRUST = 0.97  # in the background image; the histogram of the surroundings has the rest
_NEW_COLOUR = (
    0.15  # the odds, against a background that has changed, of a colour that the body has not yet shown
)
_AT_THE_EDGE, _NEARBY = (
    4.0,
    12.0,
)  # pixels from an outline, and from the body, within which pixels are sampled


class _Memory(NamedTuple):
    first: Float[Array, "parts bins"]
    recent: Float[Array, "parts bins"]
    marked: Float[Array, "parts bins"]  # the first frame's probabilities, which no later fit changes


@cache
def _curve(height: int, width: int) -> np.ndarray:
    """Every second pixel, as on a chessboard, in Morton's order, which keeps neighbours together."""
    v, u = np.divmod(np.arange(height * width), width)
    order = np.argsort(sum((u >> bit & 1) << 2 * bit | (v >> bit & 1) << 2 * bit + 1 for bit in range(15)))
    return order[(u + v)[order] % 2 == 0].astype(np.int32)


def _sharing(skeleton: Skeleton) -> np.ndarray:
    """How much each part's histogram takes from the others: much from its twin, a little from all."""
    names = np.array([part.name.removeprefix("left_").removeprefix("right_") for part in skeleton.parts])
    return (0.01 + 0.5 * (names[:, None] == names[None]) + 0.5 * np.eye(len(names))).astype(np.float32)


def _shared(view: View, counts: Array) -> Array:
    return jnp.matmul(_sharing(view.body.skeleton), counts, precision="highest")


def _grid(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    height, width = scene.planes.shape[1:]
    index = _curve(height, width)
    return index, np.array([index % width, index // width], np.float32)


def _at(planes: Array, index: np.ndarray) -> Array:
    return planes.reshape(len(planes), -1).at[:, index].get(mode="promise_in_bounds")


def _ownership(outline: Outline, pixels: Array) -> Float[Array, "parts n"]:
    """How surely each pixel lies well within each part, with no other part before it."""
    distance, _ = outline.locate(pixels)
    return jax.nn.sigmoid((_WELL_WITHIN[0] - distance) / _WELL_WITHIN[1]) * _in_front(outline, pixels)


def _in_front(outline: Outline, pixels: Array) -> Float[Array, "parts n"]:
    """How surely each part would be seen if it covered each pixel."""
    inside, depths = outline.covers(pixels)
    nearest = jnp.min(depths + 0.5 * (1 - inside) ** 4, axis=0, keepdims=True)
    return jax.nn.sigmoid((nearest - depths) / DEPTH_SOFTNESS + 2)


class Foreground(Cue):
    """Colour histograms of the parts against a model of the background.

    Where the scene has no background image, or it does not match because the camera has moved, a histogram
    of the surroundings stands in for it.

    Attributes:
        weight: a factor on each pixel's log likelihood; neighbours are far from independent.
        doubt: the least density of an explanation, as a share of the best one's.
        pixels: how many pixels are sampled.
        background: use the scene's background image.
        colours: give each part its own histogram. Otherwise any colour is as likely as any other on the body.
    """

    needs = "image"
    weight: Float[Array, ""] | float = 0.06
    doubt: Float[Array, ""] | float = 0.04
    pixels: int = eqx.field(static=True, default=768)
    background: bool = eqx.field(static=True, default=True)
    colours: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if self.pixels < TILE or self.pixels % TILE:
            raise InputError(f"pixels must be a positive multiple of {TILE}, not {self.pixels}")

    def _surroundings(self, scene: Scene, colours: Array, clear: Array) -> tuple[Array, Array]:
        """Each pixel's probability under the background, per colour bin, and how surely it is foreground."""
        index, _ = _grid(scene)
        bins, density = bin_of(colours)
        around = smoothed(histograms(bins, clear[None]))[0][bins]
        if scene.background is None or not self.background:
            return around, jnp.zeros_like(around)
        empty = scene.background[:3]  # a mean of frames, so smooth already
        across, down = (_at(slope, index) for slope in jnp.gradient(empty, axis=(1, 2)))
        expected, known = opponent(_at(empty, index)), _at(scene.background[3:], index)[0]
        slope = jnp.sqrt(opponent(across) ** 2 + opponent(down) ** 2)
        seen = clear * known
        gain = (jnp.sum(seen * colours[0]) + 1) / (jnp.sum(seen * expected[0]) + 1)
        matched = background_density(colours, gain * expected, slope) / density
        # The image is trusted as far as it predicts the textured pixels away from the person.
        textured = seen * jnp.minimum(slope[0], _TEXTURED)
        agreement = jnp.sum(textured * (matched > 0.3 * around)) / (jnp.sum(textured) + 1e-6)
        trust = (
            _MOST_TRUST * known * jnp.clip((agreement - _MATCHING[0]) / (_MATCHING[1] - _MATCHING[0]), 0, 1)
        )
        probability = trust * matched + (1 - trust) * around
        return probability, jnp.maximum(1 - probability / around, 0)

    def _pixels(self, scene: Scene, outline: Outline) -> tuple[Array, ...]:
        """For the grid: colour bins, background probability, change, distance from the body, validity."""
        index, grid = _grid(scene)
        colours = opponent(_at(blur(scene.planes, _BLUR), index))
        valid = jnp.ones(len(index)) if scene.valid is None else _at(scene.valid[None], index)[0]
        widths = outline.half_widths.mean(0)[:, None]
        distances = (jnp.sqrt(outline.locate(jnp.asarray(grid))[0]) - 1) * widths
        nearest = distances.min(0)
        probability, changed = self._surroundings(scene, colours, valid * jnp.clip(nearest / 3 - 1, 0, 1))
        return bin_of(colours)[0], probability, changed, nearest, jnp.abs(distances).min(0), valid

    def init(self, scene: Scene, view: View) -> _Memory:
        bins, probability, _, _, _, valid = self._pixels(scene, view.outline)
        owners = _ownership(view.outline, jnp.asarray(_grid(scene)[1])) * valid[None]
        # The start is never exact: count again, doubting the pixels that the background explains better.
        own = smoothed(histograms(bins, owners))[:, bins]
        counts = 2 * histograms(bins, owners * (0.1 + 0.9 * own / (own + probability[None])))
        return _Memory(counts * _FIRST_FRAME, jnp.zeros_like(counts), smoothed(_shared(view, counts)))

    def prepare(self, memory: _Memory, scene: Scene, view: View) -> Prepared:
        bins, probability, changed, outside, from_edge, valid = self._pixels(scene, view.outline)
        counts = _shared(view, memory.first + memory.recent)
        parts = smoothed(counts if self.colours else jnp.ones_like(counts))
        # A colour that the body has not shown yet, but that differs from the background, is still the body's.
        unseen = _NEW_COLOUR * probability * changed / (1 - changed + 1e-6)
        anywhere = parts.max(0)[bins] + unseen
        likely = anywhere / (anywhere + probability)
        nearness = 1 / (1 + (jnp.maximum(outside, 0) / _NEARBY) ** 4)
        need = valid * (1 / (1 + (from_edge / _AT_THE_EDGE) ** 4) + 0.7 * likely * nearness) + 1e-6
        ends = jnp.cumsum(need)
        marks = (np.arange(self.pixels, dtype=np.float32) + 0.5) * (ends[-1] / self.pixels)
        chosen = jnp.minimum(jnp.searchsorted(ends, marks), len(need) - 1)
        areas = 2 * valid[chosen] * (ends[-1] / self.pixels) / jnp.maximum(need[chosen], 0.3)
        pixels, best = jnp.asarray(_grid(scene)[1])[:, chosen], jnp.maximum(anywhere, probability)[chosen]
        own = (parts[:, bins[chosen]] + unseen[None, chosen]) / best[None]
        own += self.doubt + 0.1 * likely[None, chosen]
        empty = probability[chosen] / best + self.doubt
        in_front = BEHIND + (1 - BEHIND) * _in_front(view.outline, pixels)
        tiles = tiled(view.outline, pixels, areas, empty, own, in_front)
        marked = memory.marked[:, bins[chosen]] + unseen[None, chosen]
        marked /= marked + probability[None, chosen]
        return Prepared(pixels, areas, bins[chosen], empty, own, tiles, marked)

    def log_likelihood(self, view: View, prepared: Prepared) -> Float[Array, ""]:
        return self.weight * log_coverage(view.outline, prepared.tiles)

    def _of_limb(
        self, outline: Outline, prepared: Prepared, first: Array, count: int
    ) -> Callable[[Outline], Array]:
        """The log likelihood, but for a constant, as a function of where `count` parts from `first` lie."""
        unweighted = limb_likelihood(outline, prepared, first, count)
        return lambda moved: self.weight * unweighted(moved)

    def _owned(self, view: View, prepared: Prepared) -> tuple[Array, Array]:
        """The area of each pixel within each part, and the chance that it shows that part."""
        owned = _ownership(view.outline, prepared.pixels) * prepared.areas[None]
        return owned, prepared.parts / (prepared.parts + prepared.background[None])

    def update(self, memory: _Memory, prepared: Prepared, scene: Scene, view: View) -> _Memory:
        owned, shown = self._owned(view, prepared)
        counts = histograms(prepared.bins, owned * shown**2) * scene.seconds
        return memory._replace(recent=memory.recent * jnp.exp(-scene.seconds / _MEMORY) + counts)

    def support(self, view: View, prepared: Prepared) -> Float[Array, ""]:
        owned, shown = self._owned(view, prepared)
        return jnp.sum(owned * shown) / (jnp.sum(owned) + 20)

    def coverage(self, view: View, prepared: Prepared) -> Coverage:
        outline, (owned, _) = view.outline, self._owned(view, prepared)
        widths = outline.half_widths.mean(0)
        outside = ((jnp.sqrt(outline.locate(prepared.pixels)[0]) - 1) * widths[:, None]).min(0)
        near = jnp.clip(outside / _BARE[0] - 1, 0, 1) * (outside < _BARE[1])
        bare = jnp.sum(prepared.areas * near * (prepared.marked.max(0) > _SURELY))
        whole = jnp.sum((outline.length + 1.5 * widths) * 2 * widths)
        return Coverage(owned.sum(1) / whole, jnp.sum(owned * prepared.marked, 1) / whole, bare / whole)
