"""Poon and Fleet (2002): edge trackers with the HMC filter and the particle filter, at equal CPU time.

Each filter runs several times on the same frames of the clip `walk`. The variance of its posterior mean
between runs measures its Monte Carlo error.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxtrack as jt
from experiments._clips import LIMB_JOINTS, LIMBS, Clip
from experiments._report import Options, command, cpu_timed, publish, table
from jaxtrack.body import Body, retarget
from jaxtrack.cues import Edges, Scene
from jaxtrack.io import open_video, read_cameras, read_start
from jaxtrack.motion import Moving, SecondOrder
from jaxtrack.vision import Camera

LEGS = ("root", "heading", "pelvis", "hip", "knee", "thigh", "shank")
# Words in the names of the angles and parts, the joints that are scored, and the paper's step factor ε.
TRACKERS = {
    "lower body": (LEGS, LIMBS["left leg"] + LIMBS["right leg"], 0.2),
    "full body": ((*LEGS, "shoulder", "elbow", "arm", "chest", "head"), LIMB_JOINTS, 0.1),
}
# Equation (8) averages over a part's samples. Undoing that shows what a sharper likelihood does.
SAMPLES = 4
LIKELIHOODS = {"averaged per part, as published": 1.0, "summed over samples": 2.0 * SAMPLES}
SIZE, PERSON = 224, 150  # pixels: the side of the crop, and the person's height in it
STRIDE = 2  # the clip has 60 frames a second, and the paper's had 30
PILOT = 1024  # particles in the run that measures their cost


def reduced(body: Body, words: tuple[str, ...]) -> Body:
    """The body with only those angles and parts whose names hold one of the words."""

    def kept(items: tuple) -> tuple:
        return tuple(item for item in items if any(word in item.name for word in words))

    segments = tuple(
        dataclasses.replace(segment, dofs=kept(segment.dofs)) for segment in body.skeleton.segments
    )
    return Body(
        body.dimensions,
        dataclasses.replace(body.skeleton, segments=segments, parts=kept(body.skeleton.parts)),
    )


class Parts(eqx.Module):
    """The callbacks of the model, as a pytree, so that another weight does not compile again."""

    body: Body
    camera: Camera
    edges: Edges
    seconds: jax.Array

    def transition(self, state: Moving, _: None) -> Any:
        return SecondOrder().transition(self.body, state, self.seconds)

    def log_likelihood(self, state: Moving, prepared: Any) -> jax.Array:
        return self.edges.log_likelihood(self.body.view(state.pose, self.camera), prepared)


def load(clip: Clip, steps: int) -> tuple[Body, dict[str, float], Camera, Camera, np.ndarray, float]:
    """The body, its start pose, the camera and its crop, the cropped grey frames, and their interval."""
    joints = read_start(clip.folder / "start.csv")[1].joints  # type: ignore[union-attr]
    body, (pose,) = retarget(joints[None])
    camera, video = read_cameras(clip.folder / "cameras.toml")[0], open_video(clip.video)
    hips = np.asarray(camera.to_camera(pose[:3]))
    side = round(float(body.stature * camera.focal[1]) / hips[2] * SIZE / PERSON)
    left, top = np.round(np.asarray(camera.project(pose[:3])) - side / 2).astype(int)
    frames = [
        Image.fromarray(frame).convert("L").crop((left, top, left + side, top + side)).resize((SIZE, SIZE))
        for frame in list(video.read(0, steps * STRIDE))[::STRIDE]
    ]
    crop = camera.cropped(np.array([left, top], np.float32), SIZE / side, (SIZE, SIZE))
    start = dict(zip(body.dofs, pose.tolist(), strict=True))
    return body, start, camera, crop, np.array(frames, np.float32) / 255, STRIDE / video.frame_rate


def replicate(method: jt.Filter, observations: list, runs: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Mean poses and acceptance rates, by run and frame, and the CPU seconds for a frame."""
    mean = eqx.filter_jit(lambda state: state.mean.pose)

    def once(seed: int, observations: list) -> list[tuple]:
        keys = list(jax.random.split(jax.random.key(seed), len(observations)))
        steps = [method.init(keys[0], observations[0])]
        for key, observation in zip(keys[1:], observations[1:], strict=True):
            steps.append(method.step(key, steps[-1][0], observation))
        return [
            (mean(state), np.nan if info.acceptance is None else info.acceptance) for state, info in steps
        ]

    jax.block_until_ready((once(0, observations[:2]), jax.random.split(jax.random.key(0), len(observations))))
    results, seconds = cpu_timed(lambda: [once(seed, observations) for seed in range(runs)])
    means, acceptance = (np.array([[step[column] for step in run] for run in results]) for column in (0, 1))
    return means, acceptance, seconds / runs / len(observations)


