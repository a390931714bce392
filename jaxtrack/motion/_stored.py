"""Saving and loading for a learned motion model whose arrays have sizes that the fit chose."""

from pathlib import Path
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtrack._archive import read_arrays, read_shipped, write_arrays
from jaxtrack._errors import InputError


class Stored(eqx.Module):
    """A model of some `kind` whose fitted arrays have the `_shapes` given; a name stands for any one size."""

    kind: ClassVar[str]
    _shapes: ClassVar[dict[str, tuple[int | str, ...]]]

    @classmethod
    def load(cls, path: str | Path | None = None) -> Self:
        """Read a saved model. The default was fitted to walks from the CMU motion capture database."""
        arrays = read_shipped(cls.kind) if path is None else read_arrays(path, cls.kind, cls._shapes)
        sizes: dict[str, int] = {}
        for name, shape in cls._shapes.items():
            value = arrays[name]
            found = zip(shape, value.shape, strict=False)
            expected = tuple(
                sizes.setdefault(axis, n) if isinstance(axis, str) else axis for axis, n in found
            )
            if value.ndim != len(shape) or value.shape != expected or value.dtype.kind != "f":
                raise InputError(f"{path}: {name} has shape {value.shape} and type {value.dtype}")
            if not value.size or not np.isfinite(value).all():
                raise InputError(f"{path}: {name} is empty or holds a value that is not finite")
        return cls(**{name: jnp.asarray(arrays[name].astype(np.float32)) for name in cls._shapes})

    def save(self, path: str | Path) -> None:
        """Write the fitted arrays as a versioned NumPy archive."""
        with open(path, "wb") as file:
            write_arrays(file, self.kind, {name: getattr(self, name) for name in self._shapes})
