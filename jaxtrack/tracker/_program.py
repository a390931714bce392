"""The compiled work of one frame: predict, prepare the cues, filter, and let the cues learn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt8

from jaxtrack._compile import tuned_jit
from jaxtrack.body import Body, View
from jaxtrack.cues import Cue, Scene
from jaxtrack.inference import Filter, Model, predict_moments
from jaxtrack.motion import Motion
from jaxtrack.tracker._catalogue import FILTERS
from jaxtrack.tracker._crop import SIZE
from jaxtrack.vision import Camera

_BATCH = 128  # poses whose likelihood is evaluated together
_DRAWS = 256  # from which a filter's covariance is estimated, if it keeps none


class Shot(NamedTuple):
    """One frame's crops and keypoints, with a first axis over the cameras."""

    corners: Float[Array, "cameras 2"]
    sides: Float[Array, "cameras"]
    images: UInt8[Array, "cameras size size 3"] | None
    backgrounds: UInt8[Array, "cameras size size 4"] | None
    keypoints: Float[Array, "cameras joints 3"] | None
    seconds: Float[Array, ""]


class Belief(NamedTuple):
    """All that is known under one hypothesis. `mean` and `covariance` are over the motion model's state."""

    filter_state: Any
    mean: PyTree
    covariance: Float[Array, "state state"]
    memories: tuple


class Report(NamedTuple):
    """What one step tells the host.

    Attributes:
        gain, offset, residual: the state before is normal about offset + gain × this state, with covariance
            `residual`; the smoother runs these backwards.
        ahead: the joints expected in the next step, with which to place the crop.
        support: the share of the images, and of the keypoints, that agrees with the estimate.
    """

    mean: Float[Array, "state"]
    gain: Float[Array, "state state"]
    offset: Float[Array, "state"]
    residual: Float[Array, "state state"]
    ahead: Float[Array, "cameras joints 3"]
    support: Float[Array, "2"]
    diagnostics: dict[str, Array]


def flatten(state: PyTree) -> Float[Array, "state"]:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(state)])


def scene_of(camera: Camera, shot: Shot) -> tuple[Camera, Scene]:
    """One camera's row of a shot, as the crop's camera and what it saw."""
    scale = SIZE / shot.sides

    def planes(image: Array | None) -> Array | None:
        return None if image is None else image.transpose(2, 0, 1).astype(jnp.float32) / 255

    source = shot.corners[:, None] + (jnp.arange(SIZE, dtype=jnp.float32)[None] + 0.5) / scale
    across, down = (source > 1 / scale) & (source < camera.size[:, None] - 1 / scale)
    keypoints = shot.keypoints
    if keypoints is not None:
        keypoints = keypoints.at[:, :2].set((keypoints[:, :2] + 0.5 - shot.corners[None]) * scale - 0.5)
    valid = (down[:, None] & across[None]).astype(jnp.float32)
    scene = Scene(planes(shot.images), valid, planes(shot.backgrounds), keypoints, shot.seconds)
    return camera.cropped(shot.corners, scale, (SIZE, SIZE)), scene


def scenes_of(cameras: Camera, shot: Shot) -> tuple[Camera, Scene]:
    """`scene_of` for every camera."""
    return jax.vmap(scene_of, in_axes=(0, Shot(0, 0, 0, 0, 0, None)))(cameras, shot)  # type: ignore[arg-type]


def sight_lines(cameras: Camera, joints: Float[Array, "joints 3"]) -> Float[Array, "cameras joints 3"]:
    """Each joint's pixel in each camera, and the pixels that a metre spans there."""

    def seen_by(camera: Camera) -> Array:
        local = camera.to_camera(joints)
        return jnp.hstack([camera.to_pixels(local), camera.focal.mean() / jnp.maximum(local[:, 2:], 0.05)])

    return jax.vmap(seen_by)(cameras)


