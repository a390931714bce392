"""What is measured: a person's joints through time, and other paths that they may have taken."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.measure._markers import joints_from_markers

LEVEL = 0.9


def half_width(values: np.ndarray) -> np.ndarray:
    """The distance from the estimate, `values[0]`, within which `LEVEL` of the draws that follow it lie.

    Noise shifts an extreme or a variance in every draw alike. Measured from the estimate, such a shift widens
    the interval and does not move it.
    """
    return np.quantile(np.abs(values[1:] - values[0]), LEVEL, axis=0, method="weibull")


@dataclass(frozen=True, repr=False, eq=False)
class Movement:
    """A person's joints through time. `Run.movement()` gives a run's.

    Attributes:
        times: increasing, in seconds.
        joints: the estimate of `body.JOINTS`, in metres with z up; NaN where a joint was lost or not seen.
        draws: whole paths drawn from the posterior, each with its own body. Without them, no intervals.
        camera: where the camera stood, or where it was in each frame, if there was only one. It sees one leg
            worse than the other.
        markers: whether the joints come from a laboratory's markers, whose toes tell when a jump begins.
    """

    times: Float[np.ndarray, "frames"]
    joints: Float[np.ndarray, "frames joints 3"]
    draws: Float[np.ndarray, "draws frames joints 3"] | None = None
    camera: Float[np.ndarray, "*frames 3"] | None = None
    markers: bool = False

    def __post_init__(self) -> None:
        for name in ("times", "joints", "draws", "camera"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(value, None if name == "draws" else float))
        if self.times.ndim != 1 or not np.isfinite(self.times).all() or (np.diff(self.times) <= 0).any():
            raise InputError("`times` must be one increasing row of seconds")
        shape = (len(self.times), len(JOINTS), 3)
        if self.joints.shape != shape:
            raise InputError(f"`joints` must have the shape {shape}, not {self.joints.shape}")
        if self.draws is not None and (self.draws.shape[1:] != shape or len(self.draws) < 2):
            raise InputError(f"`draws` must be two or more paths of shape {shape}, not {self.draws.shape}")
        if self.camera is not None and self.camera.shape not in ((3,), (len(self.times), 3)):
            raise InputError(
                f"`camera` must be a place (x, y, z), or one for each frame, not of shape {self.camera.shape}"
            )

    @classmethod
    def from_markers(
        cls, names: Sequence[str], positions: Float[np.ndarray, "frames markers 3"], times: Any
    ) -> "Movement":
        """From markers in metres with z up, named as the usual marker sets name them. One leg is enough."""
        joints = joints_from_markers(names, np.asarray(positions, float))
        seen = dict(zip(JOINTS, np.isfinite(joints[..., 0]).any(0), strict=True))
        if not any(seen[f"{side}_hip"] and seen[f"{side}_ankle"] for side in ("left", "right")):
            raise InputError(
                "no markers look like a hip and an ankle of one leg; name them as in LASI and LANK, L.ASIS "
                "and L.Ankle, or left_hip and left_ankle"
            )
        return cls(times, joints, markers=True)

    def interval(self, function: Callable[[np.ndarray], Any]) -> tuple[Any, Any, Any]:
        """A measure of your own, and the ends of its 90% interval.

        `function` takes one path, like `joints`, and gives a number or an array. The ends are NaN without
        draws.
        """
        value = np.asarray(function(self.joints), float)[()]
        if self.draws is None:
            return value, value * np.nan, value * np.nan
        unknown = np.isnan(self.joints)
        half = half_width(np.array([value, *(function(np.where(unknown, np.nan, d)) for d in self.draws)]))
        return value, value - half, value + half

    def __repr__(self) -> str:
        return f"Movement({len(self.times)} frames, {0 if self.draws is None else len(self.draws)} draws)"
