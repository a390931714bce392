"""Filter responses on and off labelled boundaries: the data to which edge statistics are fitted."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from jaxtrack._errors import InputError
from jaxtrack.vision._steerable import SteerablePyramid, checked_image, checked_wavelengths

_BLUR = 1.5  # pixels; merges labels that disagree slightly, and removes their staircase
_AGREEMENT = 0.5  # the least mass across a ridge, where 1 is a line that every labeller drew
_CLEARANCE = 3.0  # pixels between an off-edge sample and the nearest label
_BATCH = 2048  # samples per call, so that the responses compile once per image size

_response = eqx.filter_jit(SteerablePyramid.response)


class EdgeSamples(NamedTuple):
    """Complex responses for each wavelength: steered to boundaries, and steered at random elsewhere."""

    wavelengths: tuple[float, ...]
    on_edge: Sequence[Complex[np.ndarray, "_"]]
    off_edge: Sequence[Complex[np.ndarray, "_"]]


def ridges(boundaries: Float[np.ndarray, "h w"]) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "n 2"]]:
    """Sub-pixel points (u, v) and unit normals along the ridges of a blurred boundary map."""
    height, du, dv, duu, duv, dvv = (
        scipy.ndimage.gaussian_filter(boundaries, _BLUR, order=order)
        for order in [(0, 0), (0, 1), (1, 0), (0, 2), (1, 1), (2, 0)]
    )
    v, u = np.nonzero(height * np.sqrt(2 * np.pi) * _BLUR >= _AGREEMENT)
    hessians = np.stack([duu[v, u], duv[v, u], duv[v, u], dvv[v, u]], axis=-1).reshape(-1, 2, 2)
    curvatures, axes = np.linalg.eigh(hessians)
    normals = axes[:, :, 0]
    shift = (normals[:, 0] * du[v, u] + normals[:, 1] * dv[v, u]) / np.maximum(-curvatures[:, 0], 1e-9)
    straight = np.abs(curvatures[:, 1]) < -0.3 * curvatures[:, 0]  # not a corner, junction or end
    keep = straight & (np.abs(shift) <= 0.6)
    return (np.stack([u, v], axis=-1) + shift[:, None] * normals)[keep], normals[keep]


def _spaced(points: np.ndarray, spacing: float) -> list[int]:
    """Indices of points that are at least `spacing` apart."""
    free, chosen = np.ones(len(points), dtype=bool), []
    tree = scipy.spatial.KDTree(points)
    for index in range(len(points)):
        if free[index]:
            chosen.append(index)
            free[tree.query_ball_point(points[index], spacing - 1e-3)] = False
    return chosen


def _responses(pyramid: SteerablePyramid, row: int, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Responses at one wavelength, without the samples whose filters overhang the image."""
    margin = pyramid.wavelengths[row]
    within = np.all((points >= margin) & (points < np.array(pyramid.basis.shape[:1:-1]) - margin), axis=-1)
    count = int(within.sum())
    samples = np.pad(
        np.stack([points, normals], axis=1)[within], [(0, _BATCH - count % _BATCH), (0, 0), (0, 0)]
    )
    batches = samples.astype(np.float32).reshape(-1, _BATCH, 2, 2)
    responses = [_response(pyramid, jnp.asarray(batch[:, 0]), jnp.asarray(batch[:, 1])) for batch in batches]
    return np.concatenate(responses)[:count, row]


def collect_edge_samples(
    labelled: Iterable[tuple[Float[ArrayLike, "h w"], Float[ArrayLike, "h w"]]],
    wavelengths: Sequence[float] = (4, 8, 16),
    *,
    seed: int = 0,
) -> EdgeSamples:
    """Measure responses a wavelength apart, so that they are roughly independent.

    A fit needs at least 50 samples on edges for each wavelength. At a wavelength of 4 pixels, a bias of one
    pixel in the labels removes most of the peak in phase.

    Args:
        labelled: pairs of a grey image and its boundary map, which is 1 on thin boundary lines and 0
            elsewhere. Average the maps of several labellers: boundaries that half of them drew are used.
            The labels alone place the samples, so their errors become part of the fitted statistics.
        wavelengths: of the filters, in pixels.
        seed: for the orientations of the off-edge samples.
    """
    wavelengths = checked_wavelengths(wavelengths)
    random = np.random.default_rng(seed)
    on_edge: list[list[np.ndarray]] = [[] for _ in wavelengths]
    off_edge: list[list[np.ndarray]] = [[] for _ in wavelengths]
    for index, (pixels, labels) in enumerate(labelled):
        image, boundaries = checked_image(pixels), np.asarray(labels, dtype=float)
        if boundaries.shape != image.shape:
            raise InputError(f"image {index} has shape {image.shape}, and its boundaries {boundaries.shape}")
        for name, values in (("grey levels", np.asarray(image)), ("boundaries", boundaries)):
            if not np.all((values >= -1e-3) & (values <= 1 + 1e-3)):
                raise InputError(f"the {name} of image {index} must lie between 0 and 1")
        pyramid = SteerablePyramid(image, wavelengths)
        points, normals = ridges(boundaries)
        clear = scipy.ndimage.distance_transform_edt(boundaries == 0) > _CLEARANCE
        for row, wavelength in enumerate(wavelengths):
            chosen = _spaced(points, wavelength)
            on_edge[row].append(_responses(pyramid, row, points[chosen], normals[chosen]))
            stride = int(np.ceil(wavelength))
            grid = np.argwhere(clear[::stride, ::stride])[:, ::-1] * stride
            angles = random.uniform(0, np.pi, len(grid))
            off_edge[row].append(
                _responses(pyramid, row, grid, np.stack([np.cos(angles), np.sin(angles)], -1))
            )
    if not on_edge[0]:
        raise InputError("no labelled images were given")
    return EdgeSamples(wavelengths, *([np.concatenate(row) for row in rows] for rows in (on_edge, off_edge)))
