"""What the models of particular activities share: scaling, drifting parameters, and finding a start."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import cholesky, solve_factored, solve_triangular
from jaxtrack.body import Body
from jaxtrack.inference import MultivariateNormal
from jaxtrack.motion._mixture import DOFS

GRAVITY = 9.81
_MISFIT = np.array(
    [0.01] * 3 + [0.06] * (len(DOFS) - 3), np.float32
)  # of a start pose to a model: metres, radians


def check_human(body: Body) -> None:
    if body.dofs != DOFS:
        raise InputError("this motion model needs the degrees of freedom of Body.human()")


def leg_length(body: Body) -> Float[Array, ""]:
    """The height of the hips when standing, in metres."""
    check_human(body)
    return body.dimension("thigh") + body.dimension("shank") + body.dimension("ankle_height")


def checked_recordings(sequences: Sequence[np.ndarray], frame_rates: Sequence[float]) -> list[np.ndarray]:
    """The sequences of poses as arrays, if each has a frame rate."""
    arrays = [np.asarray(poses, float) for poses in sequences]
    if not arrays or any(
        p.shape[1:] != (len(DOFS),) or len(p) < 5 or not np.isfinite(p).all() for p in arrays
    ):
        raise InputError(f"give sequences of at least 5 finite poses, each with shape (frames, {len(DOFS)})")
    if len(frame_rates) != len(arrays) or not all(0 < rate < np.inf for rate in frame_rates):
        raise InputError("each sequence needs a positive frame rate")
    return arrays


def drift(value: Array, seconds: Array, memory: float) -> tuple[Array, Array]:
    """The next mean and standard deviation of a standard normal variable that forgets in `memory` seconds."""
    return value * jnp.exp(-seconds / memory), jnp.sqrt(-jnp.expm1(-2 * seconds / memory))


def nearest_start(
    pose_of: Callable[[PyTree], Array], candidates: PyTree, sd: PyTree, pose: Array, spread: Array
) -> MultivariateNormal:
    """The states that fit a start pose.

    The prior is an equal mixture of normals around the `candidates`, each with the standard deviations `sd`.
    The result is the likeliest component, conditioned on the pose with `pose_of` linearised at its centre.
    """
    first = jax.tree.map(lambda leaf: leaf[0], candidates)
    unravel = ravel_pytree(first)[1]
    scale = ravel_pytree(jax.tree.map(lambda x, s: jnp.broadcast_to(jnp.float32(s), x.shape), first, sd))[0]

    with jax.default_matmul_precision("highest"):
        noise = cholesky(spread + np.diag(_MISFIT**2))

        def condition(candidate: PyTree) -> tuple[Array, Array, Array]:
            centre = ravel_pytree(candidate)[0]
            slope, predicted = jax.jacfwd(lambda x: (pose_of(unravel(x)),) * 2, has_aux=True)(centre)
            slope = solve_triangular(noise, slope * scale[None])
            error = solve_triangular(noise, pose - predicted)
            root = cholesky(jnp.eye(len(centre)) + slope.T @ slope)
            shift = solve_factored(root, slope.T @ error)
            misfit = jnp.sum((error - slope @ shift) ** 2) + jnp.sum(shift**2)
            return misfit / 2 + jnp.sum(jnp.log(jnp.diag(root))), centre + scale * shift, root

        energies, means, roots = jax.vmap(condition)(candidates)
        best = jnp.argmin(energies)
        root = cholesky(solve_factored(roots[best], jnp.eye(len(scale))))
        return MultivariateNormal(unravel(means[best]), cholesky=scale[:, None] * root)
