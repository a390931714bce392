"""Small image patches, tracked in 2D with a wandering-stable-lost appearance model.

Each pixel of a patch is a mixture of three things (the WSL model of Jepson, Fleet and El-Maraghi): a stable
colour learned slowly, a wandering one taken from the frame before, and a uniform outlier. Online EM learns
the mixture, so the pixels that stay the same, on the body, come to outweigh those of the background. This
version works on colours, where the original works on the phase of steerable filters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.body import View
from jaxtrack.cues._base import Cue, Scene
from jaxtrack.vision import PackedImage, blur

_RADIUS, _REACH = 3, 5  # pixels: of a patch, and of the search around its predicted place
_ALONG = np.array([[0.3], [0.9]], np.float32)  # where the patches lie on each part
_WANDERING_SD = 0.05
_STABLE_SD = 0.02, 0.035  # the least, and the first
_FIRST_MIXING = np.array([0.4, 0.45, 0.15], np.float32)  # wandering, stable, lost
_LEAST_MIXING = 0.03
_RESTART = 0.15  # the weight with which a stable component starts again
_INDEPENDENT = 0.15  # the share of a patch's pixels that count as independent
_ADRIFT = 4.0  # pixels between a patch and the estimated body at which the patch starts afresh
_TAILS = 4.0  # degrees of freedom of the noise on a patch's position


def _grid(radius: int) -> Float[np.ndarray, "2 side side"]:
    return np.mgrid[-radius : radius + 1, -radius : radius + 1][::-1].astype(np.float32)


class Appearance(NamedTuple):
    """The WSL model of one patch."""

    previous: Float[Array, "channels side side"]
    mean: Float[Array, "channels side side"]
    variance: Float[Array, "side side"]
    mixing: Float[Array, "3 side side"]

    @classmethod
    def fresh(cls, colours: Array) -> "Appearance":
        ones = jnp.ones(colours.shape[1:])
        return cls(colours, colours, ones * _STABLE_SD[1] ** 2, ones[None] * _FIRST_MIXING[:, None, None])

    def densities(self, colours: Array) -> Float[Array, "3 side side"]:
        """Each component's weight times its density. A pixel's channels count as one measurement."""

        def normal(mean: Array, variance: Array | float) -> Array:
            squared = sum((seen - expected) ** 2 for seen, expected in zip(colours, mean, strict=True))
            return jnp.exp(-0.5 * squared / (len(colours) * variance)) / jnp.sqrt(2 * jnp.pi * variance)

        wandering, stable = normal(self.previous, _WANDERING_SD**2), normal(self.mean, self.variance)
        return self.mixing * jnp.stack([wandering, stable, jnp.ones_like(stable)])

    def learned(self, colours: Array, rate: Array) -> "Appearance":
        """One step of online EM, in which the past loses the share `rate` of its weight."""
        densities = self.densities(colours)
        owned = densities / densities.sum(0, keepdims=True)
        mixing = (1 - rate) * self.mixing + rate * owned
        gain, error = rate * owned[1] / mixing[1], colours - self.mean
        variance = (1 - gain) * (self.variance + gain * jnp.mean(error**2, axis=0))
        # A stable component that explains almost nothing restarts at the present colour.
        stale = mixing[1] < _LEAST_MIXING
        mixing = jnp.maximum(mixing, _LEAST_MIXING).at[1].add(jnp.where(stale, _RESTART, 0))
        return Appearance(
            colours,
            jnp.where(stale[None], colours, self.mean + gain[None] * error),
            jnp.where(stale, _STABLE_SD[1] ** 2, jnp.maximum(variance, _STABLE_SD[0] ** 2)),
            mixing / mixing.sum(0, keepdims=True),
        )

    def search(self, window: Array) -> tuple[Float[Array, "2"], Float[Array, "2 2"], Float[Array, ""]]:
        """The patch's offset from the middle of a window, its covariance, and the share that is not lost."""
        shifts = _grid(_REACH).reshape(2, -1)

        def score(corner: Array) -> tuple[Array, Array]:
            colours = jax.lax.dynamic_slice(window, (0, corner[1], corner[0]), self.mean.shape)
            densities = self.densities(colours)
            total = densities[0] + densities[1] + densities[2]
            return jnp.sum(jnp.log(total)), 1 - jnp.mean(densities[2] / total)

        scores, found = jax.vmap(score, 1)((shifts + _REACH).astype(np.int32))
        weights = jax.nn.softmax(_INDEPENDENT * scores - 0.5 * np.sum(shifts**2, 0) / _REACH**2)
        offset = jnp.sum(weights[None] * shifts, axis=1)
        apart = shifts - offset[:, None]
        return (
            offset,
            jnp.sum(weights[None, None] * apart[:, None] * apart[None], -1),
            jnp.sum(weights * found),
        )


