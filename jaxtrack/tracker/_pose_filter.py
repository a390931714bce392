"""The tracker as a `Filter`: crop, let the cues prepare, let any method condition, let the cues learn."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.body import Body, View
from jaxtrack.cues import Coverage, Cue, Scene
from jaxtrack.inference import Filter, Info, Model, MultivariateNormal
from jaxtrack.motion import Motion
from jaxtrack.tracker._catalogue import NamedMethod
from jaxtrack.tracker._pose_model import Evidence, Subject, with_camera_axis
from jaxtrack.tracker._settings import Settings
from jaxtrack.tracker._window import Window, landmarks
from jaxtrack.vision import Camera

_DRAWS = 256  # from which a method's covariance is estimated, if it keeps none
_HUMAN_ONLY = ("floor", "collisions", "posture", "guide")
_SIZE_TOLERANCE = 16  # pixels: a calibration may state a size that an encoder has padded


class PoseState(eqx.Module):
    """What a `PoseFilter` carries from frame to frame.

    Attributes:
        inner_state: the method's own, such as particles or chains, over the motion model's states.
        memories: each cue's; that of a cue which looks through the cameras has a first axis over them.
    """

    inner_state: Any
    memories: tuple


class PoseInfo(Info):
    """The method's `Info`, and how well the estimate holds.

    Attributes:
        image_support: the share of the image cues' evidence that agrees with it.
        keypoint_support: likewise for the keypoints.
        coverage: from the first cue that gives one, averaged over the cameras.
    """

    image_support: PyTree[Float[Array, "..."]] = None
    keypoint_support: PyTree[Float[Array, "..."]] = None
    coverage: Coverage | None = None


def _cropped(view: View, scene: Scene) -> Scene:
    """One camera's scene, cut down to the window around the body."""
    assert scene.camera is not None and scene.image is not None
    seen, size = jax.lax.stop_gradient((landmarks(view, scene.camera), scene.camera.size))
    window = Window.around(seen[:, :2], jnp.median(seen[:, 2]), size)
    valid = window.valid(size)
    return Scene(
        window.resampled(scene.image, size),
        valid if scene.valid is None else valid * window.resampled(scene.valid[None], size)[0],
        None if scene.background is None else window.resampled(scene.background, size),
        None if scene.keypoints is None else window.keypoints(scene.keypoints),
        camera=window.camera(scene.camera),
    )


def _mean_support(cues: Sequence[Cue], shares: tuple, kind: str) -> Float[Array, ""]:
    found = [
        share for cue, share in zip(cues, shares, strict=True) if cue.needs == kind and share is not None
    ]
    return jnp.nanmean(jnp.array(found or [jnp.nan]))


