"""Random numbers in bulk.

On a CPU, JAX runs the rounds of its Threefry generator as a loop over whole arrays, which XLA cannot fuse.
Written out, the same generator (Salmon et al., 2011) fuses with its consumer into one vectorised pass.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxtrack._numerics.xla import stored, unfused

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_FEWEST_UNFUSED = 256  # numbers; below this, keeping XLA from fusing costs more than it saves


def _threefry(words: UInt32[Array, "2"], counter: UInt32[Array, "..."]) -> tuple[Array, Array]:
    schedule = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(0x1BD11BDA))
    left, right = schedule[0], counter + schedule[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left, right = left + schedule[block % 3], right + schedule[(block + 1) % 3] + block
    return left, right


def _is_threefry(key: PRNGKeyArray) -> bool:
    return str(jax.random.key_impl(key)) == "threefry2x32"


@jax.jit(static_argnums=1)
def bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """The values of `jax.random.bits`."""
    if not _is_threefry(key):
        return jax.random.bits(key, shape, jnp.uint32)
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    left, right = _threefry(jax.random.key_data(key), counter)
    return left ^ right


@jax.jit
def fold_in(key: PRNGKeyArray, numbers: Int[Array, "..."]) -> PRNGKeyArray:
    """`jax.random.fold_in` of each number, as one loop to compile where JAX has several."""
    if not _is_threefry(key):
        return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers.ravel()).reshape(numbers.shape)
    counter = jnp.broadcast_to(numbers.astype(jnp.uint32)[..., None], (*numbers.shape, 2))
    left, right = _threefry(jax.random.key_data(key), counter)
    first = jax.lax.broadcasted_iota(jnp.int32, counter.shape, numbers.ndim) == 0
    return jax.random.wrap_key_data(stored(jnp.where(first, left, right)), impl="threefry2x32")


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """The keys of `jax.random.split`, compiled as `fold_in` is."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if typed and _is_threefry(key) and getattr(jax.config, "jax_threefry_partitionable", True):
        return fold_in(key, jnp.arange(count))
    return jax.random.split(key, count)


def to_uniform(words: UInt32[Array, "..."]) -> Array:
    """Strictly between zero and one."""
    return ((words >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
    return to_uniform(bits(key, shape))


def to_normal(uniforms: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def normal(key: PRNGKeyArray, like: Array) -> Array:
    """Standard normals in the shape and dtype of `like`."""
    if like.dtype != jnp.float32:
        return jax.random.normal(key, like.shape, like.dtype)
    if like.size < _FEWEST_UNFUSED or not _is_threefry(key):
        return to_normal(uniform(key, like.shape))
    # Two loops, since the processor overlaps more rounds of a short one.
    words = unfused(
        lambda data: bits(jax.random.wrap_key_data(data, impl="threefry2x32"), like.shape),
        jax.random.key_data(key),
    )
    return unfused(lambda words: to_normal(to_uniform(words)), words)
