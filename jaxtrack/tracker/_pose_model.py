"""A body, its motion and its cues as a state-space model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack.body import DOF_SUBSETS, Body, View
from jaxtrack.cues import Cue, Hint, Scene
from jaxtrack.inference import Model
from jaxtrack.motion import Autoregressive, CentredAutoregressive, Motion, SecondOrder
from jaxtrack.tracker._catalogue import CUES
from jaxtrack.tracker._whitened import whiten
from jaxtrack.vision import Camera

_START_SD = (0.005, 0.02)  # of a start given without its spread: metres for the root, radians for the rest
_LIKELIHOODS_AT_ONCE = 128  # bounds the memory of a filter with many particles
_USUAL_SECONDS = 1 / 30  # stands in for the time before the first frame, if that is given as zero


class Evidence(NamedTuple):
    """What the likelihood needs of one frame: the cameras for each kind of cue, and each cue's work."""

    cameras: dict[str, Camera]
    prepared: tuple


def stack_cameras(cameras: Camera | Sequence[Camera]) -> Camera:
    """One camera or several, as a single one whose arrays lead with the cameras."""
    if isinstance(cameras, Camera) and np.ndim(cameras.focal) == 2:
        return cameras
    listed = [cameras] if isinstance(cameras, Camera) else list(cameras) if np.iterable(cameras) else []
    if not listed or not all(isinstance(camera, Camera) for camera in listed):
        raise InputError(f"camera must be a Camera or a list of them, not {type(cameras).__name__}")

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if isinstance(leaves[0], jax.core.Tracer) else np.stack(leaves)

    return jax.tree.map(stack, *(dataclasses.replace(camera, name="") for camera in listed))


def with_camera_axis(scene: Scene, cameras: Camera, points: int) -> Scene:
    """An observation as floats that lead with the cameras, and with the cameras of its frame."""
    if not isinstance(scene, Scene):
        raise InputError(f"a body is observed through jaxtrack.cues.Scene, not {type(scene).__name__}")
    count = len(cameras.focal)

    def each(name: str, shape: str, fits: Callable[[tuple], bool]) -> Array | None:
        if (value := getattr(scene, name)) is None:
            return None
        given, axes = jnp.shape(value), shape.count(",") + 1
        value = jnp.asarray(value)[None] if len(given) == axes else jnp.asarray(value)
        if value.ndim != axes + 1 or len(value) != count or not fits(value.shape[1:]):
            wanted = shape if count == 1 else f"{count} cameras, {shape}"
            raise InputError(f"a frame's {name} must have shape ({wanted}), not {given}")
        return value / 255 if value.dtype == jnp.uint8 else value.astype(jnp.float32)

    if jnp.ndim(scene.seconds):
        raise InputError(f"a frame's seconds must be one number, not of shape {jnp.shape(scene.seconds)}")
    return Scene(
        each("image", "1 or 3, height, width", lambda shape: shape[0] in (1, 3)),
        each("valid", "height, width", lambda shape: True),
        each("background", "4, height, width", lambda shape: shape[0] == 4),
        each("keypoints", f"{points}, 3", lambda shape: shape == (points, 3)),
        jnp.where(scene.seconds > 0, scene.seconds, _USUAL_SECONDS),
        cameras if scene.camera is None else stack_cameras(scene.camera),
    )


def usable_cues(cues: Sequence[Cue], image: bool, keypoints: bool) -> tuple[Cue, ...]:
    """The cues whose input is there. It is an error if that leaves none that looks at anything."""
    given = {None: True, "image": image, "keypoints": keypoints}
    usable = tuple(cue for cue in cues if given[cue.needs])
    if not any(cue.needs for cue in usable) and (wanted := {cue.needs for cue in cues if cue.needs}):
        raise InputError(f"these cues need {' or '.join(sorted(wanted))} data, and none was given")
    return usable


def checked_cues(cues: Sequence[Cue | str]) -> tuple[Cue, ...]:
    """Cues from objects, or from their names in `CUES`."""
    for cue in (cues := [cues] if isinstance(cues, Cue | str) else list(cues)):
        if not (cue in CUES if isinstance(cue, str) else isinstance(cue, Cue)):
            raise InputError(f"each cue must be a jaxtrack.cues.Cue or one of {', '.join(CUES)}, not {cue!r}")
    return tuple(CUES[cue]() if isinstance(cue, str) else cue for cue in cues)