class PoseFilter(Filter):
    """See `pose_filter`. Its `mean`, `sd` and `draws` are poses."""

    _runs_small_loops = True
    subject: Subject
    method: Callable[[Model], Filter]
    background: Float[Array, "*cameras 4 h w"] | None = None
    crop: bool = eqx.field(static=True, default=True)
    image_size: tuple[int, int] | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        cues = ", ".join(type(cue).__name__ for cue in self.subject.cues)
        return f"pose_filter({self.subject.body!r}; {type(self.subject.motion).__name__}; {cues})"

    @property
    def model(self) -> Model:
        """What the method filters: its input is the seconds between frames; it observes the cues' work."""
        return self.subject.model(Subject.log_likelihood)

    @property
    def inner_filter(self) -> Any:
        """The method, made for `model`."""
        if not isinstance(made := self.method(self.model), Filter):
            raise InputError(f"method must turn a Model into a Filter, but it gave a {type(made).__name__}")
        return made

    def pose(self, state: PyTree) -> Float[Array, "dofs"]:
        """The pose in one state of the motion model, such as a particle or a step of a smoothed path."""
        return self.subject.pose(state)

    def _look(self, scene: Scene, view: View) -> tuple[dict[str, Camera], tuple]:
        """The cameras and the scenes that the cues get, when the body is expected to be as in `view`."""
        if self.background is not None and isinstance(scene, Scene) and scene.background is None:
            scene = dataclasses.replace(scene, background=self.background)
        whole = crops = with_camera_axis(scene, self.subject.cameras, len(view.joints))
        if whole.image is not None and self.crop:
            found = whole.image.shape[:1:-1]
            if (
                scene.camera is None
                and np.abs(np.subtract(found, self.image_size or found)).max() > _SIZE_TOLERANCE
            ):
                raise InputError(
                    f"the images are {found} pixels wide and high, but the camera's {self.image_size}"
                )
            seconds = jnp.broadcast_to(whole.seconds, len(whole.image))
            crops = jax.vmap(_cropped, (None, 0))(view, dataclasses.replace(whole, seconds=seconds))
        return self.subject.scenes(whole, crops, scene.hint)

    def _remember(self, scene: Scene) -> tuple:
        """The cues' memories of the first frame."""
        view = self.subject.view(self.subject.initial().mean)
        return self.subject.each_cue(
            lambda cue, view, own: cue.init(own, view), view, *self._look(scene, view)
        )

    def _observe(
        self, scene: Scene, expected: PyTree, memories: tuple, condition: Callable[[Evidence], tuple]
    ) -> tuple[PoseState, PoseInfo]:
        """One frame, in which `condition` is the method's step and `expected` the state that it predicts."""
        subject, predicted = self.subject, self.subject.view(expected)
        cameras, scenes = self._look(scene, predicted)

        def prepare(cue: Cue, view: View, scene: Scene, memory: PyTree) -> PyTree:
            return cue.prepare(memory, scene, view)

        def learn(cue: Cue, view: View, scene: Scene, memory: PyTree, prepared: PyTree) -> tuple:
            return (
                cue.update(memory, prepared, scene, view),
                cue.support(view, prepared),
                cue.coverage(view, prepared),
            )

        evidence = Evidence(cameras, subject.each_cue(prepare, predicted, cameras, scenes, memories))
        inner, info = condition(evidence)
        estimated = subject.view(self.inner_filter.mean(inner))
        learned = subject.each_cue(learn, estimated, cameras, scenes, memories, evidence.prepared)
        memories, shares, coverages = (tuple(row and row[i] for row in learned) for i in range(3))
        figures = {f.name: getattr(info, f.name) for f in dataclasses.fields(Info) if hasattr(info, f.name)}
        if figures.get("log_evidence") is not None:
            figures["log_evidence"] += subject.log_constant(predicted, evidence)
        image, keypoints = (_mean_support(subject.cues, shares, kind) for kind in ("image", "keypoints"))
        first = next((c for cue, c in zip(subject.cues, coverages, strict=True) if c and cue.needs), None)
        coverage = jax.tree.map(lambda each: each.mean(0), first)
        info = PoseInfo(**figures, image_support=image, keypoint_support=keypoints, coverage=coverage)
        return PoseState(inner, memories), info

    def _expected(self, inner_state: Any, seconds: Array) -> PyTree:
        return self.subject.transition(self.inner_filter.mean(inner_state), seconds).mean

    def _seconds(self, scene: Scene) -> Float[Array, ""]:
        return jnp.asarray(
            with_camera_axis(scene, self.subject.cameras, len(self.subject.body.skeleton.points)).seconds
        )

    def init(self, key: PRNGKeyArray, observation: Scene, input: PyTree = None) -> tuple[PoseState, PoseInfo]:
        with jax.default_matmul_precision("highest"):
            return self._observe(
                observation,
                self.subject.initial().mean,
                self._remember(observation),
                lambda evidence: self.inner_filter.init(key, evidence, self._seconds(observation)),
            )

    def step(
        self, key: PRNGKeyArray, state: PoseState, observation: Scene, input: PyTree = None
    ) -> tuple[PoseState, PoseInfo]:
        with jax.default_matmul_precision("highest"):
            seconds = self._seconds(observation)
            return self._observe(
                observation,
                self._expected(state.inner_state, seconds),
                state.memories,
                lambda evidence: self.inner_filter.step(key, state.inner_state, evidence, seconds),
            )

    def moments(self, state: PoseState) -> tuple[PyTree, Float[Array, "state state"]]:
        """The mean of the motion model's state, and the covariance of its leaves, flattened in order."""
        method, inner = self.inner_filter, state.inner_state
        mean = method.mean(inner)
        if hasattr(inner, "covariance"):
            return mean, inner.covariance
        draws = jax.vmap(lambda draw: ravel_pytree(draw)[0])(method.draws(jax.random.key(0), inner, _DRAWS))
        apart = draws - ravel_pytree(mean)[0][None]
        return mean, jnp.matmul(apart.T, apart, precision="highest") / _DRAWS

    def _pose_moments(self, mean: PyTree, covariance: Array) -> tuple[Array, Float[Array, "dofs dofs"]]:
        """Moments of the state as those of the pose, linearised at the mean."""
        vector, unravel = ravel_pytree(mean)
        slope, pose = jax.jacfwd(lambda x: (self.pose(unravel(x)),) * 2, has_aux=True)(vector)
        return pose, jnp.einsum("ij,jk,lk->il", slope, covariance, slope, precision="highest")

    def posterior(self, state: PoseState) -> MultivariateNormal:
        pose, covariance = self._pose_moments(*self.moments(state))
        return MultivariateNormal(pose, covariance + 1e-9 * jnp.eye(len(pose)))

    def mean(self, state: PoseState) -> Float[Array, "dofs"]:
        return self.pose(self.inner_filter.mean(state.inner_state))

    def sd(self, state: PoseState) -> Float[Array, "dofs"]:
        variance = jnp.diag(self._pose_moments(*self.moments(state))[1])
        return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)

    def draws(self, key: PRNGKeyArray, state: PoseState, count: int) -> Float[Array, "count dofs"]:
        return jax.vmap(self.pose)(self.inner_filter.draws(key, state.inner_state, count))


