"""The work that is checked. Each case makes its own data, with NumPy, so that every device sees the same."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrack import inference as jt
from jaxtrack.cues import Edges
from jaxtrack.tracker import Tracker, fit_clip, preset, synthetic_walk
from jaxtrack.vision import EdgeTable

# From a seed to some estimates and their standard deviations.
Work = Callable[[int], tuple[Any, Any]]

# Gaps in standard deviations. Rounding may redirect a sampler, so that must allow for another seed.
_ROUNDING, _SAMPLING, _TRACKING = 1e-3, 0.3, 0.6
_STEPS, _STATES = 16, 2
_TURN = np.array([[0.9, 0.2], [-0.2, 0.9]], np.float32)
_PROCESS_SD, _SENSOR_SD = 0.4, 0.7
_TRACKED_FRAMES = 12


class Case(NamedTuple):
    """Work of any width, which counts `unit`s, and the gap from the CPU's answer that is allowed."""

    make: Callable[[int], Work]
    unit: str
    widths: tuple[int, ...]
    tolerance: float


def _move(state: Any, _: Any) -> jt.Normal:
    return jt.Normal(_TURN @ state, _PROCESS_SD)


def _sense(state: Any) -> jt.Normal:
    return jt.Normal(state, _SENSOR_SD)


def _model() -> jt.Model:
    return jt.Model(jt.Normal(np.zeros(_STATES, np.float32), 1.0), _move, jt.Emission(_sense))


def _observations(*batch: int) -> jax.Array:
    random = np.random.default_rng(0)
    states = [random.normal(size=(*batch, _STATES))]
    while len(states) < _STEPS:
        states.append(random.normal(states[-1] @ _TURN.T, _PROCESS_SD))
    return jnp.asarray(random.normal(np.stack(states, -2), _SENSOR_SD), jnp.float32)


def _filtering(run: Callable, filter: jt.Filter, observations: jax.Array) -> Work:
    def work(seed: int) -> tuple:
        result = run(filter, jax.random.key(seed), observations)
        return result.mean, result.sd

    return work


def _of_sequences(make: Callable[[jt.Model], jt.Filter]) -> Case:
    def batch(width: int) -> Work:
        return _filtering(jt.run_batch, make(_model()), _observations(width))

    return Case(batch, "sequences", (1, 64, 4096), _ROUNDING)


def _of_width(make: Callable[[jt.Model, int], jt.Filter], unit: str, *widths: int) -> Case:
    return Case(lambda n: _filtering(jt.run, make(_model(), n), _observations()), unit, widths, _SAMPLING)


def _grid(model: jt.Model, points: int) -> jt.Filter:
    line = np.linspace(-4, 4, round(points**0.5), dtype=np.float32)
    return jt.grid_filter(model, np.stack(np.meshgrid(line, line), -1).reshape(-1, _STATES))


def _rao_blackwellised(model: jt.Model, particles: int) -> jt.Filter:
    return jt.rao_blackwellised_filter(model.initial, model.transition, lambda _: model, particles)


def _smoothing(smoother: Callable, option: str, width: int) -> Work:
    model, observations = _model(), _observations()

    def work(seed: int) -> tuple:
        paths = smoother(model, jax.random.key(seed), observations, **{option: width})
        return paths.mean, paths.sd

    return work


def _edge_kernel(samples: int) -> Work:
    """Each sample's log likelihood and its slopes, in units of their spread over the samples."""
    random, model = np.random.default_rng(0), Edges().model
    image = jnp.asarray(next(synthetic_walk(1).frames).images[0][100:260, 100:260].mean(-1) / 255)
    points = jnp.asarray(random.uniform(10, 150, (samples, 2)), jnp.float32)
    angles = random.uniform(0, 2 * np.pi, samples)
    normals = jnp.asarray(np.stack([np.cos(angles), np.sin(angles)], -1), jnp.float32)

    @jax.jit
    def kernel(image: jax.Array, points: jax.Array, normals: jax.Array) -> tuple:
        table = EdgeTable(model, image)
        values, back = jax.vjp(lambda points: table.log_likelihood(points, normals), points)
        found = jnp.column_stack([values, back(jnp.ones_like(values))[0]])
        return found, found.std(0, keepdims=True)

    return lambda _: kernel(image, points, normals)


