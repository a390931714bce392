"""A skeleton with a size, and what follows from giving it a pose and a camera."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtrack._errors import InputError
from jaxtrack.body._human import GROWN, HUMAN, HYPEREXTENSION, PROPORTIONS, dimensions_at
from jaxtrack.body._joints import JOINTS
from jaxtrack.body._kinematics import at_rest, forward, levers
from jaxtrack.body._outline import Outline, Solids, project
from jaxtrack.body._shoulders import limits_hold
from jaxtrack.body._skeleton import Skeleton
from jaxtrack.vision import Camera

_UPRIGHT = ("torso", "thigh", "shank")


def _young() -> tuple[np.ndarray, np.ndarray]:
    """The statures that children's legs and trunks would give adults, and the factors that mend them."""
    heights, rows = np.linspace(0.6, GROWN, 19, dtype="f"), np.isin(list(PROPORTIONS), _UPRIGHT)
    adult = (
        np.array([dimensions_at(own) @ rows for own in heights]) / (dimensions_at(heights[-1]) @ rows) * GROWN
    )
    return adult, heights / adult


_YOUNG = _young()


class View(eqx.Module):
    """One pose with its kinematics worked out, which every cue shares.

    Attributes:
        joints: the skeleton's named points in the world, in metres.
        camera: the camera that sees it, or None.
        previous: the pose one frame earlier on the same path, if the motion model keeps it.
    """

    body: "Body"
    pose: Float[Array, "dofs"]
    joints: Float[Array, "joints 3"]
    solids: Solids
    camera: Camera | None = None
    _outline: Outline | None = None
    previous: Float[Array, "dofs"] | None = None
    _centred: Float[Array, "dofs"] | None = None  # the pose in `centred` coordinates, if it came from them

    @property
    def outline(self) -> Outline:
        """The parts in the camera's image."""
        if self._outline is None:
            raise InputError("this view has no camera; use body.view(pose, camera)")
        return self._outline

    def through(self, camera: Camera) -> "View":
        """The same pose, seen by `camera`."""
        outline = project(self.solids, camera)
        return View(
            self.body, self.pose, self.joints, self.solids, camera, outline, self.previous, self._centred
        )