def as_method(method: Any, motion: Motion, effort: float = 1.0) -> Callable[[Model], Filter]:
    """A function from a model to a filter, as a pytree. A name is looked up in `FILTERS`."""
    if isinstance(method, str):
        return NamedMethod(Settings(filter=method).filter, effort, motion.observed)
    if isinstance(method, Filter) or not callable(method):
        raise InputError(
            "method must be a function from a Model to a Filter, such as "
            f"`lambda model: jaxtrack.hmc_filter(model, 80)`, not a {type(method).__name__}"
        )
    return jax.tree_util.Partial(method) if jax.tree_util.all_leaves([method]) else method


def pose_filter(
    body: Body,
    camera: Camera | Sequence[Camera],
    start: Float[ArrayLike, "dofs"],
    *,
    cues: Sequence[Cue | str] | None = None,
    motion: Motion | None = None,
    method: Callable[[Model], Filter] | str | None = None,
    spread: ArrayLike | None = None,
    tracked: str | Sequence[str] | None = None,
    background: Float[ArrayLike, "*cameras 3 h w"] | None = None,
    crop: bool = True,
) -> PoseFilter:
    """A filter that follows an articulated body through `cues.Scene`s, and whose `mean` and `sd` are poses.

    It is pure: it runs under `jit` and `vmap`, and under `grad` where the method does.

    Args:
        body: a human, or any skeleton.
        camera: one or several. With several, a scene's arrays have an axis over them, after time.
        start: the pose in the first frame.
        cues: objects, or names from `CUES`; by default the tracker's, with edges in place of those for a
            human if it is none. One whose input is absent is left out.
        motion: by default the autoregressive model for a human, and `SecondOrder` for anything else.
        method: a function from a `Model` to a `Filter`, or a name from `FILTERS`; by default "gaussian-hmc".
        spread: the start's uncertainty: one standard deviation, one for each entry, or a covariance.
        tracked: the degrees of freedom that move, or a name from `body.DOF_SUBSETS`. The rest are held.
        background: the empty scene, for frames that do not carry their own.
        crop: cut each image down to the body, on the device. Without it, the cues see images as they come.
    """
    usual = Settings()
    if cues is None:
        others = [*(name for name in usual.cues if name not in _HUMAN_ONLY), "edges"]
        cues = usual.cues if getattr(body, "is_human", False) else others
    subject = Subject.checked(body, camera, start, spread, cues, motion, tracked)
    if background is not None and np.shape(background)[-3:-2] == (3,):
        known = np.full_like(np.empty(np.shape(background))[..., :1, :, :], 1, np.float32)
        planes = jnp.asarray(background)
        background = jnp.concatenate([planes / 255 if planes.dtype == jnp.uint8 else planes, known], axis=-3)
    sizes = subject.cameras.size
    size = None if isinstance(sizes, jax.core.Tracer) or not crop else tuple(map(int, np.max(sizes, axis=0)))
    method = as_method(usual.filter if method is None else method, subject.motion)
    return PoseFilter(subject, method, background, crop, size)  # type: ignore[arg-type]