class Program(eqx.Module):
    """The tracker's parts as one pytree, so that another person or camera reuses the compiled step."""

    body: Body
    cameras: Camera  # stacked
    cues: tuple[Cue, ...]
    motion: Motion
    tracked: Bool[Array, "dofs"]
    held: Float[Array, "dofs"]
    filter_name: str = eqx.field(static=True)
    effort: float = eqx.field(static=True)

    @property
    def predicts_apart(self) -> bool:
        """Whether the filter can begin from a prior, so that one compiled step serves the first frame too."""
        return self.filter_name == "gaussian-hmc"

    def pose(self, state: PyTree) -> Float[Array, "dofs"]:
        return jnp.where(self.tracked, self.motion.pose(self.body, state), self.held)

    def _filter(self, initial: Any, log_likelihood: Callable) -> tuple[Model, Filter]:
        def transition(state: PyTree, seconds: Array) -> Any:
            return self.motion.transition(self.body, state, seconds)

        batch = None if self.predicts_apart else _BATCH
        model = Model(initial, transition, log_likelihood, batch_size=batch)
        return model, FILTERS[self.filter_name](model, self.effort, self.motion.observed)

    def _each_cue(
        self, call: Callable, state: PyTree, cameras: Camera, scenes: Scene, *extras: tuple
    ) -> tuple:
        """`call(cue, view, scene, *its extras)` for each cue: once, or once per camera if it needs one."""
        view = self.body.view(self.pose(state))
        rows = list(zip(self.cues, *extras, strict=True))

        def through(camera: Camera, scene: Scene, own: list) -> list:
            seen = view.through(camera)
            return [call(cue, seen, scene, *row) for (cue, *_), row in zip(looking, own, strict=True)]

        looking = [row for row in rows if row[0].needs]
        results = iter(jax.vmap(through)(cameras, scenes, [row[1:] for row in looking]))
        world = Scene(seconds=jnp.asarray(scenes.seconds)[0])
        return tuple(next(results) if cue.needs else call(cue, view, world, *row) for cue, *row in rows)

    @tuned_jit
    def begin(self, initial: Any, shot: Shot) -> Belief:
        """The belief before the first frame, with the cues' memories of it."""
        memories = self._each_cue(
            lambda cue, view, scene: cue.init(scene, view), initial.mean, *scenes_of(self.cameras, shot)
        )
        _, method = self._filter(initial, lambda state, _: 0.0)
        if self.predicts_apart:
            state = method.prior()  # type: ignore[attr-defined]
        else:
            shapes = jax.eval_shape(method.init, jax.random.key(0), None)[0]
            state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return Belief(state, initial.mean, jnp.eye(len(flatten(initial.mean))), memories)

    def _moments(self, method: Filter, key: PRNGKeyArray, state: Any) -> tuple[PyTree, Array]:
        if self.predicts_apart:
            return state.mean, state.covariance
        mean = method.mean(state)
        apart = jax.vmap(flatten)(method.draws(key, state, _DRAWS)) - flatten(mean)[None]
        return mean, apart.T @ apart / _DRAWS

    def _advance(
        self, initial: Any, belief: Belief, shot: Shot, seed: Array, first: Any
    ) -> tuple[Belief, Report]:
        cameras, scenes = scenes_of(self.cameras, shot)
        filter_key, draw_key = jax.random.split(jax.random.wrap_key_data(seed))

        def log_likelihood(state: PyTree, _: None) -> Array:
            def call(cue: Cue, view: View, scene: Scene, own: PyTree) -> Array:
                return cue.log_likelihood(view, own)

            return sum(
                map(jnp.sum, self._each_cue(call, state, cameras, scenes, prepared)), start=jnp.zeros(())
            )

        model, method = self._filter(initial, log_likelihood)
        expected, spread, gain = predict_moments(model, belief.mean, belief.covariance, shot.seconds)
        offset, residual = (
            flatten(belief.mean) - gain @ flatten(expected),
            belief.covariance - gain @ spread @ gain.T,
        )
        expected = jax.tree.map(lambda a, b: jnp.where(first, a, b), belief.mean, expected)
        prepared = self._each_cue(
            lambda cue, view, scene, memory: cue.prepare(memory, scene, view),
            expected,
            cameras,
            scenes,
            belief.memories,
        )
        if self.predicts_apart:
            spread = jnp.where(first, belief.filter_state.covariance, spread)
            state = eqx.tree_at(lambda s: (s.mean, s.covariance), belief.filter_state, (expected, spread))
            state, info = method.update(filter_key, state, None)  # type: ignore[attr-defined]
        elif first:
            state, info = method.init(filter_key, None)
        else:
            state, info = method.step(filter_key, belief.filter_state, None, shot.seconds)
        mean, covariance = self._moments(method, draw_key, state)

        def conclude(cue: Cue, view: View, scene: Scene, memory: PyTree, own: PyTree) -> tuple:
            return cue.update(memory, own, scene, view), cue.support(view, own)

        concluded = self._each_cue(conclude, mean, cameras, scenes, belief.memories, prepared)
        support = []
        for source in ("image", "keypoints"):
            shares = [
                s
                for cue, (_, s) in zip(self.cues, concluded, strict=True)
                if cue.needs == source and s is not None
            ]
            support.append(jnp.nanmean(jnp.array(shares)) if shares else jnp.nan)
        ahead = 2 * self.pose(mean) - self.pose(belief.mean)
        names = ("log_evidence", "failed", "ess", "acceptance", "divergences", "step_size")
        figures = {name: getattr(info, name, None) for name in names}
        report = Report(
            flatten(mean),
            gain,
            offset,
            residual,
            sight_lines(self.cameras, self.body.joints(ahead)),
            jnp.array(support),
            {name: jnp.float32(value) for name, value in figures.items() if value is not None},
        )
        return Belief(state, mean, covariance, tuple(memory for memory, _ in concluded)), report

    def advance(
        self, initial: Any, belief: Belief, shot: Shot, seed: Array, first: bool
    ) -> tuple[Belief, Report]:
        """Filter one frame. `first` marks the frame that `begin` saw."""
        step = _advance if self.predicts_apart else _advance_apart
        return step(self, initial, belief, shot, seed, first)


_advance = tuned_jit(Program._advance)
_advance_apart = tuned_jit(Program._advance, (5,))
