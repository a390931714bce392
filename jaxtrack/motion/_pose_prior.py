"""Which postures people take: a Gaussian mixture over joint angles."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrack._numerics.linalg import solve_triangular
from jaxtrack.body import centred, mirror, uncentred
from jaxtrack.motion._mixture import DOFS, POSTURE, Mixture, checked_sequences, drawn, fit_mixture

# Radians added in quadrature to every angle, for the differences between people and between skeletons.
# Retargeting leaves the neck straight, so its whole spread comes from here.
POSTURE_FLOOR = np.array(
    [0.22 if "neck" in n else 0.15 if "rotation" in n or "ankle" in n else 0.08 for n in DOFS]
)


class PosePrior(Mixture):
    """A density over the pelvis's tilt and the joint angles, wherever the person is and faces."""

    kind = "pose_prior"

    @classmethod
    def fit(
        cls,
        sequences: Sequence[np.ndarray],
        components: int = 10,
        seed: int = 0,
        weights: Sequence[float] | None = None,
    ) -> Self:
        """Fit by EM to sequences of poses, as `body.retarget` gives them, and to their mirror images.

        `weights` says how much the frames of each sequence count.
        """
        poses = drawn(checked_sequences(sequences, components), weights, seed)
        points = cls._coordinates(np.concatenate([poses, mirror(poses)]))[:, POSTURE]
        arrays, _ = fit_mixture(points, components, POSTURE_FLOOR[POSTURE] ** 2, seed)
        return cls(*(jnp.asarray(array, jnp.float32) for array in arrays))

    def log_prob(self, pose: Float[Array, "dofs"]) -> Float[Array, ""]:
        """The log density of a pose's posture."""
        return self._log_density(self._coordinates(jnp.asarray(pose)))

    def _log_density(self, coordinates: Float[Array, "dofs"]) -> Float[Array, ""]:
        posture = coordinates[POSTURE]
        return jax.nn.logsumexp(self._log_joint(posture)) - 0.5 * len(posture) * np.log(2 * np.pi).item()

    def residuals(self, pose: Float[Array, "dofs"]) -> Float[Array, "r"]:
        """Residuals whose half sum of squares is, up to a constant, the likeliest component's energy."""
        posture = self._coordinates(jnp.asarray(pose))[POSTURE]
        best = jnp.argmax(self._log_joint(jax.lax.stop_gradient(posture)))
        peaks = self.log_weights + jnp.sum(jnp.log(jnp.diagonal(self.whiteners, axis1=1, axis2=2)), axis=1)
        white = jnp.matmul(self.whiteners[best], posture - self.means[best], precision="highest")
        return jnp.append(white, jnp.sqrt(2 * (peaks.max() - peaks[best])))

    def sample(self, key: PRNGKeyArray) -> Float[Array, "dofs"]:
        """A pose at the origin, facing +x, from the fitted components. It may break the joint limits."""
        pick, shake = jax.random.split(key)
        k = jax.random.categorical(pick, self.log_weights[:-1])
        noise = jax.random.normal(shake, self.means.shape[1:])
        posture = self.means[k] + solve_triangular(self.whiteners[k], noise)
        return self._poses(jnp.zeros(len(DOFS)).at[POSTURE].set(posture))

    @property
    def usual_poses(self) -> Float[np.ndarray, "components dofs"]:
        """The middle of each fitted component, at the origin and facing +x."""
        return self._poses(np.pad(np.asarray(self.means)[:-1], ((0, 0), (POSTURE.start, 0))))


class CentredPosePrior(PosePrior):
    """The same over `body.centred` poses, so that it holds for arms overhead.

    The shipped one also knows sport, dance, climbing, sitting and lying.
    """

    kind = "centred_pose_prior"
    _coordinates, _poses = staticmethod(centred), staticmethod(uncentred)  # type: ignore[assignment]
