"""Forward kinematics, laid out for XLA.

Arrays keep segments, points or parts on their last axis so that loops vectorise, and the tree is
walked by products with constant matrices: ⌈log₂ depth⌉ rounds, each composing every segment with
the ancestor twice as far up as in the round before.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body._skeleton import Skeleton


class _Tables(NamedTuple):
    angles: np.ndarray  # (dofs, 3 × segments): a pose to each segment's x, y and z angles
    ancestors: list[np.ndarray]  # (segments, segments) for each round
    offsets: np.ndarray  # (3, vectors, dimensions)
    owners: np.ndarray  # (segments, vectors)
    paths: np.ndarray  # (segments, vectors): the segment offsets between the root and each vector
    axes: np.ndarray  # (3 × segments, 3 × parts): each part's depth, width and length directions


@cache
def _tables(skeleton: Skeleton) -> _Tables:
    index = {segment.name: i for i, segment in enumerate(skeleton.segments)}
    count, vectors = len(index), len(skeleton.vectors)
    angles = np.zeros((len(skeleton.dofs), 3, count), np.float32)
    parent = np.zeros((count, count), np.float32)
    for i, segment in enumerate(skeleton.segments):
        if segment.parent is not None:
            parent[index[segment.parent], i] = 1
        for dof in segment.dofs:
            sign = -1 if dof.axis.startswith("-") else 1
            angles[skeleton.dofs.index(dof.name), "xyz".index(dof.axis[-1]), i] = sign
    ancestors, lineage = [], np.eye(count, dtype=np.float32)
    while parent.any():
        ancestors.append(parent)
        lineage, parent = lineage + lineage @ parent, parent @ parent
    offsets = np.zeros((3, vectors, len(skeleton.dimensions)), np.float32)
    owners = np.zeros((count, vectors), np.float32)
    for i, (owner, offset) in enumerate(skeleton.vectors):
        owners[index[owner], i] = 1
        for dimension, *direction in offset:
            offsets[:, i, skeleton.dimensions.index(dimension)] += direction
    paths = lineage @ owners
    paths[:, 0] = 0  # the root's own offset, which lies in no other segment
    axes = np.zeros((3, count, 3, len(skeleton.parts)), np.float32)
    for i, part in enumerate(skeleton.parts):
        axes[[0, 1, 2] if part.axis == "z" else [2, 1, 0], index[part.segment], [0, 1, 2], i] = 1
    return _Tables(
        angles.reshape(-1, 3 * count), ancestors, offsets, owners, paths, axes.reshape(3 * count, -1)
    )


def _dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _swing_twist(angles: Float[Array, "3 segments"]) -> Float[Array, "4 segments"]:
    """Quaternions of a swing about (x, y, 0) followed by a twist about the swung z axis."""
    x, y, z = angles / 2
    half = jnp.sqrt(x * x + y * y + 1e-12)
    both = jnp.stack([half, z])
    (sine, twist_sine), (cosine, twist_cosine) = jnp.sin(both), jnp.cos(both)
    x, y = x * sine / half, y * sine / half
    return jnp.stack(
        [
            cosine * twist_cosine,
            x * twist_cosine + y * twist_sine,
            y * twist_cosine - x * twist_sine,
            cosine * twist_sine,
        ]
    )


def _quaternion_products() -> tuple[np.ndarray, np.ndarray]:
    """Bilinear forms of the Hamilton product, (4, 4, 4), and of a quaternion's matrix, (9, 4, 4)."""
    product = np.zeros((4, 4, 4), np.float32)
    for i in range(4):
        product[i, 0, i] = product[i, i, 0] = 1
    for i, j, k in ((1, 2, 3), (2, 3, 1), (3, 1, 2)):
        product[0, i, i], product[k, i, j], product[k, j, i] = -1, 1, -1
    conjugate = np.array([1, -1, -1, -1], np.float32)
    return product, np.einsum("imb,maj,b->ijab", product, product, conjugate)[1:, 1:].reshape(9, 4, 4)


