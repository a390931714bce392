"""A `PoseFilter` compiled for a host that feeds it one frame at a time.

The host holds only the leaves of the filter's state, which is what stored traces and checkpoints can keep.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._numerics.compile import tuned_jit, unoptimised_jit
from jaxtrack._upgrades import marked_leaves
from jaxtrack.cues import Scene
from jaxtrack.inference import predict_moments
from jaxtrack.motion import Autoregressive, CentredAutoregressive, SecondOrder
from jaxtrack.tracker._catalogue import CUES, NamedMethod
from jaxtrack.tracker._crop import Crops
from jaxtrack.tracker._limbs import COUNT, can_search, with_limb_found
from jaxtrack.tracker._pose_filter import PoseFilter, PoseInfo, PoseState
from jaxtrack.tracker._pose_model import Evidence
from jaxtrack.tracker._settings import Settings
from jaxtrack.tracker._window import landmarks

FIGURES = (
    "log_evidence",
    "ess",
    "acceptance",
    "divergences",
    "step_size",
    "image_support",
    "keypoint_support",
)
_USUAL_CUES = [CUES[name] for name in Settings().cues]


class Report(NamedTuple):
    """What one step tells the host. Vectors and matrices run over the motion model's state.

    Attributes:
        gain, residual, offset: the state before is normal about offset + gain × this state, with covariance
            `residual`; the smoother runs these backwards.
        seen: the estimate's `landmarks` in each camera.
        ahead: those expected in the next step, with which to place the windows.
        coverage: the fields of a `Coverage`, or none.
        figures: the filter's `FIGURES`, NaN where it has none.
        moved: whether each limb was found in another place, and begun afresh there.
    """

    mean: Float[np.ndarray, "state"]
    covariance: Float[np.ndarray, "state state"]
    gain: Float[np.ndarray, "state state"]
    residual: Float[np.ndarray, "state state"]
    offset: Float[np.ndarray, "state"]
    seen: Float[np.ndarray, "cameras landmarks 3"]
    ahead: Float[np.ndarray, "cameras landmarks 3"]
    pose: Float[np.ndarray, "dofs"]
    coverage: tuple
    failed: Bool[np.ndarray, ""]
    figures: Float[np.ndarray, "figures"]
    moved: Bool[np.ndarray, "limbs"]

    def figure(self, name: str) -> float:
        return float(self.figures[FIGURES.index(name)])


def _flat(state: PyTree) -> Float[Array, "state"]:
    return ravel_pytree(state)[0]


def _updates_apart(method: Any) -> bool:
    """Whether `init` is `update` of `prior`, and `step` is `update` of `predict`.

    Then one compiled program serves the first frame and the rest.
    """
    return all(hasattr(method, name) for name in ("prior", "predict", "update"))


class Streamed(eqx.Module):
    """The filter as an argument of compiled functions, so that another person or camera reuses them."""

    filter: PoseFilter

    @property
    def suits_quick_codegen(self) -> bool:
        """Whether this is the default program or a part of it; see `tuned_jit`."""
        subject, method = self.filter.subject, self.filter.method
        return (
            all(type(cue) in _USUAL_CUES for cue in subject.cues)
            and type(subject.motion) in (Autoregressive, CentredAutoregressive, SecondOrder)
            and isinstance(method, NamedMethod)
            and method.name == Settings().filter
        )

    def state_of(self, vector: Float[Array, "state"]) -> PyTree:
        """A vector in the structure of the motion model's state."""
        shapes = jax.eval_shape(lambda: self.filter.subject.initial().mean)
        return ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))[1](vector)

    @jax.jit  # so that `step` need not trace it again for its structure
    def _before(self, scene: Scene) -> PoseState:
        """A state before the first frame, with the shapes of those after it."""
        if _updates_apart(method := self.filter.inner_filter):
            return PoseState(method.prior(), self.filter._remember(scene))
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(self.filter.init, jax.random.key(0), scene)[0])

    @unoptimised_jit
    def begin(self, crops: Crops) -> tuple[list[Array], Float[Array, "state"], Float[Array, "programs"]]:
        """The leaves of a state before the first frame, its mean, and an entry for each stepping program."""
        leaves = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), marked_leaves(self._before(crops.scene))
        )
        return (
            leaves,
            _flat(self.filter.subject.initial().mean),
            jnp.zeros(1 if _updates_apart(self.filter.inner_filter) else 2),
        )

    def _filtered(
        self, seed: Array, state: PoseState, scene: Scene, limb: Array, first: Any
    ) -> tuple[PoseState, PoseInfo, Bool[Array, "limbs"]]:
        follow, method = self.filter, self.filter.inner_filter
        key, moved = jax.random.wrap_key_data(seed, impl="threefry2x32"), jnp.zeros(COUNT, bool)
        if isinstance(first, bool):
            return *(follow.init(key, scene) if first else follow.step(key, state, scene)), moved
        prior = state.inner_state
        belief = jax.tree.map(
            lambda a, b: jnp.where(first, a, b), prior, method.predict(prior, scene.seconds)
        )

        def condition(evidence: Evidence) -> tuple:
            nonlocal moved
            updated, info = method.update(key, belief, evidence)
            if can_search(follow.subject, updated):
                updated, moved = with_limb_found(follow.subject, updated, evidence, limb, seed[0])
            return updated, info

        after, info = follow._observe(scene, method.mean(belief), state.memories, condition)
        return after, info, moved

    def step(
        self, leaves: list[Array], crops: Crops, seed: Array, limb: Array, first: Any
    ) -> tuple[list[Array], tuple]:
        """Filter one frame, and search for one `limb`: the next leaves, and the fields of a `Report`."""
        follow, scene = self.filter, crops.scene
        structure = jax.tree.structure(Streamed._before.eval_shape(self, scene))
        before = jax.tree.unflatten(structure, jax.tree.leaves(leaves))
        after, info, moved = self._filtered(seed, before, scene, limb, first)
        mean, covariance = follow.moments(after)
        earlier, spread = (mean, covariance) if first is True else follow.moments(before)
        expected, predicted, gain = predict_moments(follow.model, earlier, spread, scene.seconds)
        link = gain, spread - gain @ predicted @ gain.T, _flat(earlier) - gain @ _flat(expected)

        def sight(pose: Array) -> Array:
            return jax.vmap(landmarks, (None, 0))(follow.subject.body.view(pose), crops.cameras)

        pose = follow.pose(mean)
        seen, ahead = jax.vmap(sight)(jnp.stack([pose, pose + ~moved.any() * (pose - follow.pose(earlier))]))
        values = [getattr(info, name) for name in FIGURES]
        figures = jnp.array([jnp.nan if value is None else value for value in values], jnp.float32)
        leaves = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), marked_leaves(after), leaves)
        return leaves, (
            _flat(mean),
            covariance,
            *link,
            seen,
            ahead,
            pose,
            tuple(info.coverage or ()),
            info.failed,
            figures,
            moved,
        )


any_step = tuned_jit(Streamed.step)


@tuned_jit
def first_step(streamed: Streamed, *given: Any) -> tuple:
    return streamed.step(*given, first=True)  # type: ignore[misc]


@tuned_jit
def later_step(streamed: Streamed, *given: Any) -> tuple:
    return streamed.step(*given, first=False)  # type: ignore[misc]