class _Memory(NamedTuple):
    appearance: Appearance  # one for each patch
    offsets: Float[Array, "patches 2"]  # of each patch from its place on the estimated body
    seen: Float[Array, "patches"]


class _Prepared(NamedTuple):
    image: PackedImage
    pixels: Float[Array, "patches 2"]
    precision: Float[Array, "patches 2 2"]
    trust: Float[Array, "patches"]


def _anchors(view: View) -> Float[Array, "2 k parts"]:
    if view.outline is None:
        raise InputError("this cue needs a view through a camera")
    return view.outline.start[:, None] + (view.outline.end - view.outline.start)[:, None] * _ALONG[None]


def _places(view: View) -> Float[Array, "patches 2"]:
    return _anchors(view).reshape(2, -1).T


def _seen(scene: Scene, view: View) -> Float[Array, "patches"]:
    anchors = _anchors(view)
    assert view.outline is not None
    seen = view.outline.visibility(anchors, jnp.broadcast_to(_ALONG, anchors.shape[1:]))
    return (seen if scene.valid is None else seen * PackedImage(scene.valid[None]).sample(anchors)[0]).ravel()


def _windows(image: PackedImage, pixels: Array, radius: int) -> Float[Array, "patches channels side side"]:
    return jax.vmap(lambda pixel: jnp.stack(image.sample(pixel[:, None, None] + _grid(radius))))(pixels)


class Patches(Cue):
    """Two patches on each part are followed in the image, and the pose must agree with where they went.

    A patch that is hidden, or that strays from the estimated body, starts afresh at its place on the body.

    Attributes:
        weight: a factor on the log likelihood.
        sd: pixels of noise on a patch's position, beyond the uncertainty of its match.
        memory: seconds in which the appearance model forgets by a factor e.
    """

    needs = "image"
    weight: Float[Array, ""] | float = 1.0
    sd: Float[Array, ""] | float = 0.7
    memory: Float[Array, ""] | float = 0.7

    def init(self, scene: Scene, view: View) -> _Memory:
        places = _places(view)
        colours = _windows(PackedImage(blur(scene.planes, 0.7)), places, _RADIUS)
        return _Memory(jax.vmap(Appearance.fresh)(colours), jnp.zeros_like(places), _seen(scene, view))

    def prepare(self, memory: _Memory, scene: Scene, view: View) -> _Prepared:
        image, expected = PackedImage(blur(scene.planes, 0.7)), _places(view) + memory.offsets
        windows = _windows(image, expected, _RADIUS + _REACH)
        shifts, covariances, found = jax.vmap(Appearance.search)(memory.appearance, windows)
        precision = jnp.linalg.inv(covariances + self.sd**2 * jnp.eye(2)[None])
        return _Prepared(image, expected + shifts, precision, found * memory.seen * _seen(scene, view))

    def log_likelihood(self, view: View, prepared: _Prepared) -> Float[Array, ""]:
        apart = _places(view) - prepared.pixels
        squared = jnp.sum(apart[:, :, None] * prepared.precision * apart[:, None], axis=(1, 2))
        return -self.weight * (_TAILS / 2 + 1) * jnp.sum(prepared.trust * jnp.log1p(squared / _TAILS))

    def update(self, memory: _Memory, prepared: _Prepared, scene: Scene, view: View) -> _Memory:
        places = _places(view)
        offsets = prepared.pixels - places
        held = (prepared.trust > 0.3) & (jnp.linalg.norm(offsets, axis=-1) < _ADRIFT)
        offsets = jnp.where(held[:, None], offsets, 0)
        rate = -jnp.expm1(-scene.seconds / self.memory)

        def next_appearance(appearance: Appearance, colours: Array, held: Array) -> Appearance:
            both = appearance.learned(colours, rate), Appearance.fresh(colours)
            return jax.tree.map(lambda learned, fresh: jnp.where(held, learned, fresh), *both)

        colours = _windows(prepared.image, places + offsets, _RADIUS)
        return _Memory(
            jax.vmap(next_appearance)(memory.appearance, colours, held), offsets, _seen(scene, view)
        )
