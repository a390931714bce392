"""The exemplars that Conditional Random People tracks on: postures, each seen from all round."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, UInt32
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from jaxtrack._archive import read_arrays, write_arrays
from jaxtrack._errors import InputError
from jaxtrack.body import Body
from jaxtrack.exemplars._batches import in_batches
from jaxtrack.exemplars._embedding import WORD, Embedding, checked_embedding, hamming
from jaxtrack.exemplars._poses import DOFS, HEADING, joints_of, pose_points, thinned
from jaxtrack.exemplars._render import render

_CELL_NEIGHBOURS = 50  # a cell's radius is the median distance to this many
_LARGEST = 2**28  # exemplars × neighbours: a table of 1 GB
_STORED = ("postures", "elevation", "codes", "nearby", "radii", "bins", "thresholds")


@jax.jit
def _codes(embedding: Embedding, elevation: Array, poses: Array) -> Array:
    return jax.vmap(lambda pose: embedding(render(Body.human(), pose, elevation)))(poses)


def _headings(views: int) -> np.ndarray:
    return (2 * np.pi / views * np.arange(views)).astype(np.float32)


def _turned_poses(postures: np.ndarray, views: int) -> Float[np.ndarray, "n dofs"]:
    poses = np.repeat(postures, views, axis=0)
    poses[:, HEADING] = np.tile(_headings(views), len(postures))
    return poses


def _turned_joints(postures: np.ndarray, views: int) -> Float[np.ndarray, "n joints 3"]:
    x, y, z = np.moveaxis(in_batches(joints_of, postures)[:, None], -1, 0)
    ground = (x + 1j * y) * np.exp(1j * _headings(views))[:, None]
    return np.stack(np.broadcast_arrays(ground.real, ground.imag, z), axis=-1).reshape(-1, z.shape[-1], 3)


def _nearest(postures: np.ndarray, views: int, count: int, progress: bool) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours and cell radius of each posture's first view, which turn with it."""
    points = pose_points(_turned_joints(postures, views))
    points = points @ np.linalg.eigh(points.T @ points)[1]  # a tree splits best along principal axes
    tree, found = KDTree(points), []
    wanted = range(1, min(max(count, _CELL_NEIGHBOURS + 1), len(points)) + 1)
    with tqdm(total=len(postures), desc="neighbours", unit=" postures", disable=not progress) as bar:
        for queries in np.array_split(points[::views], -(-len(postures) // 256)):
            found.append(tree.query(queries, wanted))
            bar.update(len(queries))
    distances, indices = (np.concatenate(column) for column in zip(*found, strict=True))
    radii = np.median(distances[:, 1 : _CELL_NEIGHBOURS + 1], axis=1)
    return indices[:, :count].astype(np.int32), np.maximum(radii, 1e-4).astype(np.float32)


class Database(eqx.Module):
    """Rendered exemplars with their codes and neighbours. Row `posture * views + view` is one exemplar.

    Attributes:
        embedding: what made the codes, and must also encode the pictures that are looked up.
        elevation: the angle at which the camera looks down, in radians.
        poses: at the origin, in front of a camera that looks along +y.
        joints: `body.JOINTS` of a body 1.7 m tall in those poses, in metres.
        codes: the embeddings of their pictures.
        neighbours: the rows nearest to each, nearest first. Distance is the root mean square over the
            shoulders, elbows, wrists, hips, knees and ankles.
        radii: the median distance from each to its 50 nearest, in metres.
        views: how many evenly spaced headings each posture has.
    """

    embedding: Embedding
    elevation: Float[Array, ""]
    poses: Float[Array, "n dofs"]
    joints: Float[Array, "n joints 3"]
    codes: UInt32[Array, "n words"]
    neighbours: Int[Array, "n k"]
    radii: Float[Array, " n"]
    views: int = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        return (
            f"Database({len(self)} exemplars: {len(self) // self.views} postures from {self.views} sides, "
            f"{self.embedding.bits} bits, {self.neighbours.shape[1]} neighbours)"
        )

    @classmethod
    def build(
        cls,
        poses: Float[ArrayLike, "frames dofs"],
        *,
        views: int = 24,
        elevation: float = 0.1,
        spacing: float = 0.03,
        neighbours: int = 256,
        embedding: Embedding | None = None,
        progress: bool = False,
    ) -> "Database":
        """Render and index human poses and their mirror images.

        Args:
            poses: as `body.retarget` gives them; position and heading are ignored.
            views: headings for each posture.
            elevation: the angle at which the camera looks down on the person, in radians.
            spacing: leave out a posture within this many metres of one that was kept.
            neighbours: how many exemplars can follow each one.
            embedding: by default, the shipped one.
            progress: show progress bars.
        """
        cls.check_settings(views, elevation, spacing, neighbours)
        embedding = Embedding.load() if embedding is None else embedding
        postures = thinned(np.asarray(poses), spacing)
        _check_size(len(postures) * views, neighbours)
        codes = in_batches(
            lambda batch: _codes(embedding, np.float32(elevation), batch),
            _turned_poses(postures, views),
            progress="rendering" if progress else None,
        )
        return _assemble(
            embedding, elevation, postures, codes, *_nearest(postures, views, neighbours, progress)
        )

    def nearest(self, code: UInt32[ArrayLike, " words"], count: int = 50) -> Int[Array, " count"]:
        """The rows whose codes are nearest to this one, nearest first: the paper's k-NN baseline."""
        if jnp.ndim(code) != 1 or count < 1:
            raise InputError(f"give one code and a positive count, not shape {jnp.shape(code)} and {count}")
        return jax.lax.top_k(-hamming(self.codes, code).astype(jnp.float32), min(count, len(self)))[1]

    def save(self, path: str | Path, *, source: str = "") -> None:
        """Write the database as a versioned NumPy archive, with a note of what it was made from."""
        first = slice(None, None, self.views)
        arrays = {"postures": self.poses[first], "nearby": self.neighbours[first], "radii": self.radii[first]}
        arrays |= {"elevation": self.elevation, "codes": self.codes} | dataclasses.asdict(self.embedding)
        with open(path, "wb") as file:
            write_arrays(file, "exemplars", arrays | {"source": source})

    @classmethod
    def load(cls, path: str | Path) -> "Database":
        """Read what `save` or `jaxtrack exemplars` wrote."""
        arrays = read_arrays(path, "exemplars", _STORED)
        embedding = checked_embedding(arrays, path)
        postures, elevation, codes, nearby, radii = (arrays[name] for name in _STORED[:5])
        count, words = radii.size, embedding.bits // WORD
        views = max(1, codes.size // max(1, count * words))
        expected = {
            "postures": ((count, len(DOFS)), np.float32),
            "elevation": ((), np.float32),
            "codes": ((count * views, words), np.uint32),
            "nearby": ((count, nearby.size // max(1, count)), np.int32),
            "radii": ((count,), np.float32),
        }
        for name, (shape, dtype) in expected.items():
            value = arrays[name]
            if value.shape != shape or value.dtype != dtype or not value.size or not np.isfinite(value).all():
                raise InputError(f"{path}: {name} must be finite {dtype.__name__} with shape {shape}")
        if nearby.min() < 0 or nearby.max() >= len(codes) or radii.min() <= 0:
            raise InputError(f"{path}: its neighbours or radii are out of range")
        _check_size(len(codes), nearby.shape[1])
        return _assemble(embedding, float(elevation), postures, codes, nearby, radii)

    @staticmethod
    def stored_source(path: Path) -> str | None:
        """The note that was saved with a database; None if the file is absent or is anything else."""
        try:
            return str(read_arrays(path, "exemplars", ("source",))["source"])
        except InputError:
            return None

    @staticmethod
    def check_settings(views: int, elevation: float, spacing: float, neighbours: int) -> None:
        """Refuse settings that `Database.build` cannot use."""
        for name, value in (("views", views), ("neighbours", neighbours)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise InputError(f"{name} must be a whole number of at least 1, not {value}")
        if not abs(elevation) <= np.pi / 2:
            raise InputError(
                f"elevation must be within a quarter turn of level, not {np.degrees(elevation):g}°"
            )
        if not 0 <= spacing < np.inf:
            raise InputError(f"spacing must be zero or more metres, not {spacing}")


def _check_size(exemplars: int, neighbours: int) -> None:
    if exemplars * max(min(neighbours, exemplars), 64) > _LARGEST:
        raise InputError(
            f"{exemplars} exemplars with {neighbours} neighbours each are too many to hold; "
            "use fewer views or neighbours, or a wider spacing"
        )


def _assemble(
    embedding: Embedding,
    elevation: float,
    postures: np.ndarray,
    codes: np.ndarray,
    nearby: np.ndarray,
    radii: np.ndarray,
) -> Database:
    """Spread what is known of each posture's first view over all its views."""
    views = len(codes) // len(postures)
    table = np.empty((len(postures), views, nearby.shape[1]), np.int32)
    for view in range(views):
        table[:, view] = nearby - nearby % views + (nearby + view) % views
    return Database(
        embedding,
        jnp.asarray(np.float32(elevation)),
        jnp.asarray(_turned_poses(postures, views)),
        jnp.asarray(_turned_joints(postures, views)),
        jnp.asarray(codes),
        jnp.asarray(table.reshape(len(codes), -1)),
        jnp.asarray(np.repeat(radii, views)),
        views,
    )
