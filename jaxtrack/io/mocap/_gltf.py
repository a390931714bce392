"""A body and its motion as binary glTF 2.0: a skinned figure in metres, with y up, that faces +z at rest."""

import json
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.body import Part
from jaxtrack.io.mocap._capture import TO_Z_UP
from jaxtrack.io.mocap._posed import Posed

_WORLD_AXES = TO_Z_UP["y"].T
_REST_AXES = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])  # forward, left, up become z, x, y
_AROUND, _PER_CAP = 16, 6  # vertices round a part, and rings in each of its ends
_COLOURS = {"left": (1.0, 0.35, 0.03, 1), "right": (0.05, 0.48, 1.0, 1), "middle": (0.8, 0.8, 0.8, 1)}
_COMPONENTS = {"<f4": 5126, "<u2": 5123}
_TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
_VERTICES, _INDICES = 34962, 34963  # what a buffer is bound as


class _Buffer:
    """The file's binary part, and the tables that describe it."""

    def __init__(self) -> None:
        self.content = bytearray()
        self.views: list[dict[str, Any]] = []
        self.accessors: list[dict[str, Any]] = []

    def add(self, values: np.ndarray, kind: str = "<f4", target: int | None = None) -> int:
        rows = np.ascontiguousarray(values, kind).reshape(len(values), -1)
        view = {"buffer": 0, "byteOffset": len(self.content), "byteLength": rows.nbytes}
        self.views.append(view | ({"target": target} if target else {}))
        self.content += rows.tobytes() + bytes(-rows.nbytes % 4)
        self.accessors.append(
            {
                "bufferView": len(self.views) - 1,
                "componentType": _COMPONENTS[kind],
                "count": len(rows),
                "type": _TYPES[rows.shape[1]],
                "min": rows.min(0).tolist(),
                "max": rows.max(0).tolist(),
            }
        )
        return len(self.accessors) - 1


def _surface(posed: Posed, part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices and normals in the segment's frame, and triangles."""
    ends, radii = (
        [posed.offset(part.start), posed.offset(part.end)],
        [posed.size(name) for name in part.radii],
    )
    along = ends[1] - ends[0] if (ends[1] != ends[0]).any() else np.eye(3)[2]
    along /= np.linalg.norm(along)
    axes = np.array([np.cross(np.eye(3)[1], along), np.eye(3)[1], along])
    shape = np.array([posed.size(part.depth) / radii[0] if part.depth else 1, 1, part.cap])
    quarter = np.linspace(0, np.pi / 2 - 0.01, _PER_CAP)
    up, around = np.meshgrid(
        np.append(-quarter[::-1], quarter), np.arange(_AROUND) * 2 * np.pi / _AROUND, indexing="ij"
    )
    sphere = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1).reshape(
        2, -1, 3
    )
    vertices = np.concatenate(
        [end + radius * half * shape @ axes for end, radius, half in zip(ends, radii, sphere, strict=True)]
    )
    normals = sphere.reshape(-1, 3) / shape @ axes
    here = np.arange(len(vertices)).reshape(-1, _AROUND)
    beside = np.roll(here, -1, 1)
    triangles = np.stack([here[:-1], beside[:-1], beside[1:], here[:-1], beside[1:], here[1:]], -1)
    return vertices, normals / np.linalg.norm(normals, axis=1, keepdims=True), triangles.ravel()


def _bone_axes(posed: Posed, segment: str) -> np.ndarray:
    """A bone's axes in its segment's frame. Its y runs along it, which is how Blender draws bones."""
    skeleton = posed.body.skeleton
    tips = [s.offset for s in skeleton.segments if s.parent == segment]
    tips += [part.end for part in skeleton.parts if part.segment == segment]
    along = next((tip for tip in map(posed.offset, tips) if tip.any()), np.eye(3)[2])
    return scipy.spatial.transform.Rotation.align_vectors(along, np.eye(3)[2])[0].as_matrix() @ _REST_AXES.T


def _quaternions(matrices: np.ndarray) -> np.ndarray:
    """With signs that follow on, so that a player turns the short way between frames."""
    turns = scipy.spatial.transform.Rotation.from_matrix(matrices).as_quat()
    flips = np.where((turns[1:] * turns[:-1]).sum(1) < 0, -1, 1)
    return turns * np.cumprod(np.append(1, flips))[:, None]


