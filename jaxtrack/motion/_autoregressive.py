"""Dynamics learned from motion capture: a gated mixture of second-order autoregressive models."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack._numerics.linalg import cholesky, solve_triangular
from jaxtrack.body import Body, centred, mirror, uncentred
from jaxtrack.inference import MultivariateNormal
from jaxtrack.motion._base import Motion, Moving
from jaxtrack.motion._mixture import DOFS, POSTURE, Mixture, checked_sequences, drawn, fit_mixture
from jaxtrack.motion._pose_prior import POSTURE_FLOOR

_STEP = 1 / 30  # seconds between the frames that the model is fitted to
_SUBSTEPS = 2
_GATE_TEMPERATURE = 4.0
_POSTURES = len(DOFS) - POSTURE.start
_SPEED_FLOOR = np.array([0.12 if "root" in name else 0.5 for name in DOFS])
_NOISE_FLOOR = np.array([0.3 if "root" in name else 2.0 if "neck" in name else 1.0 for name in DOFS])
_DAMPING = np.array([0.5 if "root" in name else 4.0 for name in DOFS])  # per second, where data are silent
_RIDGE = 100.0  # frames' worth of belief in that damping


def _turn(heading: Float[Array, ""]) -> Float[Array, "dofs dofs"]:
    """The matrix that takes a velocity from the frame that the person faces to the world's."""
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    return jnp.eye(len(DOFS)).at[:2, :2].set(jnp.array([[cos, -sin], [sin, cos]]))


