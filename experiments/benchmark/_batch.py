"""Eight seeds under `vmap` against eight single runs: of the tracker, and of a small HMC filter."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxtrack as jt
from experiments.benchmark._harness import Bench, Section, timed

SEEDS = 8


def runs(tracker: bool, frames: int) -> dict:
    if tracker:
        walk = jt.tracker.synthetic_walk(frames)
        follow: jt.Filter = jt.tracker.pose_filter(walk.body, walk.camera, walk.poses[0])
        images = np.stack([frame.images[0] for frame in walk.frames]).transpose(0, 3, 1, 2)
        observed: object = jt.cues.Scene(image=jnp.asarray(images), seconds=jnp.full(frames, 1 / 30))
    else:
        sensor = jt.Emission(lambda x: jt.Normal(x + 0.1 * jnp.sin(x), 0.5))
        follow = jt.hmc_filter(jt.Model(jt.Normal(np.zeros(3), 1.0), jt.Brownian(0.5), sensor))
        observed = np.random.default_rng(0).normal(0, 0.5, (10 * frames, 3)).astype(np.float32)
    keys = jax.random.split(jax.random.key(0), SEEDS)
    single = timed(lambda _: [jt.run(follow, key, observed).mean for key in keys], repeats=2)[0]
    batched = jax.jit(jax.vmap(lambda key, given: jt.run(follow, key, given).mean, (0, None)))
    together = timed(lambda _: batched(keys, observed), repeats=2)[0]
    return {"single": single["seconds"], "together": together["seconds"]}


def measure(bench: Bench) -> Section:
    lines, ratios = [], {}
    for name in ("tracker", "hmc_filter"):
        found = bench.call(runs, tracker=name == "tracker", frames=3 if bench.quick else 12)
        ratios[f"{name}_vmap_time"] = found["together"] / found["single"]
        lines.append([name, found["single"], found["together"], ratios[f"{name}_vmap_time"]])
    return Section(f"{SEEDS} seeds", ["Filter", "One at a time, s", "Under vmap, s", "Ratio"], lines, ratios)