def at_equal_time(make: Callable[[int], jt.Filter], observations: list, seconds: float) -> int:
    """The number of particles that take this long for a frame."""
    return max(1, round(PILOT * seconds / replicate(make(PILOT), observations, 3)[2] / 128)) * 128


def main(options: Options) -> None:
    """Compare estimator variances and rejection rates for the lower-body and full-body edge trackers."""
    steps, runs = (1, 5) if options.quick else (6, 5)
    trackers = list(TRACKERS.items())[: 1 if options.quick else None]
    clip = Clip(options.data / "clips" / "walk")
    whole, start, camera, crop, images, interval = load(clip, steps)
    frames = STRIDE * np.arange(steps)
    edges = Edges(samples=SAMPLES, ratio=False, per_part=True, hold_occlusion=False)
    prepare = jax.jit(
        lambda image: edges.prepare(None, Scene(image[None]), whole.view(whole.pose(**start), crop))
    )
    observations = [prepare(image) for image in images]

    figure = Figure(figsize=(10, 3.6 * len(trackers)), layout="constrained")
    rows, figures = [], []
    for (name, (words, scored, step_size)), plots in zip(
        trackers, figure.subplots(len(trackers), 2, squeeze=False), strict=True
    ):
        body = reduced(whole, words)
        pose = body.pose(**{dof: start[dof] for dof in body.dofs})
        spread = jnp.diag(jnp.array([0.02] * 3 + [0.08] * (len(pose) - 3)) ** 2)
        initial = eqx.filter_jit(SecondOrder().initial)(body, pose, spread)
        project = jax.jit(jax.vmap(jax.vmap(lambda pose, body=body: camera.project(body.joints(pose)))))
        particles = None
        for (likelihood, weight), axes in zip(LIKELIHOODS.items(), plots, strict=True):
            parts = Parts(
                body, crop, dataclasses.replace(edges, weight=jnp.float32(weight)), jnp.float32(interval)
            )
            model = jt.Model(initial, parts.transition, parts.log_likelihood, batch_size=128)
            hmc = jt.hmc_filter(
                model,
                8,
                samples=10,
                burn_in=10,
                start="resample",
                prior="means",
                ancestors="summed",
                metric="curvature",
                step_size=step_size,
                leapfrog_steps=20,
            )
            chains, acceptance, seconds = replicate(hmc, observations, runs)
            particles = particles or at_equal_time(
                partial(jt.particle_filter, model), observations[:1], seconds
            )
            weighted, _, particle_seconds = replicate(
                jt.particle_filter(model, particles), observations, runs
            )

            variances = [np.exp(np.log(means.var(0, ddof=1)).mean(1)) for means in (chains, weighted)]
            errors = [
                clip.pixel_errors(np.asarray(project(means)), frames, camera) for means in (chains, weighted)
            ]
            ratios = variances[1] / variances[0]
            measured = {
                "particles": particles,
                "hmc_seconds": seconds,
                "particle_seconds": particle_seconds,
                "first_variance_ratio": ratios[0],
                "variance_ratio": np.exp(np.log(ratios).mean()),
                "rejections": 1 - acceptance.mean(),
                "hmc_px": errors[0][..., scored].mean(),
                "particle_px": errors[1][..., scored].mean(),
            }
            figures.append({"tracker": name, "dimensions": len(pose), "likelihood": likelihood, **measured})
            rows.append([f"{name}, {len(pose)}D", likelihood, *measured.values()])
            axes.semilogy(frames, np.transpose(variances), "o-", label=["HMC filter", "particle filter"])
            axes.set(title=f"{name}: {likelihood}", xlabel="frame", ylabel="variance, geometric mean")
            axes.legend()

    header = ["Tracker", "Likelihood", "Particles", "HMC, s", "Particles, s", "Variance ratio, first frame"]
    header += ["Variance ratio, all frames", "Rejections", "HMC, px", "Particles, px"]
    paper = [
        "paper",
        "averaged per part",
        "20,000 to 36,000",
        "180 to 420",
        "the same",
        "5 to 20",
        "above 1",
        0.7,
        "",
        "",
    ]
    publish(options, "poon2002", figure, [table(header, [*rows, paper])], {"comparisons": figures})


if __name__ == "__main__":
    command(main)