def _tracked(body: Body, tracked: str | Sequence[str] | None) -> Bool[np.ndarray, "dofs"]:
    if tracked is None or (isinstance(tracked, str) and tracked == "all"):
        return np.ones(len(body.dofs), bool)
    names = DOF_SUBSETS.get(tracked, tracked.split(",")) if isinstance(tracked, str) else list(tracked)
    if unknown := [name for name in names if name not in body.dofs]:
        raise InputError(f"no degree of freedom is called {unknown[0]!r}; see Body.dofs")
    return np.isin(body.dofs, names)


class Subject(eqx.Module):
    """A body with all that is assumed about it: where it starts, how it moves, and how it is seen."""

    body: Body
    cameras: Camera  # stacked
    start: Float[Array, "dofs"]
    spread: Float[Array, "dofs dofs"]
    cues: tuple[Cue, ...]
    motion: Motion
    tracked: Bool[Array, "dofs"]
    whole: bool = eqx.field(static=True, default=False)  # whether all is tracked

    @classmethod
    def checked(
        cls, body: Body, camera: Any, start: Any, spread: Any, cues: Sequence, motion: Any, tracked: Any
    ) -> "Subject":
        """From the arguments of `pose_filter`."""
        if not isinstance(body, Body):
            raise InputError(f"body must be a jaxtrack.body.Body, not {type(body).__name__}")
        dofs = len(body.dofs)
        if np.shape(start) != (dofs,):
            found = f"of shape {np.shape(start)}" if np.ndim(start) else f"a {type(start).__name__}"
            raise InputError(f"start must be a pose of shape ({dofs},), not {found}; see body.retarget")
        start = start if isinstance(start, jax.Array) else np.asarray(start, np.float32)
        if not isinstance(start, jax.core.Tracer) and not np.isfinite(start).all():
            raise InputError("the start pose must be finite")
        if spread is None:
            spread = np.where(np.arange(dofs) < 3, *_START_SD).astype(np.float32)
        if np.shape(spread) not in ((), (dofs,), (dofs, dofs)):
            raise InputError(f"spread must be one sd, {dofs} of them or a covariance, not {np.shape(spread)}")
        spread = spread if isinstance(spread, jax.Array) else np.asarray(spread, np.float32)
        if motion is None:
            motion = CentredAutoregressive.load() if body.is_human else SecondOrder()
        if not isinstance(motion, Motion):
            raise InputError(f"motion must be a jaxtrack.motion.Motion, not {type(motion).__name__}")
        covariance = spread if spread.ndim == 2 else np.eye(dofs, dtype=np.float32) * spread**2
        moving: Any = _tracked(body, tracked)
        cameras = stack_cameras(camera)
        return cls(body, cameras, start, covariance, checked_cues(cues), motion, moving, bool(moving.all()))

    def pose(self, state: PyTree) -> Float[Array, "dofs"]:
        """The pose in a state of the motion model, with what is not tracked held at the start."""
        return jnp.where(self.tracked, self.motion.pose(self.body, state), self.start)

    def view(self, state: PyTree) -> View:
        view, previous = self.body.view(self.pose(state)), self.motion.previous_pose(self.body, state)
        if self.whole and type(self.motion) is CentredAutoregressive:
            view = dataclasses.replace(view, _centred=state.pose)
        if previous is None:
            return view
        return dataclasses.replace(view, previous=jnp.where(self.tracked, previous, self.start))

    def initial(self) -> Any:
        return whiten(self.motion.initial(self.body, self.start, self.spread))

    def transition(self, state: PyTree, seconds: Float[Array, ""] | None) -> Any:
        if seconds is None:
            raise InputError(
                "a body's motion needs the seconds between frames; give scenes.seconds as inputs"
            )
        return whiten(self.motion.transition(self.body, state, seconds))

    def model(self, log_likelihood: Callable[["Subject", PyTree, Any], Array]) -> Model:
        likelihood = Partial(log_likelihood, self)
        return Model(
            self.initial(), Partial(Subject.transition, self), likelihood, batch_size=_LIKELIHOODS_AT_ONCE
        )

    def each_cue(self, call: Callable, view: View, cameras: dict[str, Camera], *extras: tuple) -> tuple:
        """`call(cue, view, *its extras)` for each cue: once, or for each camera if it needs one.

        Cues that need the same input share one projection of the body. One without its input gives None.
        """
        rows = list(zip(self.cues, *extras, strict=True))
        results = {i: call(cue, view, *row) for i, (cue, *row) in enumerate(rows) if cue.needs is None}
        for kind, stacked in cameras.items():

            def through(camera: Camera, own: dict[int, tuple]) -> dict[int, Any]:
                outlined = view.through(camera)
                return {i: call(self.cues[i], outlined, *row) for i, row in own.items()}

            chosen = {i: row[1:] for i, row in enumerate(rows) if row[0].needs == kind}
            results |= jax.vmap(through)(stacked, chosen)
        return tuple(map(results.get, range(len(rows))))

    def scenes(self, whole: Scene, crops: Scene, hint: Hint | None) -> tuple[dict[str, Camera], tuple]:
        """The cameras for each kind of input that is there, and the scene that each cue is given."""
        usable_cues(self.cues, crops.image is not None, whole.keypoints is not None)
        seconds = jnp.broadcast_to(whole.seconds, len(self.cameras.focal))
        kinds = {"image": crops, "keypoints": whole}
        given: Any = {
            kind: dataclasses.replace(scene, seconds=seconds)
            for kind, scene in kinds.items()
            if getattr(scene, kind) is not None
        }
        own = tuple(
            given.get(cue.needs) if cue.needs else Scene(seconds=whole.seconds, hint=hint)
            for cue in self.cues
        )
        return {kind: scene.camera for kind, scene in given.items()}, own

    def log_likelihood(self, state: PyTree, evidence: Evidence) -> Float[Array, ""]:
        """The sum over the cues and the cameras, without their constants."""
        terms = self.each_cue(lambda cue, *given: cue.log_likelihood(*given), self.view(state), *evidence)
        return _total(terms)

    def log_constant(self, view: View, evidence: Evidence) -> Float[Array, ""]:
        return _total(self.each_cue(lambda cue, _, own: jnp.asarray(cue.log_constant(own)), view, *evidence))


