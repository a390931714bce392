"""Spreading the leading axis of arrays over a mesh of devices."""

from typing import TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtrack._errors import InputError

T = TypeVar("T")


def check_mesh(mesh: Mesh | None, name: str, count: int) -> Mesh | None:
    """The same devices with automatic axes, on which the compiler places the collectives."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    if count % mesh.size:
        raise InputError(f"{name} ({count}) must be a multiple of the mesh's {mesh.size} devices")
    return Mesh(mesh.devices, mesh.axis_names)


def shard(tree: T, mesh: Mesh | None) -> T:
    """Split every leaf's leading axis over all the axes of the mesh."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
