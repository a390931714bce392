"""The eigen-walking model of Sidenbladh, Black and Fleet (2000, section 6.2)."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.body import Body, mirror
from jaxtrack.inference import MultivariateNormal, Normal
from jaxtrack.motion._activity import GRAVITY, checked_recordings, drift, leg_length, nearest_start
from jaxtrack.motion._base import Motion
from jaxtrack.motion._gait_cycles import HARMONICS, describe_cycle, find_cycles
from jaxtrack.motion._mixture import DOFS, POSTURE
from jaxtrack.motion._stored import Stored

_TERMS = 1 + 2 * len(HARMONICS)
PHASES = 24  # that are tried for the start pose
_TURNING = 0.5  # standard deviation of the rate of turning, in radians per second
_PACE = 0.15  # and of the logarithms of cadence and stride, about those of the style
_ROOT_NOISE = np.array([0.08, 0.08, 0.03, 0.12], np.float32)  # metres and radians in a second
_PHASE_NOISE = 0.03  # cycles in a second
_STYLE_MEMORY, _PACE_MEMORY, _TURN_MEMORY, _OFFSET_MEMORY = 10.0, 3.0, 1.5, 0.7  # seconds


class GaitState(NamedTuple):
    """The last four are in standard deviations.

    Attributes:
        root: position and heading, without the sway of the cycle.
        phase: μ, in cycles; whole where the left thigh passes the right.
        style: c, the weight of each mode.
        pace: departures of cadence and of stride length from those of the style.
        turning: the rate of change of heading.
        offsets: departures of the joint angles from the curves.
    """

    root: Any
    phase: Any
    style: Any
    pace: Any
    turning: Any
    offsets: Any


class Gait(Stored, Motion):
    """Walking as a mean cycle plus its principal modes of variation, played at the speed that they imply.

    Attributes:
        curves: Fourier coefficients of the mean cycle, then of each mode at one standard deviation.
        log_cadence: the log of the cycles in √(leg length / g) seconds: its mean, then its change by mode.
        noise: a factor on the random changes of position, heading and phase.
        deviation: how far joint angles stray from the curves, in radians. The paper's model has 0.
    """

    kind = "gait"
    _shapes: ClassVar = {"curves": ("modes", _TERMS, len(DOFS)), "log_cadence": ("modes",)}
    curves: Float[Array, "1+modes terms dofs"]
    log_cadence: Float[Array, "1+modes"]
    noise: Float[Array, ""] | float = 1.0
    deviation: Float[Array, ""] | float = 0.1

    @classmethod
    def fit(
        cls,
        sequences: Sequence[np.ndarray],
        frame_rates: Sequence[float],
        bodies: Sequence[Body],
        explained: float = 0.95,
    ) -> "Gait":
        """Find the regular cycles in sequences of poses and in their mirror images, and fit to those.

        Args:
            sequences: poses, as `body.retarget` gives them.
            frame_rates: of each sequence, per second.
            bodies: of each sequence.
            explained: the share of the variance between cycles that the modes keep.
        """
        arrays = checked_recordings(sequences, frame_rates)
        if len(bodies) != len(arrays) or not 0 < explained <= 1:
            raise InputError("each sequence needs a body, and `explained` must lie between 0 and 1")
        cycles = [
            describe_cycle(poses, rate, float(leg_length(body)), *frames)
            for recorded, rate, body in zip(arrays, frame_rates, bodies, strict=True)
            for poses in (recorded, mirror(recorded))
            for frames in find_cycles(poses, rate)
        ]
        if len(cycles) < 2:
            raise InputError(f"found {len(cycles)} regular cycles of forward walking, and need at least 2")
        # With these weights, the distance between two rows is the RMS distance between their curves.
        weights = np.append(np.repeat([1.0] + [0.5**0.5] * (_TERMS - 1), len(DOFS)), 1.0)
        rows = np.array([np.append(*cycle) for cycle in cycles])
        _, singular, modes = np.linalg.svd((rows - rows.mean(0)) * weights, full_matrices=False)
        count = 1 + np.searchsorted(np.cumsum(singular**2)[:-1], explained * np.sum(singular**2))
        modes = (modes * singular[:, None])[:count] / weights / np.sqrt(len(rows) - 1)
        model = jnp.asarray(np.vstack([rows.mean(0), modes]), jnp.float32)
        return cls(model[:, :-1].reshape(-1, _TERMS, len(DOFS)), model[:, -1])

    def _cycle(self, phase: ArrayLike, style: Array) -> Float[Array, "dofs"]:
        """Equation (13) at one phase."""
        angles = 2 * jnp.pi * phase * HARMONICS.astype(np.float32)
        waves = jnp.concatenate([jnp.ones(1), jnp.cos(angles), jnp.sin(angles)])
        return jnp.einsum("t,mtd,m->d", waves, self.curves, jnp.append(1.0, style), precision="highest")

    def pose(self, body: Body, state: GaitState) -> Float[Array, "dofs"]:
        cycle, heading = self._cycle(state.phase, state.style), state.root[3]
        sway, rise = leg_length(body) * cycle[1:3]
        root = state.root + jnp.stack([-sway * jnp.sin(heading), sway * jnp.cos(heading), rise, cycle[3]])
        return jnp.concatenate([root, cycle[POSTURE] + self.deviation * state.offsets])

    def initial(
        self, body: Body, pose: Float[Array, "dofs"], spread: Float[Array, "dofs dofs"]
    ) -> MultivariateNormal:
        """The phase and style that best explain the start pose."""

        def candidate(phase: Array) -> GaitState:
            shapes = (len(self.curves) - 1, 2, (), len(pose[POSTURE]))
            return GaitState(pose[:4], phase, *map(jnp.zeros, shapes))

        candidates = jax.vmap(candidate)(jnp.linspace(0, 1, PHASES, endpoint=False))
        sd = GaitState(0.5, 1.5 / PHASES, 1, 1, 1, 1)
        return nearest_start(lambda state: self.pose(body, state), candidates, sd, pose, spread)

    def transition(self, body: Body, state: GaitState, seconds: Float[Array, ""]) -> Normal:
        """Equations (14) to (17), with the phase advancing at the style's cadence."""
        leg = leg_length(body)
        time = seconds * jnp.sqrt(GRAVITY / leg) * jnp.exp(_PACE * state.pace[0])
        cycles = time * jnp.exp(self.log_cadence[0] + jnp.sum(self.log_cadence[1:] * state.style))
        speed = self._cycle(state.phase + cycles / 2, state.style)[0]
        distance, turn = (
            leg * speed * time * jnp.exp(_PACE * state.pace[1]),
            _TURNING * state.turning * seconds,
        )
        heading = state.root[3] + turn / 2
        moved = jnp.stack([distance * jnp.cos(heading), distance * jnp.sin(heading), 0 * turn, turn])
        shake = self.noise * jnp.sqrt(seconds)
        means, sds = zip(
            (state.root + moved, shake * _ROOT_NOISE),
            (state.phase + cycles, shake * _PHASE_NOISE),
            drift(state.style, seconds, _STYLE_MEMORY),
            drift(state.pace, seconds, _PACE_MEMORY),
            drift(state.turning, seconds, _TURN_MEMORY),
            drift(state.offsets, seconds, _OFFSET_MEMORY),
            strict=True,
        )
        return Normal(GaitState(*means), GaitState(*sds))

    @property
    def observed(self) -> GaitState:
        return GaitState(True, True, True, False, False, True)
