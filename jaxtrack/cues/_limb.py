"""The foreground cue's log likelihood for one limb placed anywhere, with the rest of the body held.

The cue's own loop pairs each pixel with the parts predicted near it, so it cannot judge a distant place.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrack.body import Outline
from jaxtrack.cues._coverage import BEHIND, DEPTH_SOFTNESS, LEAST_ODDS, Prepared, total


def _step(x: Array) -> Array:
    """Much like a sigmoid, and cheaper."""
    return jnp.clip(0.5 + x / 5, 0, 1)


def limb_likelihood(
    outline: Outline, prepared: Prepared, first: Array, count: int
) -> Callable[[Outline], Float[Array, ""]]:
    """A function of another outline, of which only `count` parts from `first` are read. It is unweighted."""
    index = jnp.arange(len(outline.length))[:, None]
    rest = (index < first) | (index >= first + count)
    distance, share = outline.locate(prepared.pixels)
    depths, odds = outline.depth_at(share), rest / (LEAST_ODDS + distance**4)
    nearest = jnp.min(depths + 0.5 * (1 - _step(4 * (1 - distance)) * rest) ** 4, axis=0, keepdims=True)
    odds *= BEHIND + (1 - BEHIND) * _step((nearest - depths) / DEPTH_SOFTNESS + 2)
    others, covering = jnp.sum(odds * prepared.parts, axis=0), odds.sum(0)
    densities = jax.lax.dynamic_slice_in_dim(prepared.parts, first, count)

    def log_likelihood(moved: Outline) -> Array:
        limb = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, count, -1), moved)
        distance, share = limb.locate(prepared.pixels)
        ahead, odds = (nearest - limb.depth_at(share)) / DEPTH_SOFTNESS, 1 / (LEAST_ODDS + distance**4)
        shown = 1 - (1 - BEHIND) * jnp.minimum(total(LEAST_ODDS * odds * _step(ahead - 2), 0), 1)
        odds *= BEHIND + (1 - BEHIND) * _step(ahead + 2)
        explained = prepared.background + shown * others + total(odds * densities, 0)
        return jnp.sum(prepared.areas * jnp.log(explained / (1 + shown * covering + total(odds, 0))))

    return log_likelihood
