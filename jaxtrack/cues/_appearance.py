"""The colours on the body's surface stay the same: from the frame before, and from the first.

Both cues use the robust noise of Sidenbladh et al. (2000, section 3.2): a Gaussian that widens as the
surface turns away, plus uniform outliers. Hidden points count as outliers.

They learn nothing from points that match the background, so that a stray limb does not stick there. They
round the image to 8 bits, and so have no gradient with respect to it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import Outline, View
from jaxtrack.cues._base import Cue, Scene
from jaxtrack.cues._surface import Surface
from jaxtrack.vision import PackedImage, blur

_BLUR = 1.0  # pixels
_ANGLES = 12  # texels round each ring of the template
_FIRST_FRAME = 1.0  # seconds of video that the first frame counts for in the template
# The rest were set by the tracking error on the clips of `experiments.accuracy`.
_FACING = 0.4  # the cosine between a surface's normal and the line of sight from which it counts in full
_USUAL_AREA = 200.0  # square pixels of a part whose samples count once each
_BORROWED = 0.01  # the share of a texel's colour that comes from the rest of its ring
_LIKE_THE_BACKGROUND = 0.04  # the difference in colour at which a point is as likely to show the background
_HALF_KNOWN = 0.03  # seconds of video after which a texel has half of its trust


class _Prepared(NamedTuple):
    image: PackedImage
    surface: Surface
    colours: Float[Array, "channels k parts"]
    precision: Float[Array, "k parts"]
    trust: Float[Array, "k parts"]


class _Appearance(Cue):
    needs = "image"
    weight: Float[Array, ""] | float
    sd: Float[Array, ""] | float
    outliers: Float[Array, ""] | float = 0.05
    samples: int = eqx.field(static=True, default=16)
    grey: bool = eqx.field(static=True, default=False)
    hold_occlusion: bool = eqx.field(static=True, default=True)

    def _image(self, scene: Scene) -> PackedImage:
        return PackedImage(blur(scene.planes.mean(0, keepdims=True) if self.grey else scene.planes, _BLUR))

    def _read(
        self, image: PackedImage, scene: Scene, surface: Surface, outline: Outline
    ) -> tuple[Array, Array]:
        """The colours at the points, and how well each was seen."""
        pixels = surface.pixels(outline)
        colours, seen = jnp.stack(image.sample(pixels)), self._seen(scene, surface, outline)
        if scene.background is None or len(colours) != 3:
            return colours, seen
        # A limb that has strayed onto the background must not learn to stay there.
        *empty, known = PackedImage(scene.background).sample(pixels)
        apart = jnp.mean((colours - jnp.stack(empty)) ** 2, axis=0) / _LIKE_THE_BACKGROUND**2
        return colours, seen * (1 - known / (1 + apart**2))

    def _seen(self, scene: Scene, surface: Surface, outline: Outline) -> Array:
        return surface.visibility(outline) * self._within(scene, surface, outline)

    def _within(self, scene: Scene, surface: Surface, outline: Outline) -> Array:
        """How far each point faces the camera, inside the image."""
        facing = jnp.minimum(surface.cosine(outline) / _FACING, 1)
        if scene.valid is None:
            return facing
        return facing * PackedImage(scene.valid[None]).sample(surface.pixels(outline))[0]

    def _prepared(
        self, scene: Scene, outline: Outline, surface: Surface, colours: Array, trust: Array
    ) -> _Prepared:
        trust *= (self._seen if self.hold_occlusion else self._within)(scene, surface, outline)
        precision = (jnp.maximum(surface.cosine(outline), 0.5) / self.sd) ** 2
        # Samples on a small part overlap, and say the same thing.
        area = (outline.length + outline.half_widths[0]) * outline.half_widths.sum(0)
        trust *= jnp.minimum(jnp.sqrt(area / _USUAL_AREA), 1.5)[None] * 16 / self.samples
        return _Prepared(self._image(scene), surface, colours, precision, trust)

    def _match(self, view: View, prepared: _Prepared) -> Float[Array, "k parts"]:
        seen = prepared.image.sample(prepared.surface.pixels(view.outline))
        errors = [now - before for now, before in zip(seen, prepared.colours, strict=True)]
        return jnp.exp(-0.5 * prepared.precision * sum(error**2 for error in errors) / len(errors))

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        values = prepared.trust * jnp.log1p(self._match(view, prepared) / self.outliers)
        if not self.hold_occlusion:
            values *= prepared.surface.visibility(view.outline)
        return self.weight * jnp.sum(values)


class BrightnessConstancy(_Appearance):
    """Each point on the body has the colour that it had in the frame before.

    Attributes:
        weight: a factor on the log likelihood.
        sd: the noise on a surface seen face on, where white is 1.
        outliers: the density of outliers, as a share of the Gaussian's peak.
        samples: points on each part.
        grey: ignore colour.
        hold_occlusion: find what is hidden once per frame, at the predicted pose, and not for every pose.
    """

    weight: Float[Array, ""] | float = 0.2
    sd: Float[Array, ""] | float = 0.03

    def init(self, scene: Scene, view: View) -> tuple[Surface, Array, Array]:
        surface = Surface.facing(view.outline, self.samples)
        return surface, *self._read(self._image(scene), scene, surface, view.outline)

    def prepare(self, memory: tuple[Surface, Array, Array], scene: Scene, view: View) -> _Prepared:
        return self._prepared(scene, view.outline, *memory)

    def update(self, memory: tuple, prepared: _Prepared, scene: Scene, view: View) -> tuple:
        return self.init(scene, view)


class _Texture(NamedTuple):
    totals: Float[Array, "angles channels k parts"]
    seconds: Float[Array, "angles k parts"]


def _texels(surface: Surface) -> Float[Array, "angles k parts"]:
    """Each point's share in the texels of its ring."""
    apart = (
        surface.angle[None] * (_ANGLES / (2 * np.pi)) - np.arange(_ANGLES, dtype=np.float32)[:, None, None]
    )
    return jnp.maximum(1 - jnp.abs((apart + _ANGLES / 2) % _ANGLES - _ANGLES / 2), 0)


