"""A Gaussian-process latent pose model with second-order latent dynamics (Urtasun et al. 2005)."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import solve_triangular
from jaxtrack.body import Body
from jaxtrack.inference import Distribution, MultivariateNormal, Normal
from jaxtrack.motion._activity import check_human, checked_recordings, nearest_start
from jaxtrack.motion._base import Motion, Moving
from jaxtrack.motion._latent_fit import embed, fit_dynamics, inner_frames, kernel
from jaxtrack.motion._mixture import DOFS, POSTURE
from jaxtrack.motion._stored import Stored

_STEP = 1 / 20  # seconds between the frames that the model is fitted to
_MOST_FRAMES = 1000  # fitting takes time in proportion to the cube of their number
_ANGLES = len(DOFS) - POSTURE.start
_ROOT_NOISE = np.array([1.0, 1.0, 1.0, 2.0], np.float32)  # m/s and rad/s in a second
_ROOT_MEMORY = np.array([5.0, 5.0, 0.2, 0.3], np.float32)  # seconds
_OFFSET_MEMORY = 0.5  # seconds
# Positions get noise of their own, this many seconds' worth of the velocity's. A MAP tracker takes the last
# velocity as exact, and would ring if every correction had to go through that velocity.
_JITTER = 0.1
_CANDIDATES = 64  # training frames that are tried for the start pose


class LatentState(NamedTuple):
    """`place` holds the root's position and heading, then the latent point; `posture` the other angles."""

    place: Moving
    posture: Any


class _Step(Distribution):
    """A normal place, and a normal posture given that place."""

    model: "Latent"
    place: MultivariateNormal
    offsets: Float[Array, "angles"]  # from the process's mean, in its standard deviations
    share: Float[Array, ""]  # of those standard deviations that is new

    def _posture(self, place: Moving) -> Normal:
        process = self.model.posture(place.pose[4:])
        return Normal(process.mean + self.offsets * process.sd, self.share * process.sd)

    @property
    def mean(self) -> LatentState:
        return LatentState(self.place.mean, self._posture(self.place.mean).mean)

    @property
    def covariance(self) -> Float[Array, "state state"]:
        """With the process linearised at the mean."""
        centre, unravel = ravel_pytree(self.place.mean)
        slope = jax.jacfwd(lambda x: jnp.append(x, self._posture(unravel(x)).mean))(centre)
        root = jnp.matmul(slope, self.place.cholesky, precision="highest")
        own = jnp.append(0 * centre, self._posture(self.place.mean).variance)
        return jnp.matmul(root, root.T, precision="highest") + jnp.diag(own)

    def sample(self, key: PRNGKeyArray) -> LatentState:
        first, second = jax.random.split(key)
        place = self.place.sample(first)
        return LatentState(place, self._posture(place).sample(second))

    def log_prob(self, x: LatentState) -> Float[Array, ""]:
        return self.place.log_prob(x.place) + self._posture(x.place).log_prob(x.posture)

    def unconstrain(self, x: LatentState) -> tuple[Array, Array]:
        """Standard normal coordinates, in which climbing and HMC are well conditioned."""
        apart = ravel_pytree(x.place)[0] - ravel_pytree(self.place.mean)[0]
        posture = self._posture(x.place)
        white = solve_triangular(self.place.cholesky, apart)
        return white, (x.posture - posture.mean) / posture.sd

    def constrain(self, free: tuple[Array, Array]) -> tuple[LatentState, Float[Array, ""]]:
        centre, unravel = ravel_pytree(self.place.mean)
        place = unravel(centre + jnp.matmul(self.place.cholesky, free[0], precision="highest"))
        posture = self._posture(place)
        log_jacobian = jnp.sum(jnp.log(jnp.append(jnp.diag(self.place.cholesky), posture.sd)))
        return LatentState(place, posture.mean + posture.sd * free[1]), log_jacobian


