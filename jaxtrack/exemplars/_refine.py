"""Fitting a pose and a build to a silhouette, by robust least squares on distances between contours."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float
from scipy import ndimage

from jaxtrack._numerics.least_squares import least_squares
from jaxtrack.body import Body, Outline, View
from jaxtrack.exemplars._candidates import CROP, Candidate
from jaxtrack.exemplars._foreground import closed
from jaxtrack.exemplars._poses import DOFS
from jaxtrack.exemplars._render import viewpoint
from jaxtrack.motion import PosePrior
from jaxtrack.vision import Camera

_CONTOUR_POINTS = 160
_CONTOUR_SD = 1.5  # pixels of the crop, in which a person is about 100 tall
_ITERATIONS = 14
# Ways in which builds differ: the words that pick out dimensions, and the spread of their logarithm.
_BUILDS = (
    (("radius", "depth"), 0.1),
    (("chest_", "waist_", "pelvis_"), 0.08),
    (("thigh ", "shank "), 0.04),
    (("shoulder_width",), 0.06),
)


class Silhouette(NamedTuple):
    """A mask as the fit sees it: each pixel's distance outside it, and points on its contour."""

    outside: Float[np.ndarray, "crop crop"]
    contour: Float[np.ndarray, "2 points"]


def silhouette(candidate: Candidate) -> Silhouette | None:
    """Smooth a candidate's mask and measure it, if it has a contour. Beyond the source image, all is open."""
    mask = ndimage.gaussian_filter(candidate.person, 0.7) > 0.5
    mask |= ndimage.binary_fill_holes(mask) & closed(mask, 2)
    allowed = mask | ~candidate.seen
    outside = ndimage.distance_transform_edt(~allowed) - ndimage.distance_transform_edt(allowed)
    outside -= 0.5 * np.sign(outside)
    across = np.argwhere((mask[:, 1:] != mask[:, :-1]) & (allowed[:, 1:] != allowed[:, :-1])) + np.array(
        [0, 0.5]
    )
    down = np.argwhere((mask[1:] != mask[:-1]) & (allowed[1:] != allowed[:-1])) + np.array([0.5, 0])
    contour = np.concatenate([across, down])[:, ::-1]
    if len(contour) < _CONTOUR_POINTS / 2:
        return None
    contour = contour[np.linspace(0, len(contour) - 1, _CONTOUR_POINTS).astype(int)]
    return Silhouette(outside.astype(np.float32), contour.T.astype(np.float32))


def _view(values: Array, camera: Camera) -> View:
    standard = Body.human()
    names = [f"{name} " for name in standard.dimension_names]
    modes = jnp.array([[sd * any(word in name for word in words) for name in names] for words, sd in _BUILDS])
    change = jnp.sum(values[len(DOFS) :, None] * modes, axis=0)
    return Body(standard.dimensions * jnp.exp(change)).view(values[: len(DOFS)], camera)


def _beyond(outline: Outline, points: Float[Array, "2 n"]) -> Float[Array, " n"]:
    """Each point's signed distance outside the figure. Only its nearest part is differentiated."""

    def distance(parts: Outline, u: Array, v: Array) -> Array:
        u, v = u - parts.start[0], v - parts.start[1]
        along = u * parts.direction[0] + v * parts.direction[1]
        across = v * parts.direction[0] - u * parts.direction[1]
        share = jnp.clip(along / parts.length, 0, 1)
        radius = parts.half_widths[0] + share * (parts.half_widths[1] - parts.half_widths[0])
        return jnp.sqrt(across**2 + ((along - share * parts.length) / parts.bulge) ** 2 + 1e-4) - radius

    nearest = jnp.argmin(jax.vmap(distance, (None, 0, 0))(jax.lax.stop_gradient(outline), *points), axis=1)
    return distance(jax.tree.map(lambda leaf: leaf[..., nearest], outline), *points)


def _rim(outline: Outline) -> Float[Array, "2 n"]:
    """Points along both sides of every part, and its far tip."""
    share = np.array([0.15, 0.5, 0.85] * 2 + [1], np.float32)[:, None]
    side = np.array([1, 1, 1, -1, -1, -1, 0], np.float32)[:, None]
    radius = outline.half_widths[:1] + share * (outline.half_widths[1:] - outline.half_widths[:1])
    along = share * outline.length[None] + (side == 0) * radius * outline.bulge[None]
    points = outline.direction[:, None] * along[None] + outline.normal[:, None] * (side * radius)[None]
    return (outline.start[:, None] + points).reshape(2, -1)


def _robust(distance: Array) -> Array:
    """A residual whose square grows as a Cauchy density's energy does."""
    scaled = distance / _CONTOUR_SD
    square = scaled**2 / 2 + 1e-4
    return scaled * jnp.sqrt(jnp.log1p(square) / square)


class Fits(NamedTuple):
    """Refined poses, with the energy of each, and its joints and outlines in the crop."""

    poses: Float[Array, "n dofs"]
    energies: Float[Array, " n"]
    joints: Float[Array, "n joints 2"]
    outlines: Outline


@jax.jit
def refine(
    guesses: Float[Array, "n dofs"], target: Silhouette, prior: PosePrior, focal: Array, elevation: Array
) -> Fits:
    """Improve each of `first_guesses`."""
    centre = ((CROP - 1) / 2,) * 2
    camera = Camera((CROP, CROP), (focal, focal), centre, viewpoint(elevation).rotation, (0, 0, 0))
    limits = Body.human().skeleton.limits

    def residuals(values: Array) -> Array:
        pose, outline = values[: len(DOFS)], _view(values, camera).outline
        assert outline is not None
        sticking_out = map_coordinates(target.outside, list(_rim(outline)[::-1]), 1, mode="nearest")
        distances = jnp.concatenate(
            [jnp.maximum(sticking_out, 0), _beyond(outline, jnp.asarray(target.contour))]
        )
        beyond_limits = (pose - jnp.clip(pose, *limits)) / 0.05
        return jnp.concatenate(
            [_robust(distances), prior.residuals(pose), beyond_limits, values[len(DOFS) :]]
        )

    def fit(guess: Array) -> Fits:
        values, energy, _ = least_squares(residuals, jnp.pad(guess, (0, len(_BUILDS))), _ITERATIONS)
        view = _view(values, camera)
        assert view.outline is not None
        return Fits(values[: len(DOFS)], energy, camera.project(view.joints), view.outline)

    return jax.vmap(fit)(guesses)
