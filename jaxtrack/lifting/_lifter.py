"""The trained network, applied to a clip."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtrack._archive import read_arrays, read_shipped, write_arrays
from jaxtrack._errors import InputError
from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import DOF_SUBSETS, JOINTS, Body
from jaxtrack.lifting._network import OUTPUTS, Lifted, Weights, feature_count, first_weights, lift
from jaxtrack.lifting._window import LEAST_CONFIDENCE, NOW, POINTS, TAPS, Window

_KIND = "lifter"
_BLOCK = 64  # frames in one compiled call
_NEAR_TAP = (
    0.06  # seconds from a tap within which a frame stands for it, or a quarter of the tap's own offset
)


@tuned_jit
def _lift_block(weights: Weights, windows: Window) -> tuple:
    return tuple(jax.vmap(lift, (None, 0))(weights, windows))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _aims(rays: np.ndarray, seen: np.ndarray, up: np.ndarray | None) -> Float[np.ndarray, "frames 3 3"]:
    """Rotations that look at the middle of the points, and keep the horizon level if it is known."""
    ahead = _unit((rays * seen[..., None]).sum(1) + np.array([0, 0, 1e-6]))
    level = np.cross(ahead, np.array([0, -1.0, 0]) if up is None else up)
    right = _unit(level + 1e-3 * np.cross([0, 1.0, 0], ahead))  # the camera's own, if it looks straight down
    return np.stack([right, np.cross(ahead, right), ahead], 1)


def _checked(name: str, value: ArrayLike | Sequence[float], shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(value) != shape:
        raise InputError(f"{name} must have shape {shape}, not {np.shape(value)}")
    return np.asarray(value, float)


class Lifter(eqx.Module):
    """A small network from 1.6 seconds of 2D keypoints to a distribution over the 3D pose at their middle."""

    weights: Weights

    def __repr__(self) -> str:
        return f"Lifter({sum(w.size for w in self.weights):,} parameters)"

    @classmethod
    def load(cls, path: str | Path | None = None) -> Self:
        """Read a saved network. The default was trained on the CMU motion capture database."""
        arrays = read_shipped(_KIND) if path is None else read_arrays(path, _KIND, Weights._fields)
        if path is not None:
            width, blocks = arrays["first"].shape[-1:], arrays["blocks"].shape[:1]
            rows = (sum(width) + 1,)
            shapes = (feature_count() + 1, *width), (*blocks, 2, *rows, *width), (*rows, OUTPUTS)
            for name, shape in zip(Weights._fields, shapes, strict=True):
                if arrays[name].shape != shape or arrays[name].dtype.kind != "f":
                    raise InputError(
                        f"{path}: {name} has shape {arrays[name].shape} and type {arrays[name].dtype}"
                    )
                if not np.isfinite(arrays[name]).all():
                    raise InputError(f"{path}: {name} holds a value that is not finite")
        return cls(Weights(*(jax.device_put(arrays[name].astype(np.float32)) for name in Weights._fields)))

    def save(self, path: str | Path) -> None:
        """Write the network as a versioned NumPy archive, in half precision."""
        with open(path, "wb") as file:
            write_arrays(
                file, _KIND, {k: np.asarray(v, np.float16) for k, v in self.weights._asdict().items()}
            )

    @classmethod
    def fit(
        cls,
        sequences: Sequence[np.ndarray],
        frame_rates: Sequence[float],
        *,
        bodies: Sequence[Body] | None = None,
        weights: Sequence[float] | None = None,
        start: "Lifter | None" = None,
        steps: int = 4500,
        width: int = 320,
        blocks: int = 3,
        seed: int = 0,
        progress: Callable[[int, float], object] = lambda step, degrees: None,
    ) -> Self:
        """Train on motion capture, seen through random cameras with a detector's noise, gaps and swaps.

        Args:
            sequences: poses, as `body.retarget` gives them.
            frame_rates: of each sequence.
            bodies: those of the sequences, which show when a foot rests. By default, an average one.
            weights: how often the frames of each sequence are drawn.
            start: a network to go on from, in place of a new one of this `width` and number of `blocks`.
            steps: batches of 512 examples.
            width: of the hidden layers.
            blocks: of two layers each.
            seed: for the first weights and the examples.
            progress: now and then gets the steps done, and the mean error of a bone's direction in degrees.
        """
        from jaxtrack.lifting._examples import gathered
        from jaxtrack.lifting._training import train

        arrays, dofs = [np.asarray(poses, np.float32) for poses in sequences], len(DOF_SUBSETS["all"])
        if not arrays or any(
            p.shape[1:] != (dofs,) or len(p) < 2 or not np.isfinite(p).all() for p in arrays
        ):
            raise InputError(f"each sequence must hold two or more finite poses, with shape (frames, {dofs})")
        rates = _checked("frame_rates", frame_rates, (len(arrays),))
        shares = np.ones(len(arrays)) if weights is None else _checked("weights", weights, (len(arrays),))
        if not (np.isfinite([rates, shares]).all() and rates.min() > 0 and shares.min() > 0):
            raise InputError("frame rates and weights must be positive")
        if bodies is not None and len(bodies) != len(arrays):
            raise InputError(f"there are {len(arrays)} sequences, but {len(bodies)} bodies")
        if min(steps, width, blocks) < 1:
            raise InputError("steps, width and blocks must each be at least 1")
        motions = gathered(arrays, rates.tolist(), shares.tolist(), bodies or [Body.human()] * len(arrays))
        first = start.weights if start else first_weights(jax.random.key(seed), width, blocks)
        return cls(train(seed, first, motions, steps, progress))

    def __call__(
        self,
        rays: Float[ArrayLike, "frames joints 2"],
        confidence: Float[ArrayLike, "frames joints"],
        times: Float[ArrayLike, "frames"],
        *,
        depths: Float[ArrayLike, "frames joints"] | None = None,
        up: Float[ArrayLike, "3"] | None = None,
    ) -> Lifted:
        """Lift every frame of one shot. The result holds NumPy arrays.

        Args:
            rays: the keypoints of `body.JOINTS` as `vision.undistort` gives them.
            confidence: from 0, for a gap, to 1.
            times: increasing seconds.
            depths: a detector's own distances of the joints behind the hips, in metres.
            up: the upward direction in the camera's frame, if it is known.
        """
        times = np.asarray(times, float)
        if times.ndim != 1 or not len(times) or not (np.diff(times) > 0).all():
            raise InputError("times must be increasing seconds, one for each frame")
        shape = (len(times), len(JOINTS))
        plane = _checked("rays", rays, (*shape, 2))[:, POINTS]
        sure = np.nan_to_num(_checked("confidence", confidence, shape)[:, POINTS]).clip(0, 1)
        sure *= np.isfinite(plane).all(-1) & (sure > LEAST_CONFIDENCE)
        deep = (
            np.zeros(sure.shape)
            if depths is None
            else np.nan_to_num(_checked("depths", depths, shape))[:, POINTS]
        )
        upward = None if up is None else _unit(_checked("up", up, (3,)))
        lines = _unit(np.concatenate([np.nan_to_num(plane), np.ones((*sure.shape, 1))], -1))
        aims = _aims(lines, sure > 0, upward)

        def block(first: int) -> tuple:
            now = np.minimum(np.arange(first, first + _BLOCK), len(times) - 1)
            wanted = times[now, None] + TAPS
            rows = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
            near = np.abs(times[rows] - wanted) <= np.maximum(_NEAR_TAP, np.abs(TAPS) / 4)
            near[:, NOW] = True
            local = lines[rows] @ aims[now, None].mT
            usable = near[..., None] & (local[..., 2] > 0.2)
            known = np.zeros((_BLOCK, 3)) if upward is None else aims[now] @ upward
            window = local[..., :2] / local[..., 2:].clip(0.2), sure[rows] * usable, deep[rows], known
            return _lift_block(self.weights, Window(*(part.astype(np.float32) for part in window)))

        blocks = zip(*jax.device_get([block(first) for first in range(0, len(times), _BLOCK)]), strict=True)
        return Lifted(*(np.concatenate(column)[: len(times)] for column in blocks))._replace(aim=aims)