class Body(eqx.Module):
    """A skeleton and its dimensions in metres. All methods are differentiable in both pose and size."""

    dimensions: Float[Array, "dimensions"]
    skeleton: Skeleton = eqx.field(static=True, default=HUMAN)

    def __check_init__(self) -> None:
        count = len(self.skeleton.dimensions)
        if jnp.shape(self.dimensions) != (count,):
            raise InputError(f"this skeleton has {count} dimensions, not {jnp.shape(self.dimensions)}")

    def require_human(self, user: str) -> None:
        """Refuse any other skeleton on behalf of `user`, such as a cue or a motion model."""
        if not self.is_human:
            raise InputError(f"{user} needs the degrees of freedom and the points of Body.human()")

    @classmethod
    def human(cls, height: float = 1.7) -> "Body":
        """A person of `height` metres, with average proportions: a child's, under 1.5 m."""
        sizes = dimensions_at(height if isinstance(height, jax.Array) else np.float32(height))
        return cls(sizes if isinstance(sizes, jax.Array) else jax.device_put(sizes.astype(np.float32)))

    def __repr__(self) -> str:
        counts = len(self.dofs), len(self.skeleton.parts), len(self.skeleton.points)
        return "Body({} degrees of freedom, {} parts, {} joints)".format(*counts)

    @property
    def dofs(self) -> tuple[str, ...]:
        """Names of a pose's entries: the root's position in metres, then angles in radians."""
        return self.skeleton.dofs

    @property
    def dimension_names(self) -> tuple[str, ...]:
        """Names of the entries of `dimensions`."""
        return self.skeleton.dimensions

    def dimension(self, name: str) -> Float[Array, ""]:
        """One of `dimensions`, by name."""
        return self.dimensions[self.dimension_names.index(name)]

    @property
    def is_human(self) -> bool:
        """Whether it has the default skeleton's angles and points, which the fitted priors assume."""
        return self.dofs == HUMAN.dofs and tuple(point.name for point in self.skeleton.points) == JOINTS

    @property
    def stature(self) -> Float[Array, ""]:
        """A human's height in metres, judged by the length of the legs and trunk."""
        length = self.dimensions[np.array([self.dimension_names.index(name) for name in _UPRIGHT])].sum()
        adult = length / sum(PROPORTIONS[name] for name in _UPRIGHT)
        return adult * (jnp if isinstance(adult, jax.Array) else np).interp(adult, *_YOUNG).astype(
            adult.dtype
        )

    @property
    def rest_joints(self) -> Float[np.ndarray, "joints 3"]:
        """The joints in the pose that is all zeros, as a NumPy array."""
        first = len(self.skeleton.segments)
        return at_rest(self.skeleton, np.asarray(self.dimensions)).T[
            first : first + len(self.skeleton.points)
        ]

    def pose(self, **values: float) -> Float[Array, "dofs"]:
        """A pose that is zero but for the entries named."""
        if unknown := sorted(set(values) - set(self.dofs)):
            raise InputError(f"no degree of freedom is called {unknown[0]!r}; see Body.dofs")
        return jnp.array([values.get(name, 0.0) for name in self.dofs], jnp.float32)

    def beyond_limits(self, pose: Any, supple: bool = False) -> Any:
        """How far each entry of a pose lies outside its limits, in NumPy or JAX as the pose is.

        A human's shoulder is free of them near straight overhead, where its angles may take any value.
        If they are `supple`, their knees and elbows may bend back further than most people's.
        """
        low, high = self.skeleton.limits
        excess = pose - pose.clip(low - HYPEREXTENSION if supple and self.is_human else low, high)
        return excess * limits_hold(pose) if self.is_human else excess

    def at_limits(self, pose: Any, supple: bool = False) -> Any:
        """Whether each entry of a pose is within a degree of a limit, which may then be what holds it."""
        margin = np.float32(np.radians(1))
        return (self.beyond_limits(pose + margin, supple) > 0) | (
            self.beyond_limits(pose - margin, supple) < 0
        )

    def _forward(self, pose: ArrayLike) -> tuple[Array, Array, Array]:
        if jnp.shape(pose) != (len(self.dofs),):
            raise InputError(f"a pose has shape ({len(self.dofs)},), not {jnp.shape(pose)}; vmap over poses")
        return forward(self.skeleton, self.dimensions, jnp.asarray(pose))

    def frames(self, pose: ArrayLike) -> tuple[Float[Array, "segments 3 3"], Float[Array, "segments 3"]]:
        """Each segment's rotation (segment to world) and origin in the world."""
        rotations, positions, _ = self._forward(pose)
        return rotations.transpose(2, 0, 1), positions[:, : len(self.skeleton.segments)].T

    def view(self, pose: ArrayLike, camera: Camera | None = None) -> View:
        """The kinematics of a pose and, given a camera, its outlines."""
        _, positions, axes = self._forward(pose)
        parts, first = self.skeleton.parts, len(self.skeleton.segments)
        last = first + len(self.skeleton.points)
        names = [(*part.radii, part.depth or part.radii[0]) for part in parts]
        sizes = jnp.asarray(self.dimensions)[np.vectorize(self.dimension_names.index, [int])(names).T]
        caps = jnp.array([part.cap for part in parts], sizes.dtype)
        shape = jnp.stack([sizes[2] / sizes[0], jnp.ones_like(caps), caps])
        solids = Solids(positions[:, last:].reshape(3, 2, -1), axes, sizes[:2], shape)
        view = View(self, jnp.asarray(pose), positions[:, first:last].T, solids)
        return view if camera is None else view.through(camera)

    def joints(self, pose: ArrayLike) -> Float[Array, "joints 3"]:
        """The skeleton's named points in the world, in metres; for a human, `JOINTS`."""
        first = len(self.skeleton.segments)
        return self._forward(pose)[1][:, first : first + len(self.skeleton.points)].T

    def levers(self, pose: ArrayLike) -> Float[Array, "joints 3 dofs"]:
        """The Jacobian of `joints`, several times as fast as by automatic differentiation."""
        rotations, positions, _ = self._forward(pose)
        first, last = len(self.skeleton.segments), len(self.skeleton.segments) + len(self.skeleton.points)
        return levers(self.skeleton, jnp.asarray(pose), rotations, positions)[..., first:last].transpose(
            2, 0, 1
        )

    def outlines(self, pose: ArrayLike, camera: Camera) -> Outline:
        """The parts in a camera's image; `Outline.boundary` gives them as polygons."""
        return project(self.view(pose).solids, camera)