def _examples(poses: np.ndarray, frame_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's posture and velocity, and its acceleration, as the person faces."""
    times = np.arange(len(poses)) / frame_rate
    poses = scipy.interpolate.CubicSpline(times, poses)(np.arange(0, times[-1], _STEP))
    velocity = (poses[2:] - poses[:-2]) / (2 * _STEP)
    poses, rates = poses[1:-2], np.stack([velocity[:-1], np.diff(velocity, axis=0) / _STEP])
    ground = (rates[..., 0] + 1j * rates[..., 1]) * np.exp(-1j * poses[:, 3])
    rates[..., 0], rates[..., 1] = ground.real, ground.imag
    return np.hstack([poses[:, POSTURE], rates[0]]), rates[1]


class Autoregressive(Mixture, Motion):
    """Acceleration as a linear function of posture and velocity, with a function for each kind of motion.

    The mixture over posture and velocity says which kinds apply, so strides carry on through a crossing of
    the legs without any assumption that the person walks. Its last, broad component only damps.

    Attributes:
        slopes: each component's acceleration per unit of posture and velocity away from its mean.
        pulls: each component's acceleration at its mean.
        noises: covariance, per second, of each component's changes in velocity.
    """

    kind = "autoregressive"
    slopes: Float[Array, "k dofs d"]
    pulls: Float[Array, "k dofs"]
    noises: Float[Array, "k dofs dofs"]

    @classmethod
    def fit(
        cls,
        sequences: Sequence[np.ndarray],
        frame_rates: Sequence[float],
        components: int = 16,
        seed: int = 0,
        weights: Sequence[float] | None = None,
    ) -> Self:
        """Fit to sequences of poses, as `body.retarget` gives them, and to their mirror images.

        `weights` says how much the frames of each sequence count.
        """
        arrays = checked_sequences(sequences, components)
        if len(frame_rates) != len(arrays) or any(
            len(p) < 0.25 * r for p, r in zip(arrays, frame_rates, strict=True)
        ):
            raise InputError("each sequence needs a frame rate, and must last at least a quarter of a second")
        pairs = [
            np.hstack([part for p in (poses, mirror(poses)) for part in _examples(cls._coordinates(p), rate)])
            for poses, rate in zip(arrays, frame_rates, strict=True)
        ]
        rows = np.vstack(np.hsplit(drawn(pairs, weights, seed), 2))
        points, accelerations = np.hsplit(rows, [-len(DOFS)])
        floor = np.concatenate([POSTURE_FLOOR[POSTURE], _SPEED_FLOOR]) ** 2
        mixture, shares = fit_mixture(points, components, floor, seed)
        damping = np.hstack([np.zeros((len(DOFS), _POSTURES)), -np.diag(_DAMPING)])

        def noise(errors: np.ndarray, share: np.ndarray) -> np.ndarray:
            # Errors last for a few frames, which white noise can match only by being stronger.
            measured = 3 * _STEP * (errors.T * share) @ errors / share.sum()
            return 0.6 * measured + np.diag(0.4 * np.diag(measured) + _NOISE_FLOOR**2)

        experts = []
        for mean, share in zip(mixture[1][:-1], shares.T + 1e-6, strict=False):
            centred, pull = points - mean, share @ accelerations / share.sum()
            unexplained = accelerations - pull - centred @ damping.T
            gram = (centred.T * share) @ centred + np.diag((_RIDGE + 0.1 * share.sum()) * floor)
            change = np.linalg.solve(gram, (centred.T * share) @ unexplained).T
            experts.append((damping + change, pull, noise(unexplained - centred @ change.T, share)))
        anything = 2 * noise(accelerations - points @ damping.T, np.ones(len(points)))
        experts.append((damping, damping @ mixture[1][-1], anything))
        return cls(*(jnp.asarray(np.array(a), jnp.float32) for a in (*mixture, *zip(*experts, strict=True))))

    def _gate(self, features: Array) -> Float[Array, "k"]:
        return jax.nn.softmax(self._log_joint(jax.lax.stop_gradient(features)) / _GATE_TEMPERATURE)

    def initial(
        self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]
    ) -> MultivariateNormal:
        """The velocity is what the mixture expects in this posture: forward, for a person in mid-stride."""
        body.require_human("the autoregressive motion model")
        with jax.default_matmul_precision("highest"):
            gate, turn = self._gate(pose[POSTURE]), _turn(pose[3])
            roots = jax.vmap(solve_triangular, (0, None))(
                self.whiteners[:, _POSTURES:, _POSTURES:], jnp.eye(len(DOFS))
            )
            offsets = pose[None, POSTURE] - self.means[:, :_POSTURES]
            shifts = jnp.einsum("kij,kjl,kl->ki", roots, self.whiteners[:, _POSTURES:, :_POSTURES], offsets)
            speeds = self.means[:, _POSTURES:] - shifts
            speed = gate @ speeds
            apart = speeds - speed[None]
            scatter = jnp.einsum("k,kij->ij", gate, roots @ roots.mT + apart[:, :, None] * apart[:, None])
            covariance = jax.scipy.linalg.block_diag(spread, 1.5 * turn @ scatter @ turn.T)
            return MultivariateNormal(Moving(pose, turn @ speed), cholesky=cholesky(covariance))

    def transition(self, body: Body, state: Moving, seconds: Float[Array, ""]) -> MultivariateNormal:
        with jax.default_matmul_precision("highest"):
            turn = _turn(state.pose[3])
            posture, velocity = state.pose[POSTURE], turn.T @ state.velocity
            gate = self._gate(jnp.concatenate([posture, velocity]))
            slope, noise = jnp.tensordot(gate, self.slopes, 1), jnp.tensordot(gate, self.noises, 1)
            pull = gate @ (self.pulls - jnp.einsum("kij,kj->ki", self.slopes, self.means))
            # Accelerations are not predictable for long: over a longer gap only the noise keeps growing.
            step = jnp.minimum(seconds, 4 * _STEP) / _SUBSTEPS
            moved = jnp.zeros_like(velocity)
            for _ in range(_SUBSTEPS):
                change = step * (pull + slope @ jnp.concatenate([posture + moved[POSTURE], velocity]))
                moved, velocity = moved + step * (velocity + change / 2), velocity + change
            mean = Moving(state.pose + turn @ moved, turn @ velocity)
            integrated = jnp.array([[seconds / 3**0.5, 0], [3**0.5 / 2, 0.5]]) * jnp.sqrt(seconds)
            # Damping also acts on the noise that arrives during the step.
            decay = jnp.maximum(-2 * step * _SUBSTEPS * jnp.diag(slope[:, _POSTURES:]), 1e-3)
            kept = jnp.sqrt(-jnp.expm1(-decay) / decay)
            root = cholesky(turn @ (noise * jnp.outer(kept, kept)) @ turn.T)
            return MultivariateNormal(mean, cholesky=jnp.kron(integrated, root))

    def pose(self, body: Body, state: Moving) -> Float[Array, "dofs"]:
        return self._poses(state.pose)

    @property
    def observed(self) -> Moving:
        return Moving(True, False)


class CentredAutoregressive(Autoregressive):
    """The same with a state in `body.centred` coordinates, so that an arm can pass straight overhead.

    The shipped one also knows sport, dance, jumps and climbing.
    """

    kind = "centred_autoregressive"
    _coordinates, _poses = staticmethod(centred), staticmethod(uncentred)  # type: ignore[assignment]

    def initial(
        self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]
    ) -> MultivariateNormal:
        body.require_human("the autoregressive motion model")
        slope, moved = jax.jacfwd(lambda pose: (centred(pose),) * 2, has_aux=True)(jnp.asarray(pose))
        spread = jnp.einsum("ij,jk,lk->il", slope, spread, slope, precision="highest")
        # Overhead, the reported angles cannot express a spread in every direction.
        return super().initial(body, moved, spread + 1e-4 * jnp.diag(jnp.diag(spread)))