class Template(_Appearance):
    """Each point on the body has the colour of a texture that lasts, which stops the track from drifting.

    The texture is the mean of all frames so far, in which the first counts for a second of video. A side
    not yet seen borrows, weakly, the mean colour of its ring. It has `BrightnessConstancy`'s attributes too.

    Attributes:
        learning: how much later frames count; 0 keeps the first frame's texture.
    """

    weight: Float[Array, ""] | float = 0.12
    sd: Float[Array, ""] | float = 0.06
    learning: Float[Array, ""] | float = 0.3

    def _texture(self, scene: Scene, view: View, seconds: Array | float) -> _Texture:
        surface = Surface.facing(view.outline, self.samples)
        colours, seen = self._read(self._image(scene), scene, surface, view.outline)
        shares = _texels(surface) * seen[None] * seconds
        return _Texture(shares[:, None] * colours[None], shares)

    def init(self, scene: Scene, view: View) -> _Texture:
        return self._texture(scene, view, _FIRST_FRAME)

    def prepare(self, memory: _Texture, scene: Scene, view: View) -> _Prepared:
        surface = Surface.facing(view.outline, self.samples)
        shares = _texels(surface) + _BORROWED
        seconds = jnp.sum(shares * memory.seconds, axis=0)
        colours = jnp.sum(shares[:, None] * memory.totals, axis=0) / (seconds[None] + 1e-9)
        return self._prepared(scene, view.outline, surface, colours, seconds / (seconds + _HALF_KNOWN))

    def update(self, memory: _Texture, prepared: _Prepared, scene: Scene, view: View) -> _Texture:
        added = self._texture(scene, view, self.learning * scene.seconds)
        return _Texture(memory.totals + added.totals, memory.seconds + added.seconds)

    def support(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        return jnp.sum(prepared.trust * (self._match(view, prepared) > self.outliers)) / prepared.trust.sum()
