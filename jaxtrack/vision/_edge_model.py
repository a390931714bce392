"""The statistics of steered filter responses on edges, and the plain likelihood kernel."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxtrack._archive import read_arrays, read_shipped, write_arrays
from jaxtrack._errors import InputError
from jaxtrack._numerics.tracing import is_traced
from jaxtrack.vision._edge_densities import log_beta, log_phase, phase_error_and_level
from jaxtrack.vision._steerable import SteerablePyramid, checked_wavelengths

_KIND = "edges"
_PAIRS = ("mixing", "amplitude", "off_edge_amplitude")


def inside(coordinate: Array, size: int) -> Array:
    """1 inside an image, falling to 0 over its outermost pixel, where the filters see only padding."""
    return jnp.clip(jnp.minimum(coordinate, size - 1 - coordinate), 0, 1)


class EdgeModel(eqx.Module):
    """How filters respond on an edge when they are steered to it (Poon and Fleet 2002, (5) and (6)).

    Phase is a mixture of a peak at ±π/2 and a uniform density, whose mixing probability is linear in log
    amplitude. Log amplitude follows a Beta density. Off edges, phase is uniform. Densities are relative to
    the uniform density, so a log likelihood of zero carries no evidence and suits an occluded sample.

    Attributes:
        wavelengths: of the filters, in pixels. Each array has a row for each.
        mixing: the linear mixing probability ε at the lowest and the highest log amplitude, before it is
            clipped to (0, 1).
        phase_width: σ of the peak, in radians.
        amplitude: the Beta density's (a, b) on edges.
        off_edge_amplitude: the same away from edges.
        phase_power: exponent k of a generalised Laplacian peak, or None for a Gaussian (k = 2).
    """

    wavelengths: tuple[float, ...] = eqx.field(static=True, converter=checked_wavelengths)
    mixing: Float[Array, "wavelengths 2"]
    phase_width: Float[Array, "wavelengths"]
    amplitude: Float[Array, "wavelengths 2"]
    off_edge_amplitude: Float[Array, "wavelengths 2"]
    phase_power: Float[Array, "wavelengths"] | None = None

    def __check_init__(self) -> None:
        for name, value in self._arrays().items():
            shape = (len(self.wavelengths), 2) if name in _PAIRS else (len(self.wavelengths),)
            if np.shape(value) != shape:
                raise InputError(f"an edge model's {name} must have shape {shape}, not {np.shape(value)}")

    def _arrays(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if name != "wavelengths" and value is not None}

    @classmethod
    def load(cls, path: str | Path | None = None) -> "EdgeModel":
        """Read a saved model. The default was fitted to BSDS500 at wavelengths of 4, 8 and 16 pixels."""
        required = ("wavelengths", "phase_width", *_PAIRS)
        arrays = read_shipped(_KIND) if path is None else read_arrays(path, _KIND, required)
        try:
            values = {
                name: arrays[name].astype(np.float32) for name in (*required, "phase_power") if name in arrays
            }
            for name, value in values.items():
                if not np.all(np.isfinite(value) & ((value > 0) | (name == "mixing"))):
                    raise InputError(f"{name} holds an impossible value")
            return cls(tuple(values.pop("wavelengths")), **jax.device_put(values))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: {error}") from error

    def save(self, path: str | Path) -> None:
        """Write the model as a versioned NumPy archive."""
        with open(path, "wb") as file:
            write_arrays(file, _KIND, {"wavelengths": self.wavelengths, **self._arrays()})

    def select(self, wavelengths: Sequence[float]) -> "EdgeModel":
        """The model for some of its wavelengths."""
        wavelengths = checked_wavelengths(wavelengths)
        if missing := [wavelength for wavelength in wavelengths if wavelength not in self.wavelengths]:
            raise InputError(f"the edge model has wavelengths {self.wavelengths}, and lacks {missing}")
        rows = np.array([self.wavelengths.index(wavelength) for wavelength in wavelengths])

        def chosen(value: Array) -> Array:
            return value[rows] if is_traced(value) else jax.device_put(np.asarray(value)[rows])

        return EdgeModel(wavelengths, **jax.tree.map(chosen, self._arrays()))

    def log_density(
        self, responses: Complex[ArrayLike, "*n wavelengths"], *, ratio: bool = True
    ) -> Float[Array, "*n wavelengths"]:
        """Log density of responses on an edge: against off-edge statistics, or else against uniform."""
        responses = jnp.asarray(responses)
        if responses.shape[-1:] != (len(self.wavelengths),):
            raise InputError(f"expected responses at {self.wavelengths}, not of shape {responses.shape}")

        def at_wavelength(row: EdgeModel, response: Array) -> Array:
            return row_log_density(row, *phase_error_and_level(response), ratio)

        return jax.vmap(at_wavelength, in_axes=(0, -1), out_axes=-1)(self, responses)

    def log_likelihood(
        self,
        pyramid: SteerablePyramid,
        points: Float[ArrayLike, "*n 2"],
        normals: Float[ArrayLike, "*n 2"],
        *,
        ratio: bool = True,
    ) -> Float[Array, "*n"]:
        """Log likelihood of an edge at each pixel (u, v) with its unit normal, summed over wavelengths.

        It is zero outside the image. This is the plain kernel; `EdgeTable` is the fast one.
        """
        if pyramid.wavelengths != self.wavelengths:
            raise InputError(f"the pyramid has wavelengths {pyramid.wavelengths}, not {self.wavelengths}")
        points = jnp.asarray(points, dtype=jnp.float32)
        total = self.log_density(pyramid.response(points, normals), ratio=ratio).sum(-1)
        height, width = pyramid.basis.shape[-2:]
        return total * inside(points[..., 0], width) * inside(points[..., 1], height)


def row_log_density(row: EdgeModel, squared_error: Array, level: Array, ratio: bool) -> Array:
    """The log density under one wavelength's row of a model's arrays."""
    phase = log_phase(squared_error, level, row.mixing, row.phase_width, row.phase_power)
    return phase + log_beta(level, row.amplitude, row.off_edge_amplitude if ratio else None)
