"""Time the tuned edge kernel against the plain one, for a frame's work at the default tracker's budget.

A frame is one preparation, then each chain's value and gradient at every leapfrog step. "kernel" is the
likelihood of given samples. "cue" is the likelihood of a pose, so it adds kinematics and outlines, which
cost the same in both versions.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import jaxtrack as jt
from experiments._report import Options, command, publish, table
from jaxtrack.body import Body
from jaxtrack.cues import Edges, Scene
from jaxtrack.tracker import FILTERS, Settings
from jaxtrack.tracker._window import PERSON, SIZE
from jaxtrack.vision import Camera, EdgeModel, EdgeTable, SteerablePyramid


def default_budget() -> tuple[int, int]:
    """The default filter's chains, and the gradients that each takes in a frame."""
    model, settings = (
        jt.Model(jt.Normal(0.0, 1.0), lambda x, _: jt.Normal(x, 1.0), lambda x, y: 0.0),
        Settings(),
    )
    method: Any = FILTERS[settings.filter](model, settings.effort, True)
    return method.chains, 1 + (method.burn_in + method.samples) * method.leapfrog_steps


def frame_work(prepare: Callable, log_likelihood: Callable, gradients: int) -> Callable:
    """Each gradient moves the arguments a little, so that the compiler can skip none."""

    def work(image: jax.Array, arguments: Any) -> jax.Array:
        prepared = prepare(image)

        def step(arguments: Any, _: None) -> tuple[Any, jax.Array]:
            values, slopes = jax.vmap(jax.value_and_grad(log_likelihood), (0, None))(arguments, prepared)
            return jax.tree.map(lambda x, slope: x + 1e-6 * slope, arguments, slopes), values

        return jax.lax.scan(step, arguments, length=gradients)[1]

    return work


def race(works: dict[str, tuple], rounds: int) -> dict[str, dict[str, float]]:
    """Median milliseconds on the clock and of CPU, taking turns so that all meet the same load."""
    compiled, times = {}, {}
    for name, (work, *arguments) in works.items():
        start = time.process_time()
        compiled[name] = jax.jit(work).lower(*arguments).compile()
        times[name] = {"compile_seconds": time.process_time() - start}
    laps: dict[str, list] = {name: [] for name in works}
    for _ in range(rounds):
        for name, (_, *arguments) in works.items():
            clock, cpu = time.perf_counter(), time.process_time()
            jax.block_until_ready(compiled[name](*arguments))
            laps[name].append((time.perf_counter() - clock, time.process_time() - cpu))
    for name, lap in laps.items():
        times[name]["ms"], times[name]["cpu_ms"] = 1000 * np.median(lap, axis=0)
    return times


def main(options: Options) -> None:
    """Measure the tuned edge kernel's speed-up, preparation included, and how close it stays."""
    chains, gradients = default_budget()
    random, body, cue = np.random.default_rng(0), Body.human(), Edges()
    # Overlapping patches of grey, with edges at all orientations.
    regions = ndimage.gaussian_filter(random.normal(size=(3, SIZE, SIZE)), (0, 6, 6)) > 0
    grey = ndimage.gaussian_filter(0.1 + np.tensordot([0.1, 0.25, 0.4], regions, 1), 0.6)
    image = jnp.asarray(grey + random.normal(0, 0.01, grey.shape), jnp.float32)
    focal, level = PERSON / 1.7 * 4, [[1, 0, 0], [0, 0, -1], [0, 1, 0]]
    camera = Camera((SIZE, SIZE), (focal, focal), (SIZE / 2, SIZE / 2), level, (0, 0.85, 4))
    pose = body.pose(root_z=0.92, heading=-1.0, left_hip_flexion=0.4, right_shoulder_abduction=0.5)
    poses = jnp.asarray(np.asarray(pose) + random.normal(0, 0.02, (chains, len(pose))), jnp.float32)
    count = 2 * cue.samples * len(body.skeleton.parts)
    points = random.uniform((50, 20), (110, 140), (count, 2)) + random.normal(0, 1, (chains, count, 2))
    angles = random.uniform(0, 2 * np.pi, count) + random.normal(0, 0.05, (chains, count))
    samples = jnp.float32(points), jnp.float32(np.stack([np.cos(angles), np.sin(angles)], axis=-1))

    def pyramid(image: jax.Array) -> SteerablePyramid:
        return SteerablePyramid(image, cue.model.wavelengths)

    def tabulate(image: jax.Array) -> EdgeTable:
        return EdgeTable(cue.model, image)

    def of_poses(cue: Edges) -> Callable:
        return frame_work(
            lambda image: cue.prepare(None, Scene(image[None]), body.view(pose, camera)),
            lambda pose, prepared: cue.log_likelihood(body.view(pose, camera), prepared),
            gradients,
        )

    plain = frame_work(pyramid, lambda x, prepared: cue.model.log_likelihood(prepared, *x).sum(), gradients)
    tuned = frame_work(tabulate, lambda x, prepared: prepared.log_likelihood(*x).sum(), gradients)
    works: dict[str, tuple] = {
        "kernel, plain": (plain, image, samples),
        "kernel, tuned": (tuned, image, samples),
    }
    if not options.quick:
        works["tuned preparation alone"] = (tabulate, image)
        works["cue, plain"] = (of_poses(dataclasses.replace(cue, tuned=False)), image, poses)
        works["cue, tuned"] = (of_poses(cue), image, poses)
    times = race(works, 5 if options.quick else 60)

    exact = np.ravel(jax.jit(EdgeModel.log_likelihood)(cue.model, pyramid(image), *samples))
    fast = np.ravel(jax.jit(EdgeTable.log_likelihood)(tabulate(image), *samples))
    figures: dict[str, Any] = {"correlation": np.corrcoef(exact, fast)[0, 1]}
    for what in ("kernel",) if options.quick else ("kernel", "cue"):
        for name, unit in (("speedup", "ms"), ("cpu_speedup", "cpu_ms")):
            figures[f"{what}_{name}"] = times[f"{what}, plain"][unit] / times[f"{what}, tuned"][unit]

    figure = Figure(figsize=(10, 4), layout="constrained")
    bars, scatter = figure.subplots(1, 2)
    bars.barh(list(times), [row["ms"] for row in times.values()])
    bars.set(
        xlabel="milliseconds per frame", title=f"{chains} chains × {gradients} gradients × {count} samples"
    )
    scatter.plot(exact, fast, ".", markersize=2)
    scatter.set(xlabel="plain", ylabel="tuned", title="Log likelihood of each sample")
    rows = [[name, row["ms"], row["cpu_ms"], row["compile_seconds"]] for name, row in times.items()]
    tables = [
        table(["Work", "ms", "CPU ms", "Compile, s"], rows),
        table(["Figure", "Value"], list(figures.items())),
    ]
    figures |= {"chains": chains, "gradients": gradients, "samples": count, "times": times}
    publish(options, "edge_kernel", figure, tables, figures)


if __name__ == "__main__":
    command(main)
