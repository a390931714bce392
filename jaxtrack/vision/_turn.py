"""How a camera that turns and zooms moves the picture, on the host, and which moves of points it explains."""

import dataclasses

import numpy as np
import scipy  # loads its submodules on first use
from jaxtyping import Bool, Float

from jaxtrack.vision._camera import Camera
from jaxtrack.vision._patches import Points

AGREE = 0.7  # reduced pixels: a point this near to where a turn puts it agrees with the turn
_TRIALS = 96  # random samples
_RIDGE = np.diag([1e-3] * 4 + [0.3])  # The four numbers of a step are free; the fifth is of the order of 1.
_INVERSIONS = 20  # rounds that undo distortion
_WIDEST = 1.5  # radians from a fisheye's axis
_PARALLAX = 1.5  # reduced pixels from where the turn puts a point
_ALONG = 0.25  # the sine of the angle within which parallax points along the line to the epipole

Chosen = Bool[np.ndarray, " patches"]


@dataclasses.dataclass(frozen=True)
class Turn:
    """A rotation of the camera's frame, and a factor on its focal length."""

    rotation: Float[np.ndarray, "3 3"] = dataclasses.field(default_factory=lambda: np.eye(3))
    zoom: float = 1.0

    @property
    def numbers(self) -> Float[np.ndarray, "10"]:
        """The rotation's rows, and the zoom."""
        return np.append(self.rotation, self.zoom)

    @classmethod
    def of(cls, numbers: Float[np.ndarray, "10"]) -> "Turn":
        """The inverse of `numbers`."""
        return cls(numbers[:9].reshape(3, 3), numbers[9])

    def then(self, step: Float[np.ndarray, "4"]) -> "Turn":
        """After a further rotation vector and logarithm of a zoom."""
        return Turn(
            scipy.spatial.transform.Rotation.from_rotvec(step[:3]).as_matrix() @ self.rotation,
            self.zoom * np.exp(step[3]),
        )

    def since(self, earlier: "Turn") -> Float[np.ndarray, "4"]:
        """The step that leads here."""
        change = self.rotation @ earlier.rotation.T
        axis = (change - change.T)[[2, 0, 1], [1, 2, 0]] / 2  # Its length is the sine of the angle.
        angle = np.arctan2(np.linalg.norm(axis), (np.trace(change) - 1) / 2)
        return np.append(axis / np.sinc(angle / np.pi), np.log(self.zoom / earlier.zoom))


