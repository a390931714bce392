"""A body and its poses as a BVH file: centimetres, y up, and a rest pose that faces +z."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.body import Body
from jaxtrack.io.mocap._capture import TO_Z_UP

_CENTIMETRES = 100
_WORLD_AXES = TO_Z_UP["y"].T
_SEGMENT_AXES = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])  # forward, left, up become z, x, y


@dataclass
class _Node:
    name: str
    offset: np.ndarray
    angles: np.ndarray  # (frames, 3) degrees
    children: list["_Node"] = field(default_factory=list)


def _euler(turns: np.ndarray, order: str) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # the angles still give the right rotation
        return np.degrees(
            np.unwrap(scipy.spatial.transform.Rotation.from_matrix(turns).as_euler(order), axis=0)
        )


def _tree(body: Body, rotations: np.ndarray) -> _Node:
    """A node for each segment and point. A point at a pivot names it, so the knee is `left_knee`."""
    sizes = dict(zip(body.dimension_names, np.asarray(body.dimensions).tolist(), strict=True))

    def offset(terms: tuple) -> np.ndarray:
        return (
            _CENTIMETRES
            * _SEGMENT_AXES
            @ sum((sizes[name] * np.array(xyz) for name, *xyz in terms), np.zeros(3))
        )

    turns = _WORLD_AXES @ rotations @ _SEGMENT_AXES.T
    world = {segment.name: turns[:, index] for index, segment in enumerate(body.skeleton.segments)}
    nodes: dict[str, _Node] = {}
    for segment in body.skeleton.segments:
        if segment.parent is None:
            root = nodes[segment.name] = _Node(segment.name, np.zeros(3), _euler(world[segment.name], "YXZ"))
        else:
            local = world[segment.parent].transpose(0, 2, 1) @ world[segment.name]
            nodes[segment.name] = _Node(segment.name, offset(segment.offset), _euler(local, "ZYX"))
            nodes[segment.parent].children.append(nodes[segment.name])
    for point in body.skeleton.points:
        node = nodes[point.segment]
        if not point.offset and node.name == point.segment:
            node.name = point.name
        else:
            node.children.append(_Node(point.name, offset(point.offset), np.zeros_like(root.angles)))
    return root


def _lines(node: _Node, depth: int, columns: list[np.ndarray]) -> Iterator[str]:
    indent = "\t" * depth
    columns.append(node.angles)
    yield f"{indent}{'JOINT' if depth else 'ROOT'} {node.name}\n{indent}{{\n"
    yield "{}\tOFFSET {:.4f} {:.4f} {:.4f}\n".format(indent, *node.offset)
    if depth:
        yield f"{indent}\tCHANNELS 3 Zrotation Yrotation Xrotation\n"
    else:
        yield "\tCHANNELS 6 Xposition Yposition Zposition Yrotation Xrotation Zrotation\n"
    for child in node.children:
        yield from _lines(child, depth + 1, columns)
    if not node.children:
        # Importers drop a bone of no length, so the tip goes on a little the same way.
        tip = 0.1 * node.offset
        yield "{0}\tEnd Site\n{0}\t{{\n{0}\t\tOFFSET {1:.4f} {2:.4f} {3:.4f}\n{0}\t}}\n".format(indent, *tip)
    yield f"{indent}}}\n"


def write_bvh(path: Path, body: Body, poses: np.ndarray, frame_rate: float) -> None:
    """Write poses that are evenly spaced in time."""
    rotations, origins = jax.device_get(jax.jit(jax.vmap(body.frames))(poses.astype(np.float32)))
    columns = [_CENTIMETRES * origins[:, 0] @ _WORLD_AXES.T]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write("HIERARCHY\n")
        file.writelines(_lines(_tree(body, rotations), 0, columns))
        file.write(f"MOTION\nFrames: {len(poses)}\nFrame Time: {1 / frame_rate:.9f}\n")
        np.savetxt(file, np.hstack(columns), "%.4f")
