"""The compiled work of one frame: predict, prepare the cues, filter, and let the cues learn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.compile import seldom_jit, tuned_jit
from jaxtrack.body import Body, View
from jaxtrack.cues import Cue, Scene
from jaxtrack.inference import Filter, Model, predict_moments
from jaxtrack.motion import Autoregressive, Motion, SecondOrder
from jaxtrack.tracker._catalogue import CUES, FILTERS
from jaxtrack.tracker._settings import Settings
from jaxtrack.tracker._shot import Shot, scenes_of, sight_lines
from jaxtrack.vision import Camera

DIAGNOSTICS = ("log_evidence", "ess", "acceptance", "divergences", "step_size")
_USUAL_CUES = [CUES[name] for name in Settings().cues]
_BATCH = 128  # poses whose likelihood is evaluated together
_DRAWS = 256  # from which a filter's covariance is estimated, if it keeps none


class _Belief(NamedTuple):
    """All that is known under one hypothesis. The host holds only its leaves."""

    covariance: Float[Array, "state state"]
    mean: PyTree
    initial: Any
    filter_state: Any
    memories: tuple


class Report(NamedTuple):
    """What one step tells the host. Vectors and matrices run over the motion model's state.

    Attributes:
        gain, residual, offset: the state before is normal about offset + gain × this state, with covariance
            `residual`; the smoother runs these backwards.
        ahead: the joints expected in the next step, with which to place the crop.
        support: the share of the images, and of the keypoints, that agrees with the estimate.
        diagnostics: the filter's `DIAGNOSTICS`, NaN where it has none.
    """

    mean: Float[np.ndarray, "state"]
    covariance: Float[np.ndarray, "state state"]
    gain: Float[np.ndarray, "state state"]
    residual: Float[np.ndarray, "state state"]
    offset: Float[np.ndarray, "state"]
    ahead: Float[np.ndarray, "cameras joints 3"]
    support: Float[np.ndarray, "2"]
    failed: Bool[np.ndarray, ""]
    diagnostics: Float[np.ndarray, "diagnostics"]


def _flat(state: PyTree) -> Float[Array, "state"]:
    return ravel_pytree(state)[0]


def _prepare(cue: Cue, view: View, scene: Scene, memory: PyTree) -> PyTree:
    return cue.prepare(memory, scene, view)


def _conclude(cue: Cue, view: View, scene: Scene, memory: PyTree, prepared: PyTree) -> tuple:
    return cue.update(memory, prepared, scene, view), cue.support(view, prepared)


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
    def _gaussian(self) -> bool:
        """Whether the filter predicts and updates apart, so that one compiled step serves all frames."""
        return self.filter_name == "gaussian-hmc"

    @property
    def familiar(self) -> bool:
        """Whether this is the default program or a part of it; see `tuned_jit`."""
        usual = all(type(cue) in _USUAL_CUES for cue in self.cues)
        return usual and self._gaussian and type(self.motion) in (Autoregressive, SecondOrder)

    def pose(self, state: PyTree) -> Float[Array, "dofs"]:
        return jnp.where(self.tracked, self.motion.pose(self.body, state), self.held)

    def state_of(self, vector: Float[Array, "state"]) -> PyTree:
        """A vector in the structure of the motion model's state."""
        shapes = jax.eval_shape(lambda: self.motion.initial(self.body, self.held, jnp.diag(self.held)).mean)
        return ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))[1](vector)

    def _filter(self, initial: Any, log_likelihood: Callable) -> tuple[Model, Any]:
        def transition(state: PyTree, seconds: Array) -> Any:
            return self.motion.transition(self.body, state, seconds)

        model = Model(initial, transition, log_likelihood, batch_size=None if self._gaussian else _BATCH)
        return model, FILTERS[self.filter_name](model, self.effort, self.motion.observed)

    def _each_cue(self, call: Callable, state: PyTree, seen: tuple[Camera, Scene], *extras: tuple) -> tuple:
        """`call(cue, view, scene, *its extras)` for each cue: once, or once per camera if it needs one."""
        view = self.body.view(self.pose(state))
        rows = list(zip(self.cues, *extras, strict=True))
        looking = [row for row in rows if row[0].needs]

        def through(camera: Camera, scene: Scene, own: list) -> list:
            outlined = view.through(camera)
            return [call(cue, outlined, scene, *row) for (cue, *_), row in zip(looking, own, strict=True)]

        results = iter(jax.vmap(through)(*seen, [row[1:] for row in looking]))
        world = Scene(seconds=jnp.asarray(seen[1].seconds)[0])
        return tuple(next(results) if cue.needs else call(cue, view, world, *row) for cue, *row in rows)

    def _belief(self, pose: Array, spread: Array, shot: Shot) -> _Belief:
        initial, seen = self.motion.initial(self.body, pose, spread), scenes_of(self.cameras, shot)
        memories = self._each_cue(lambda cue, view, scene: cue.init(scene, view), initial.mean, seen)
        _, method = self._filter(initial, lambda state, _: 0.0)
        if self._gaussian:
            state = method.prior()
        else:
            state = jax.tree.map(
                jnp.zeros_like, jax.eval_shape(lambda: method.init(jax.random.key(0), None))[0]
            )
        return _Belief(jnp.eye(len(_flat(initial.mean))), initial.mean, initial, state, memories)

    @seldom_jit
    def begin(self, pose: Array, spread: Array, shot: Shot) -> list[Array]:
        """The belief before the first frame, and the cues' memories of it. A covariance comes first."""
        return [
            jnp.asarray(leaf, jnp.result_type(leaf))
            for leaf in jax.tree.leaves(self._belief(pose, spread, shot))
        ]

    def _moments(self, method: Filter, key: PRNGKeyArray, state: Any) -> tuple[PyTree, Array]:
        if self._gaussian:
            return state.mean, state.covariance
        mean = method.mean(state)
        apart = jax.vmap(_flat)(method.draws(key, state, _DRAWS)) - _flat(mean)[None]
        return mean, apart.T @ apart / _DRAWS

    def _support(self, shares: tuple, source: str) -> Array:
        pairs = zip(self.cues, shares, strict=True)
        found = [share for cue, share in pairs if cue.needs == source and share is not None]
        return jnp.nanmean(jnp.array(found or [jnp.nan]))

    def step(self, leaves: list[Array], shot: Shot, seed: Array, first: Any) -> tuple[list[Array], tuple]:
        """The pure function behind `advance`. `first` may be traced only for the Gaussian filter."""
        shapes = jax.eval_shape(lambda: self._belief(self.held, jnp.diag(self.held), shot))
        belief: _Belief = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        seen = scenes_of(self.cameras, shot)
        filter_key, draw_key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))

        def log_likelihood(state: PyTree, _: None) -> Array:
            terms = self._each_cue(
                lambda cue, view, _, own: cue.log_likelihood(view, own), state, seen, prepared
            )
            return sum(map(jnp.sum, terms), start=jnp.zeros(()))

        model, method = self._filter(belief.initial, log_likelihood)
        expected, spread, gain = predict_moments(model, belief.mean, belief.covariance, shot.seconds)
        link = gain, belief.covariance - gain @ spread @ gain.T, _flat(belief.mean) - gain @ _flat(expected)
        expected = jax.tree.map(lambda a, b: jnp.where(first, a, b), belief.mean, expected)
        prepared = self._each_cue(_prepare, expected, seen, belief.memories)
        if self._gaussian:
            spread = jnp.where(first, belief.filter_state.covariance, spread)
            state = eqx.tree_at(lambda s: (s.mean, s.covariance), belief.filter_state, (expected, spread))
            state, info = method.update(filter_key, state, None)
        elif first:
            state, info = method.init(filter_key, None)
        else:
            state, info = method.step(filter_key, belief.filter_state, None, shot.seconds)
        mean, covariance = self._moments(method, draw_key, state)
        concluded = self._each_cue(_conclude, mean, seen, belief.memories, prepared)
        memories, shares = (tuple(pair[i] for pair in concluded) for i in (0, 1))
        ahead = sight_lines(self.cameras, self.body.joints(2 * self.pose(mean) - self.pose(belief.mean)))
        support = jnp.stack([self._support(shares, "image"), self._support(shares, "keypoints")])
        figures = [getattr(info, name, None) for name in DIAGNOSTICS]
        diagnostics = jnp.array([jnp.nan if figure is None else figure for figure in figures], jnp.float32)
        after = jax.tree.leaves(_Belief(covariance, mean, belief.initial, state, memories))
        after = [jnp.asarray(new, old.dtype) for new, old in zip(after, leaves, strict=True)]
        return after, (_flat(mean), covariance, *link, ahead, support, info.failed, diagnostics)

    def advance(
        self, belief: list[Array], shot: Shot, seed: np.ndarray, first: bool
    ) -> tuple[list[Array], Report]:
        """Filter one frame. `first` marks the frame that `begin` saw."""
        if self._gaussian:
            belief, report = _any_step(self, belief, shot, seed, first)
        else:
            belief, report = (_first_step if first else _later_step)(self, belief, shot, seed)
        return belief, Report(*map(np.asarray, report))


_any_step = tuned_jit(Program.step)


@tuned_jit
def _first_step(program: Program, *args: Any) -> tuple:
    return program.step(*args, first=True)  # type: ignore[misc]


@tuned_jit
def _later_step(program: Program, *args: Any) -> tuple:
    return program.step(*args, first=False)  # type: ignore[misc]