class Lens:
    """A camera's projection into an image that is reduced by a whole factor."""

    def __init__(self, camera: Camera, factor: int) -> None:
        self.focal = np.asarray(camera.focal, float) / factor
        self.centre = (np.asarray(camera.centre, float) + 0.5) / factor - 0.5
        self._distortion = np.asarray(camera.distortion, float)
        self._fisheye = camera.fisheye is not None and bool(camera.fisheye > 0)

    def directions(self, pixels: Points, turn: Turn) -> Float[np.ndarray, "patches 3"]:
        """What the turned camera sees at these pixels, in the frame of the unturned one."""
        plane = target = (pixels - self.centre) / (self.focal * turn.zoom)
        if self._fisheye:
            angle = radius = np.hypot(*target.T)[:, None] + 1e-9
            for _ in range(_INVERSIONS):
                angle = np.minimum(radius / self._fisheye_factor(angle), _WIDEST)
            plane = target * np.tan(angle) / radius
        elif self._distortion.any():
            for _ in range(_INVERSIONS):
                plane = np.clip(plane + target - self._distorted(plane), -10, 10)
        return np.column_stack([plane, np.ones(len(plane))]) @ turn.rotation

    def pixels(self, directions: Float[np.ndarray, "patches 3"], turn: Turn) -> Points:
        """Where the turned camera sees these directions."""
        rays = directions @ turn.rotation.T
        plane = rays[:, :2] / np.maximum(rays[:, 2:], 0.05)
        return self._distorted(plane) * self.focal * turn.zoom + self.centre

    def flows(self, pixels: Points, turn: Turn) -> Float[np.ndarray, "patches 2 4"]:
        """How the pixels move with each number of a small step, leaving distortion aside."""
        focal = self.focal * turn.zoom
        x, y = ((pixels - self.centre) / focal).T
        flows = np.array([[-x * y, 1 + x * x, -y, x], [-1 - y * y, x * y, x, y]])
        return flows.transpose(2, 0, 1) * focal[:, None]

    def _fisheye_factor(self, angle: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(angle**2, [1, *self._distortion[:4]])

    def _distorted(self, plane: Points) -> Points:
        """`Camera.to_pixels`'s distortion, without a call to the device for each frame."""
        if self._fisheye:
            radius = np.hypot(*plane.T)[:, None] + 1e-9
            return plane * np.arctan(radius) / radius * self._fisheye_factor(np.arctan(radius))
        if not self._distortion.any():
            return plane
        (k1, k2, p1, p2, k3), (x, y) = self._distortion, plane.T
        r2 = np.minimum(x * x + y * y, 2.0)
        tangential = [2 * p1 * x * y + p2 * (r2 + 2 * x * x), p1 * (r2 + 2 * y * y) + 2 * p2 * x * y]
        return plane * (1 + r2 * (k1 + r2 * (k2 + r2 * k3)))[:, None] + np.transpose(tangential)


def breadth(points: Points, chosen: Bool[np.ndarray, "*n patches"]) -> Float[np.ndarray, "*n"]:
    """How much a set of points is like a background: their number times the area over which they spread."""
    count = chosen.sum(-1)
    u, v = points.T
    mean_u, mean_v, uu, vv, uv = np.stack([u, v, u * u, v * v, u * v]) @ chosen.T / np.maximum(count, 1)
    return count * np.sqrt(np.maximum((uu - mean_u**2) * (vv - mean_v**2) - (uv - mean_u * mean_v) ** 2, 0))


def consensus(points: Points, moves: Points, flows: Float[np.ndarray, "patches 2 5"]) -> Chosen:
    """The broadest set of points whose moves one small step explains, by seeded random sampling."""
    trios = np.random.default_rng(0).integers(len(points), size=(_TRIALS, 3))
    design, target = flows[trios].reshape(-1, 6, 5), moves[trios].reshape(-1, 6, 1)
    steps = np.linalg.solve(design.mT @ design + _RIDGE, design.mT @ target)[..., 0]
    misses = (steps @ flows.reshape(-1, 5).T).reshape(_TRIALS, -1, 2) - moves
    agree = misses[..., 0] ** 2 + misses[..., 1] ** 2 < AGREE**2
    return agree[breadth(points, agree).argmax()]


def fit(moves: Points, flows: Float[np.ndarray, "patches 2 5"], chosen: Chosen) -> tuple[np.ndarray, Points]:
    """The step that best explains the chosen points' moves, and what it leaves of every move."""
    weights = chosen.astype(float)
    for _ in range(3):
        design = (flows * weights[:, None, None]).reshape(-1, flows.shape[-1]).T
        normal = design @ flows.reshape(-1, len(design))
        step = np.linalg.solve(normal + _RIDGE, design @ moves.ravel())
        left = moves - flows @ step
        errors = np.hypot(*left.T)
        weights = chosen / (1 + (errors / (2 * np.median(errors[chosen]) + 0.02)) ** 2)
    return step, left


def parallax(points: Points, left: Points) -> Chosen:
    """The most points whose unexplained moves lie on lines through one point, as a travelling camera's do."""
    lengths = np.hypot(*left.T)
    moved = np.flatnonzero(lengths > _PARALLAX)
    chosen = np.zeros(len(points), bool)
    if len(moved) < 2:
        return chosen
    normals = left[moved, ::-1] * (1, -1) / lengths[moved, None]
    lines = np.column_stack([normals, -(normals * points[moved]).sum(1)])
    epipoles = np.cross(*lines[np.random.default_rng(0).integers(len(moved), size=(2, _TRIALS))])
    towards = epipoles[:, None, :2] - epipoles[:, None, 2:] * points[moved]
    along = np.abs(epipoles @ lines.T) < _ALONG * np.linalg.norm(towards, axis=-1) - 1e-9
    chosen[moved[along[along.sum(1).argmax()]]] = True
    return chosen
