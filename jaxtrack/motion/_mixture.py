"""Gaussian mixtures, and the saving and loading that the learned priors share."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Array, Float

from jaxtrack._archive import read_arrays, read_shipped, write_arrays
from jaxtrack._errors import InputError
from jaxtrack.body import DOF_SUBSETS

DOFS = DOF_SUBSETS["all"]
POSTURE = slice(4, len(DOFS))  # the entries of a pose that do not depend on where a person is or faces
_MOST_ROWS = 40_000  # that a fit uses, before their mirror images; neighbouring frames say much the same


class Mixture(eqx.Module):
    """A learned prior built on a Gaussian mixture.

    Attributes:
        log_weights: each component's log weight.
        means: each component's mean.
        whiteners: lower-triangular matrices that make each component standard normal.
    """

    kind: ClassVar[str]
    log_weights: Float[Array, "k"]
    means: Float[Array, "k d"]
    whiteners: Float[Array, "k d d"]

    @staticmethod
    def _coordinates(poses: Any) -> Any:
        """Poses in the coordinates that the model is fitted in."""
        return poses

    @staticmethod
    def _poses(coordinates: Any) -> Any:
        return coordinates

    @classmethod
    def load(cls, path: str | Path | None = None) -> Self:
        """Read a saved model. The default was fitted to the CMU motion capture database."""
        arrays = shipped = read_shipped(cls.kind)
        if path is not None:
            arrays = read_arrays(path, cls.kind, shipped)
            count = arrays["log_weights"].size
            for name, like in shipped.items():
                value = arrays[name]
                if value.shape != (count, *like.shape[1:]) or value.dtype.kind != "f":
                    raise InputError(f"{path}: {name} has shape {value.shape} and type {value.dtype}")
                if not np.isfinite(value).all():
                    raise InputError(f"{path}: {name} holds a value that is not finite")
        return cls(**{name: jax.device_put(arrays[name].astype(np.float32)) for name in shipped})

    def save(self, path: str | Path) -> None:
        """Write the model as a versioned NumPy archive."""
        with open(path, "wb") as file:
            write_arrays(file, self.kind, {f.name: getattr(self, f.name) for f in dataclasses.fields(self)})

    def _log_joint(self, x: Float[Array, "n"]) -> Float[Array, "k"]:
        """Each component's weight times its density at the leading `n` coordinates, up to a constant."""
        size = x.shape[0]
        whiteners = self.whiteners[:, :size, :size]
        centres = jnp.einsum("kij,kj->ki", whiteners, self.means[:, :size], precision="highest")
        white = jnp.matmul(whiteners.reshape(-1, size), x, precision="highest").reshape(-1, size) - centres
        volumes = jnp.sum(jnp.log(jnp.diagonal(whiteners, axis1=1, axis2=2)), axis=1)
        return self.log_weights + volumes - 0.5 * jnp.sum(white**2, axis=1)


def checked_sequences(sequences: Sequence[np.ndarray], components: int) -> list[np.ndarray]:
    """The sequences of poses as arrays, if there are enough of them to fit this many components."""
    arrays = [np.asarray(poses, float) for poses in sequences]
    if any(
        poses.ndim != 2 or poses.shape[1] != len(DOFS) or not np.isfinite(poses).all() for poses in arrays
    ):
        raise InputError(f"each sequence must hold finite poses, with shape (frames, {len(DOFS)})")
    if components < 1 or sum(map(len, arrays)) < 20 * components:
        raise InputError(f"{components} components need at least 20 frames each, not {sum(map(len, arrays))}")
    return arrays


def drawn(rows: Sequence[np.ndarray], weights: Sequence[float] | None, seed: int) -> np.ndarray:
    """The rows of all the sequences; or a sample of them, if they are many or have weights."""
    joined = np.concatenate(rows)
    if weights is None and len(joined) <= _MOST_ROWS:
        return joined
    shares = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
    if shares.shape != (len(rows),) or not (np.isfinite(shares) & (shares > 0)).all():
        raise InputError(f"weights must be {len(rows)} positive numbers, one for each sequence")
    total, count = np.cumsum(np.repeat(shares, list(map(len, rows)))), min(len(joined), _MOST_ROWS)
    marks = (np.arange(count) + np.random.default_rng(seed).random(count)) * total[-1] / count
    return joined[np.searchsorted(total, marks)]


def fit_mixture(points: np.ndarray, components: int, floor: np.ndarray, seed: int) -> tuple[list, np.ndarray]:
    """EM, adding `floor` to every variance. The last component is a broad one for what is unlike the data.

    Returns:
        The arrays of a `Mixture`, and each component's share in each point.
    """
    scaled = points / np.sqrt(points.var(0) + floor)
    shares = np.eye(components)[scipy.cluster.vq.kmeans2(scaled, components, minit="++", rng=seed)[1]]
    broad = 3 * (np.cov(points.T) + np.diag(floor))
    for _ in range(30):
        shares = shares[:, :components] + 1e-6
        counts = shares.sum(0)
        means = np.vstack([shares.T @ points / counts[:, None], points.mean(0)])
        covariances = [np.cov(points.T, aweights=share, bias=True) + np.diag(floor) for share in shares.T]
        whiteners = np.linalg.inv(np.linalg.cholesky([*covariances, broad]))
        log_weights = np.log([*(0.95 * counts / counts.sum()), 0.05])
        distances = [np.sum(((points - m) @ w.T) ** 2, axis=1) for m, w in zip(means, whiteners, strict=True)]
        volumes = np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(1)
        shares = scipy.special.softmax(log_weights + volumes - 0.5 * np.transpose(distances), axis=1)
    return [log_weights, means, whiteners], shares