def _whole_clip(frames: int) -> Work:
    walk = synthetic_walk(frames)
    pixels = np.random.default_rng(0).normal(np.asarray(walk.camera.project(walk.joints)))
    given = np.insert(pixels, 2, 1, axis=2), np.arange(frames) / walk.frame_rate, walk.camera

    def work(seed: int) -> tuple:
        fit = fit_clip(*given, height=float(walk.body.stature), seed=seed)
        return fit.frames.joints, fit.frames.joints_sd

    return work


def _video(effort: int) -> Work:
    walk = synthetic_walk(_TRACKED_FRAMES)
    frames, settings = list(walk.frames), preset(effort=effort, refine=False, hypotheses=1)

    def work(seed: int) -> tuple:
        tracker = Tracker(frames[0], walk.start, [walk.camera], settings=settings, seed=seed)
        state, estimates = tracker.init(), []
        for frame in frames:
            state, ready = tracker.step(state, frame)
            estimates += ready
        estimates += tracker.finish(state)
        return np.stack([e.joints for e in estimates]), np.stack([e.joints_sd for e in estimates])

    return work


_MANY, _SOME, _FEW = ("particles", 1024, 16_384, 262_144), (1024, 32_768), (64, 4096)
CASES = {
    "kalman_filter": _of_sequences(jt.kalman_filter),  # The extended filter is the same program.
    "unscented_kalman_filter": _of_sequences(jt.unscented_kalman_filter),
    "parallel_kalman_filter": _of_sequences(jt.parallel_kalman_filter),
    "map_filter": _of_sequences(jt.map_filter),
    "gauss_newton_filter": _of_sequences(jt.gauss_newton_filter),
    "grid_filter": _of_width(_grid, "points", 144, 576, 2304)._replace(tolerance=_ROUNDING),
    "ensemble_kalman_filter": _of_width(jt.ensemble_kalman_filter, "members", *_SOME),
    "particle_filter": _of_width(jt.particle_filter, *_MANY),
    "auxiliary_filter": _of_width(jt.auxiliary_filter, *_MANY),
    "quasi_monte_carlo_filter": _of_width(jt.quasi_monte_carlo_filter, "particles", *_SOME),
    "rao_blackwellised_filter": _of_width(_rao_blackwellised, "particles", *_SOME),
    "resample_move_filter": _of_width(jt.resample_move_filter, "particles", *_SOME),
    "tempered_filter": _of_width(jt.tempered_filter, "particles", *_SOME),
    "annealed_filter": _of_width(jt.annealed_filter, "particles", *_SOME),
    "swarm_filter": _of_width(jt.swarm_filter, "particles", *_FEW),
    "hmc_filter": _of_width(jt.hmc_filter, "chains", *_FEW),
    "gaussian_hmc_filter": _of_width(lambda m, n: jt.gaussian_hmc_filter(m, chains=n), "chains", *_FEW),
    "laplace_smoother": Case(partial(_smoothing, jt.laplace_smoother, "draws"), "draws", _SOME, _SAMPLING),
    "hmc_smoother": Case(partial(_smoothing, jt.hmc_smoother, "chains"), "chains", (16, 256), _SAMPLING),
    "edge_kernel": Case(_edge_kernel, "samples", (1024, 32_768, 1_048_576), 30 * _ROUNDING),
    "track_keypoints": Case(_whole_clip, "frames", (30, 120), _TRACKING),
    "track_video": Case(_video, "effort", (1, 8), _TRACKING),
}