def _total(terms: tuple) -> Float[Array, ""]:
    return sum((jnp.sum(term) for term in terms if term is not None), start=jnp.zeros(()))


def prepare_afresh(cue: Cue, view: View, scene: Scene) -> PyTree:
    if jax.tree.leaves(memory := cue.init(scene, view)):
        raise InputError(
            f"{type(cue).__name__} remembers earlier frames, which a Model cannot; use pose_filter"
        )
    return cue.prepare(memory, scene, view)


def _log_likelihood_of_scene(subject: Subject, state: PyTree, scene: Scene) -> Float[Array, ""]:
    view = subject.view(state)
    whole = with_camera_axis(scene, subject.cameras, len(view.joints))
    cameras, scenes = subject.scenes(whole, whole, scene.hint)
    evidence = Evidence(cameras, subject.each_cue(prepare_afresh, view, cameras, scenes))
    return subject.log_likelihood(state, evidence) + subject.log_constant(view, evidence)


def pose_model(
    body: Body,
    camera: Camera | Sequence[Camera],
    start: Float[ArrayLike, "dofs"],
    *,
    cues: Sequence[Cue | str] | None = None,
    motion: Motion | None = None,
    spread: ArrayLike | None = None,
    tracked: str | Sequence[str] | None = None,
) -> Model:
    """The plain `Model` of a body under cues that remember nothing, for any filter, smoother or sampler.

    Its states are the motion model's, its observations are `Scene`s, and its input is the seconds between
    frames. Images are used as they are, uncropped. The arguments are those of `pose_filter`; the default cues
    are the edges, the keypoints, the joint limits and, for a human, collisions and the posture. A human's
    default motion is the plain `Autoregressive`, so that a state's `pose` is in the reported angles.
    """
    if motion is None and getattr(body, "is_human", False):
        motion = Autoregressive.load()
    if cues is None:
        cues = ("edges", "keypoints", "limits", *("collisions", "posture") * getattr(body, "is_human", False))
    return Subject.checked(body, camera, start, spread, cues, motion, tracked).model(_log_likelihood_of_scene)