class Latent(Stored, Motion):
    """Postures near a smooth manifold learned from a few examples of one activity.

    A Gaussian process maps a point in a space of a few dimensions to a posture. Its variance grows away from
    the examples, so the most probable poses are those like the ones seen. The point follows linear
    second-order dynamics, and the root coasts.

    Recordings of one person give the cleanest space. The shipped model is 6 s of one person's walking.

    Attributes:
        points: the latent point of each training frame, in kernel widths.
        velocities: their rates of change, after those of the root as the person faces.
        centre: the mean of the training frames' angles.
        whitener: the inverse Cholesky factor of the points' kernel matrix.
        targets: the training frames' angles, centred and whitened.
        nugget: the process's noise, as a share of its variance.
        slopes: latent acceleration for each unit of latent position and velocity.
        shake: the standard deviation of the latent velocity's random change in a second.
        deviation: radians added in quadrature to the process's spread, for differences between people.
    """

    kind = "latent"
    _shapes: ClassVar = {
        "points": ("n", "q"),
        "velocities": ("n", "4+q"),
        "centre": (_ANGLES,),
        "whitener": ("n", "n"),
        "targets": ("n", _ANGLES),
        "nugget": (),
        "slopes": ("q", "2q"),
        "shake": ("q",),
    }
    points: Float[Array, "n q"]
    velocities: Float[Array, "n 4+q"]
    centre: Float[Array, "angles"]
    whitener: Float[Array, "n n"]
    targets: Float[Array, "n angles"]
    nugget: Float[Array, ""]
    slopes: Float[Array, "q 2*q"]
    shake: Float[Array, "q"]
    deviation: Float[Array, ""] | float = 0.1

    def __check_init__(self) -> None:
        count, size = self.points.shape
        if self.velocities.shape != (count, 4 + size) or self.slopes.shape != (size, 2 * size):
            raise InputError(f"a latent model's velocities and slopes do not suit its {size} dimensions")

    @classmethod
    def fit(
        cls, sequences: Sequence[np.ndarray], frame_rates: Sequence[float], dimensions: int = 2
    ) -> "Latent":
        """Fit to at most 50 seconds of one activity.

        Args:
            sequences: poses, as `body.retarget` gives them.
            frame_rates: of each sequence, per second.
            dimensions: of the latent space.
        """
        resampled = []
        for poses, rate in zip(checked_recordings(sequences, frame_rates), frame_rates, strict=True):
            times = np.arange(len(poses)) / rate
            resampled.append(scipy.interpolate.CubicSpline(times, poses)(np.arange(0, times[-1], _STEP)))
        poses = np.concatenate(resampled)
        if not 1 <= dimensions <= _ANGLES:
            raise InputError(f"the latent space needs from 1 to {_ANGLES} dimensions, not {dimensions}")
        if min(map(len, resampled)) < 4 or not 5 * dimensions <= len(poses) <= _MOST_FRAMES:
            raise InputError(
                f"give {5 * dimensions * _STEP:g} to {_MOST_FRAMES * _STEP:g} s of motion, not "
                f"{len(poses) * _STEP:g} s, in sequences of at least {4 * _STEP:g} s"
            )
        postures = poses[:, POSTURE]
        if np.ptp(postures, axis=0).max() < 0.01:
            raise InputError("the poses hardly move, so there is nothing to learn")
        inner = inner_frames(resampled)
        points, nugget = embed(postures - postures.mean(0), inner, dimensions)

        places = np.split(
            np.hstack([poses[:, :4], points]), np.cumsum([len(part) for part in resampled])[:-1]
        )
        velocities = np.concatenate([np.gradient(part, _STEP, axis=0) for part in places])
        ground = (velocities[:, 0] + 1j * velocities[:, 1]) * np.exp(-1j * poses[:, 3])
        velocities[:, 0], velocities[:, 1] = ground.real, ground.imag
        whitener = np.tril(
            np.linalg.inv(
                np.linalg.cholesky(np.asarray(kernel(points, points), float) + nugget * np.eye(len(points)))
            )
        )
        process = postures.mean(0), whitener, whitener @ (postures - postures.mean(0)), nugget
        arrays = points, velocities, *process, *fit_dynamics(points, inner, _STEP)
        return cls(*(jnp.asarray(array, jnp.float32) for array in arrays))

    def posture(self, point: Float[Array, "q"]) -> Normal:
        """The distribution of the angles, from the pelvis's pitch on, at a latent point."""
        white = jnp.matmul(self.whitener, kernel(self.points, point[None])[:, 0], precision="highest")
        mean = self.centre + jnp.matmul(white, self.targets, precision="highest")
        variance = self.nugget + jnp.maximum(1 - jnp.sum(white**2), 0)
        scales = jnp.mean(self.targets**2, axis=0)  # each angle's most likely variance under the process
        return Normal(mean, jnp.sqrt(variance * scales + self.deviation**2 + 1e-8))

    def pose(self, body: Body, state: LatentState) -> Float[Array, "dofs"]:
        return jnp.concatenate([state.place.pose[:4], state.posture])

    def initial(
        self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]
    ) -> MultivariateNormal:
        """Near the training frame that best explains the start pose, and moving as that frame does."""
        check_human(body)

        def expanded(start: tuple[Moving, Array]) -> LatentState:
            process = self.posture(start[0].pose[4:])
            return LatentState(start[0], process.mean + process.sd * start[1])

        def candidate(point: Array, velocity: Array) -> tuple[Moving, Array]:
            ground = (velocity[0] + 1j * velocity[1]) * jnp.exp(1j * pose[3])
            velocity = velocity.at[:2].set(jnp.stack([ground.real, ground.imag]))
            return Moving(jnp.append(pose[:4], point), velocity), jnp.zeros(_ANGLES)

        chosen = slice(None, None, -(-len(self.points) // _CANDIDATES))
        candidates = jax.vmap(candidate)(self.points[chosen], self.velocities[chosen])
        widths = jnp.append(jnp.full(4, 0.5), 0.15 * self.points.std(0) + 0.01)
        speeds = 0.4 * jnp.append(jnp.ones(4), self.velocities[:, 4:].std(0) + 0.01)
        sd = Moving(widths, speeds), 1
        start = nearest_start(lambda start: self.pose(body, expanded(start)), candidates, sd, pose, spread)
        centre, unravel = ravel_pytree(start.mean)
        slope = jax.jacfwd(lambda x: ravel_pytree(expanded(unravel(x)))[0])(centre)
        # The posture depends only on what comes before it in the state, so this is triangular too.
        return MultivariateNormal(
            expanded(start.mean), cholesky=jnp.matmul(slope, start.cholesky, precision="highest")
        )

    def transition(self, body: Body, state: LatentState, seconds: Float[Array, ""]) -> _Step:
        place, velocity = state.place
        # Accelerations are not predictable for long: over a longer gap only the noise keeps growing.
        step = jnp.minimum(seconds, 4 * _STEP) / 2
        for _ in range(2):
            place += velocity * step / 2
            pull = jnp.matmul(self.slopes, jnp.append(place[4:], velocity[4:]), precision="highest")
            velocity += step * jnp.append(-velocity[:4] / _ROOT_MEMORY, pull)
            place += velocity * step / 2
        shares = jnp.array([[_JITTER + seconds / 3**0.5, 0], [0.6, 0.8]]) * jnp.sqrt(seconds)
        cholesky = jnp.kron(shares, jnp.diag(jnp.append(_ROOT_NOISE, self.shake)))
        process, kept = self.posture(state.place.pose[4:]), jnp.exp(-seconds / _OFFSET_MEMORY)
        offsets = kept * (state.posture - process.mean) / process.sd
        return _Step(
            self,
            MultivariateNormal(Moving(place, velocity), cholesky=cholesky),
            offsets,
            jnp.sqrt(1 - kept**2),
        )

    @property
    def observed(self) -> LatentState:
        return LatentState(Moving(True, False), True)
