"""A binary code for pictures, learned so that its Hamming distance follows distance in pose."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, UInt32

from jaxtrack._archive import read_arrays, read_shipped, write_arrays
from jaxtrack._errors import InputError
from jaxtrack.exemplars._boosting import boost, similar_pairs
from jaxtrack.exemplars._histograms import BINS, edge_histograms

WORD = 32  # bits


def hamming(a: UInt32[ArrayLike, "*n words"], b: UInt32[ArrayLike, "*n words"]) -> Int[Array, "*n"]:
    """How many bits differ between packed codes, whose leading axes broadcast."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    if a.dtype != jnp.uint32 or b.dtype != jnp.uint32 or not a.ndim or a.shape[-1:] != b.shape[-1:]:
        raise InputError(f"codes must be uint32 of one length, not {a.dtype}{a.shape} and {b.dtype}{b.shape}")
    a, b = jnp.broadcast_arrays(a, b)
    return jnp.sum(jax.lax.population_count(a ^ b).astype(jnp.int32), axis=-1)


class Embedding(eqx.Module):
    """H in Taycher et al. (2005): each bit says whether one bin of `edge_histograms` exceeds a threshold.

    Calling it on a picture gives the bits packed into 32-bit words, lowest bit first.
    """

    bins: Int[Array, " bits"]
    thresholds: Float[Array, " bits"]

    @property
    def bits(self) -> int:
        """The length of a code, in bits."""
        return len(self.bins)

    def __call__(self, picture: Float[ArrayLike, "64 64"]) -> UInt32[Array, " words"]:
        bits = (edge_histograms(picture)[self.bins] > self.thresholds).astype(jnp.uint32).reshape(-1, WORD)
        return jnp.sum(bits << np.arange(WORD, dtype=np.uint32)[None], axis=1, dtype=jnp.uint32)

    @classmethod
    def fit(
        cls,
        poses: Float[np.ndarray, "n dofs"],
        *,
        bits: int = 2048,
        pairs: int = 20_000,
        seed: int = 0,
        progress: bool = False,
    ) -> "Embedding":
        """Learn by boosting on pictures of similar poses, which differ in build, clothes and viewpoint.

        Args:
            poses: human poses; their position and heading are ignored.
            bits: a multiple of 32.
            pairs: how many similar pairs to render. Each takes about 17 kB while fitting.
            seed: the same seed gives the same embedding.
            progress: show progress bars.
        """
        if bits < WORD or bits % WORD:
            raise InputError(f"bits must be a positive multiple of {WORD}, not {bits}")
        if pairs < 100:
            raise InputError(f"pairs must be at least 100, not {pairs}")
        random = np.random.default_rng(seed)
        bins, thresholds = boost(similar_pairs(poses, pairs, random, progress), bits, random, progress)
        return cls(jnp.asarray(bins, jnp.int32), jnp.asarray(thresholds, jnp.float32))

    @classmethod
    def load(cls, path: str | Path | None = None) -> "Embedding":
        """Read a saved embedding. The default was fitted to the CMU motion capture database."""
        if path is None:
            return checked_embedding(read_shipped("embedding"), "the shipped embedding")
        return checked_embedding(read_arrays(path, "embedding", ("bins", "thresholds")), path)

    def save(self, path: str | Path) -> None:
        """Write the embedding as a versioned NumPy archive."""
        with open(path, "wb") as file:
            write_arrays(file, "embedding", {"bins": self.bins, "thresholds": self.thresholds})


def checked_embedding(arrays: dict[str, np.ndarray], source: str | Path) -> Embedding:
    """The embedding that these stored arrays hold."""
    bins, thresholds = arrays["bins"], arrays["thresholds"]
    if bins.ndim != 1 or bins.shape != thresholds.shape or not bins.size or bins.size % WORD:
        raise InputError(f"{source}: bins and thresholds must have one length, a multiple of {WORD}")
    if bins.dtype.kind != "i" or bins.min() < 0 or bins.max() >= BINS:
        raise InputError(f"{source}: bins must be whole numbers from 0 to {BINS - 1}")
    if thresholds.dtype.kind != "f" or not np.isfinite(thresholds).all():
        raise InputError(f"{source}: thresholds must be finite numbers")
    return Embedding(jnp.asarray(bins.astype(np.int32)), jnp.asarray(thresholds.astype(np.float32)))