_PRODUCT, _MATRIX = _quaternion_products()


def _bilinear(form: np.ndarray, a: Float[Array, "4 n"], b: Float[Array, "4 n"]) -> Float[Array, "k n"]:
    return _dot(form.reshape(len(form), 16), (a[:, None] * b[None]).reshape(16, -1))


def forward(
    skeleton: Skeleton, dimensions: Float[Array, "dimensions"], pose: Float[Array, "dofs"]
) -> tuple[Float[Array, "3 3 segments"], Float[Array, "3 vectors"], Float[Array, "3 3 parts"]]:
    """World rotations of the segments, positions of `skeleton.vectors`, and the parts' axes."""
    tables = _tables(skeleton)
    count = len(skeleton.segments)
    turns = _swing_twist(_dot(pose, tables.angles).reshape(3, count))
    for ancestor in tables.ancestors:
        identity = np.outer([1, 0, 0, 0], 1 - ancestor.sum(0)).astype(np.float32)
        turns = _bilinear(_PRODUCT, _dot(turns, ancestor) + identity, turns)
    rotations = _bilinear(_MATRIX, turns, turns).reshape(3, 3 * count)
    owners = _dot(rotations.reshape(9, count), tables.owners).reshape(3, 3, -1)
    x, y, z = _dot(tables.offsets, dimensions)
    own = owners[:, 0] * x[None] + owners[:, 1] * y[None] + owners[:, 2] * z[None]
    positions = own + _dot(own[:, :count], tables.paths) + pose[:3, None]
    axes = _dot(rotations, tables.axes).reshape(3, 3, -1)
    return rotations.reshape(3, 3, count), positions, axes


@cache
def _movers(skeleton: Skeleton) -> tuple[np.ndarray, np.ndarray]:
    """Each angle's segment as (segments, angles), and which of `skeleton.vectors` it moves."""
    tables, count = _tables(skeleton), len(skeleton.segments)
    owners = np.abs(tables.angles[3:]).reshape(-1, 3, count).sum(1)
    lineage = np.eye(count, dtype=np.float32)
    for ancestor in tables.ancestors:
        lineage = lineage + lineage @ ancestor
    moved = owners @ lineage @ tables.owners
    moved[:, 0] = 0
    return owners.T, moved


def levers(
    skeleton: Skeleton, pose: Float[Array, "dofs"], rotations: Array, positions: Float[Array, "3 vectors"]
) -> Float[Array, "3 dofs vectors"]:
    """The Jacobian of the positions that `forward` gave.

    It is written out, which costs a small share of differentiating `forward`.
    """
    tables, (owners, moved) = _tables(skeleton), _movers(skeleton)
    count = len(skeleton.segments)
    turns, change = jax.linearize(_swing_twist, _dot(pose, tables.angles).reshape(3, count))
    rates = jax.vmap(change)(np.repeat(np.eye(3, dtype=np.float32)[..., None], count, 2))
    back = turns * np.array([1, -1, -1, -1], np.float32)[:, None]
    local = 2 * jax.vmap(lambda rate: _bilinear(_PRODUCT, back, rate)[1:])(rates)  # (angle, axis, segment)
    world = jnp.sum(rotations[:, None] * local[None], axis=2)
    axes = _dot(world.reshape(3, -1), tables.angles[3:].T)
    arms = positions[:, None] - _dot(positions[:, :count], owners)[..., None]
    turning = jnp.cross(axes[..., None], arms, axis=0) * moved[None]
    shifting = np.broadcast_to(np.eye(3, dtype=np.float32)[..., None], (3, 3, positions.shape[1]))
    return jnp.concatenate([shifting, turning], axis=1)


def at_rest(skeleton: Skeleton, dimensions: np.ndarray) -> Float[np.ndarray, "3 vectors"]:
    """The positions that `forward` gives for a pose of zeros, without compiling anything."""
    tables = _tables(skeleton)
    offsets = tables.offsets @ dimensions
    return offsets + offsets[:, : len(skeleton.segments)] @ tables.paths