def _bones(posed: Posed, first: int) -> tuple[list[dict[str, Any]], np.ndarray]:
    """A node for each segment and then each point, numbered from `first`, and their places at rest."""
    skeleton = posed.body.skeleton
    rows = [(s.name, s.parent, s.offset, _bone_axes(posed, s.name)) for s in skeleton.segments]
    rows += [(p.name, p.segment, p.offset, _bone_axes(posed, p.segment)) for p in skeleton.points]
    nodes: list[dict[str, Any]] = []
    places = np.tile(np.eye(4), (len(rows), 1, 1))
    for index, (name, parent, offset, axes) in enumerate(rows):
        above = np.eye(4) if parent is None else places[posed.index(parent)]
        places[index, :3, :3] = _REST_AXES @ axes
        places[index, :3, 3] = above[:3, 3] + _REST_AXES @ posed.offset(offset)
        if parent is None:
            places[index, 1, 3] = -posed.body.rest_joints[:, 2].min()  # standing on the floor
        else:
            nodes[posed.index(parent)].setdefault("children", []).append(first + index)
        local = np.linalg.solve(above, places[index])
        nodes.append(
            {
                "name": name,
                "translation": local[:3, 3].tolist(),
                "rotation": _quaternions(local[None, :3, :3])[0].tolist(),
            }
        )
    return nodes, places


def _primitives(posed: Posed, places: np.ndarray, buffer: _Buffer) -> list[dict[str, Any]]:
    """A rigid surface for each part, bound wholly to its segment's bone."""
    primitives = []
    for part in posed.body.skeleton.parts:
        (vertices, normals, triangles), bone = _surface(posed, part), posed.index(part.segment)
        first, side = np.tile([1, 0, 0, 0], (len(vertices), 1)), part.name.split("_")[0]
        attributes = {
            "POSITION": buffer.add(vertices @ _REST_AXES.T + places[bone, :3, 3], target=_VERTICES),
            "NORMAL": buffer.add(normals @ _REST_AXES.T, target=_VERTICES),
            "JOINTS_0": buffer.add(bone * first, "<u2", _VERTICES),
            "WEIGHTS_0": buffer.add(first, target=_VERTICES),
        }
        material = list(_COLOURS).index(side if side in _COLOURS else "middle")
        primitives.append(
            {
                "attributes": attributes,
                "indices": buffer.add(triangles, "<u2", _INDICES),
                "material": material,
            }
        )
    return primitives


def _channels(posed: Posed, buffer: _Buffer) -> list[tuple[int, str, dict[str, int]]]:
    """The bone, the property and the sampler of each."""
    tracks = [(0, "translation", posed.origins[:, 0] @ _WORLD_AXES.T)]
    for index, segment in enumerate(posed.body.skeleton.segments):
        above = _WORLD_AXES if segment.parent is None else _bone_axes(posed, segment.parent).T
        turns = above @ posed.turn(segment.name, segment.parent) @ _bone_axes(posed, segment.name)
        tracks.append((index, "rotation", _quaternions(turns)))
    times = buffer.add(posed.times)
    return [(bone, kind, {"input": times, "output": buffer.add(values)}) for bone, kind, values in tracks]


def write_gltf(path: Path, people: Mapping[str, Posed]) -> None:
    """Write one scene and one animation, with a key for each frame at its own time.

    `people` has the names of the armatures. The mesh of `person_1` is `body_1`.
    """
    buffer = _Buffer()
    nodes: list[dict[str, Any]] = []
    roots, skins, meshes, channels = [], [], [], []
    for index, (person, posed) in enumerate(people.items()):
        first, body = len(nodes), person.replace("person", "body")
        bones, places = _bones(posed, first)
        nodes += [*bones, {"name": person, "children": [first]}, {"name": body, "mesh": index, "skin": index}]
        roots += [len(nodes) - 2, len(nodes) - 1]
        joints, binding = list(range(first, first + len(bones))), np.linalg.inv(places).swapaxes(1, 2)
        skins.append({"name": person, "joints": joints, "inverseBindMatrices": buffer.add(binding)})
        meshes.append({"name": body, "primitives": _primitives(posed, places, buffer)})
        channels += [(first + bone, kind, sampler) for bone, kind, sampler in _channels(posed, buffer)]
    animation = {
        "name": "motion",
        "samplers": [sampler for _, _, sampler in channels],
        "channels": [
            {"sampler": i, "target": {"node": node, "path": kind}}
            for i, (node, kind, _) in enumerate(channels)
        ],
    }
    content = {
        "asset": {"version": "2.0", "generator": "jaxtrack"},
        "scene": 0,
        "scenes": [{"nodes": roots}],
        "nodes": nodes,
        "skins": skins,
        "meshes": meshes,
        "materials": [
            {"name": name, "pbrMetallicRoughness": {"baseColorFactor": colour, "metallicFactor": 0}}
            for name, colour in _COLOURS.items()
        ],
        "animations": [animation],
        "accessors": buffer.accessors,
        "bufferViews": buffer.views,
        "buffers": [{"byteLength": len(buffer.content)}],
    }
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).encode()
    text += b" " * (-len(text) % 4)
    chunks = (
        struct.pack("<I4s", len(text), b"JSON")
        + text
        + struct.pack("<I4s", len(buffer.content), b"BIN")
        + buffer.content
    )
    path.write_bytes(struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks)
