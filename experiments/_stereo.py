"""Taycher et al.'s baselines on the 3D points that a stereo camera sees: Condensation, ICP and ELMO.

Each knows the body, the first pose and the pelvis's position.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxtrack as jt
from jaxtrack._numerics.least_squares import least_squares
from jaxtrack.body import Body, Solids
from jaxtrack.exemplars._poses import pose_points

_POINTS = 100
_NOISE = 0.01  # metres, in each coordinate of a point
_DRAWN = 6000  # points on the parts' surfaces, of which the camera sees some
_PIXEL = 0.04  # metres
_SCATTER = 0.03  # metres: the spread of points about the surface that the likelihood allows
_STEP = 0.05  # radians by which each angle wanders in a frame
_ITERATIONS = 8  # of a descent
_LEASH = 0.3  # radians: a weak pull towards a descent's seed, for the angles that no point constrains
_MODES = 5  # ELMO's Gaussians, as in the paper
_BROAD = 0.1  # metres: ELMO's temporal prior, about three times what a joint moves in a frame

_solids = jax.jit(jax.vmap(lambda body, pose: body.view(pose).solids, (None, 0)))


def stereo_points(body: Body, poses: np.ndarray, random: np.random.Generator) -> Float[np.ndarray, "t n 3"]:
    """Noisy points on the surfaces that a camera sees as it looks along +y."""
    clouds, solids = [], jax.device_get(_solids(body, poses))
    for ends, axes, radii, shape in zip(solids.ends, solids.axes, solids.radii, solids.shape, strict=True):
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=0)
        areas = radii.sum(axis=0) * (lengths + radii.sum(axis=0))
        part = random.choice(len(areas), _DRAWN, p=areas / areas.sum())
        # A place past either end lies on that end's cap, at the matching height.
        reach = random.uniform(-radii[0, part], lengths[part] + radii[1, part])
        share = np.clip(reach / (lengths[part] + 1e-9), 0, 1)
        radius = radii[0, part] + share * (radii[1, part] - radii[0, part])
        rise, angle = (reach - share * lengths[part]) / radius, random.uniform(0, 2 * np.pi, _DRAWN)
        rise *= np.where(np.sum((ends[:, 1] - ends[:, 0]) * axes[:, 2], axis=0) < 0, -1, 1)[part]
        ring = np.sqrt(np.maximum(1 - rise**2, 0))
        local = radius * shape[:, part] * np.array([ring * np.cos(angle), ring * np.sin(angle), rise])
        points = (
            (1 - share) * ends[:, 0, part] + share * ends[:, 1, part] + np.sum(axes[..., part] * local, 1)
        )
        points = points.T[np.argsort(points[1])]
        visible = points[np.unique(np.round(points[:, ::2] / _PIXEL), axis=0, return_index=True)[1]]
        clouds.append(random.normal(random.choice(visible, _POINTS), _NOISE))
    return np.array(clouds, np.float32)


def _distances(solids: Solids, points: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """About how far each point lies from the nearest part's surface."""

    def nearer(nearest: Array, part: Solids) -> tuple[Array, None]:
        axis, offsets = part.ends[:, 1] - part.ends[:, 0], points.T - part.ends[:, :1]
        share = jnp.clip(axis @ offsets / (axis @ axis + 1e-9), 0, 1)
        local = (part.axes / part.shape[None]).T @ (offsets - axis[:, None] * share[None])
        radius = part.radii[0] + share * (part.radii[1] - part.radii[0])
        return jnp.minimum(
            nearest, jnp.abs(jnp.sqrt(local[0] ** 2 + local[1] ** 2 + local[2] ** 2) - radius)
        ), None

    parts = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), solids)
    return jax.lax.scan(nearer, jnp.full(len(points), jnp.inf), parts)[0]


def _pose(body: Body, angles: Array) -> Array:
    return jnp.clip(jnp.pad(angles, (3, 0)), *body.skeleton.limits)


def _wander(body: Body, step: Array, angles: Array, _: None) -> jt.Normal:
    return jt.Normal(_pose(body, angles)[3:], step)


def _fit(body: Body, scatter: Array, angles: Array, points: Array) -> Array:
    return -0.5 * jnp.sum((_distances(body.view(_pose(body, angles)).solids, points) / scatter) ** 2)


def condensation(
    body: Body, start: np.ndarray, points: np.ndarray, particles: int
) -> Float[np.ndarray, "t dofs"]:
    """The mean poses of a bootstrap filter."""
    model = jt.Model(
        jt.Normal(start[3:], 0.01),
        jax.tree_util.Partial(_wander, body, jnp.float32(_STEP)),
        jax.tree_util.Partial(_fit, body, jnp.float32(_SCATTER)),
    )
    angles = jt.run(jt.particle_filter(model, particles, threshold=1.0), jax.random.key(0), points).mean
    return np.pad(angles, ((0, 0), (3, 0)))


def _descend(body: Body, points: Array, seed: Array) -> tuple[Array, Array]:
    """The nearest mode of the likelihood, and its log value. Each step matches the points afresh."""

    def residuals(angles: Array) -> Array:
        misses = _distances(body.view(_pose(body, angles)).solids, points)
        return jnp.concatenate([misses / _SCATTER, (angles - seed) / _LEASH])

    angles = _pose(body, least_squares(residuals, seed, _ITERATIONS)[0])[3:]
    return angles, _fit(body, jnp.float32(_SCATTER), angles, points)


@jax.jit
def icp(body: Body, start: Array, points: Array) -> Float[Array, "t dofs"]:
    """Articulated iterative closest points: in each frame, a descent from the pose of the frame before."""

    def step(angles: Array, cloud: Array) -> tuple[Array, Array]:
        angles, _ = _descend(body, cloud, angles)
        return angles, _pose(body, angles)

    return jax.lax.scan(step, start[3:], points)[1]


@jax.jit
def elmo(
    body: Body, start: Array, points: Array, exemplars: Float[Array, "t k dofs"]
) -> Float[Array, "t dofs"]:
    """Exploring likelihood modes: the heaviest of five Gaussians in each frame.

    Descents from the last frame's modes, and from `exemplars` that look like this frame, find the modes of
    the likelihood. A broad prior around the last modes then weights them, and the heaviest are kept.
    """

    def places(angles: Array) -> Array:
        return pose_points(jax.vmap(lambda own: body.joints(_pose(body, own)))(angles))

    def step(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (before, log_weights), (cloud, alike) = carry, frame
        modes, fits = jax.vmap(_descend, (None, None, 0))(body, cloud, jnp.vstack([before, alike[:, 3:]]))
        squares = jnp.sum((places(modes)[:, None] - places(before)[None]) ** 2, axis=-1)
        log_priors = jax.nn.logsumexp(log_weights[None] - 0.5 * squares / _BROAD**2, axis=1)
        scores, kept = jax.lax.top_k(fits + log_priors, _MODES)
        return (modes[kept], jax.nn.log_softmax(scores)), _pose(body, modes[kept[0]])

    return jax.lax.scan(step, (jnp.tile(start[3:], (_MODES, 1)), jnp.zeros(_MODES)), (points, exemplars))[1]
