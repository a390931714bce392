"""One step of Poon and Fleet's (2002) edge tracker as a `Model`, and their HMC filter with metric (22)."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from PIL import Image

import jaxtrack as jt
from experiments._clips import Clip
from experiments._markers import ANGLE_SD, TRANSLATION_SD
from jaxtrack.body import Body, retarget
from jaxtrack.cues import Edges, Scene
from jaxtrack.io import open_video, read_cameras, read_start
from jaxtrack.vision import Camera, EdgeTable

_SIZE, _PERSON = 224, 150  # pixels: the side of the crop, and the person's height in it
_INTERVAL = 1 / 30  # seconds from the start pose to the frame
_SAMPLES = 4  # on each side of a part
_TORSO = 6  # the first entries of a pose, which have no limits


class Tracker(NamedTuple):
    """Words in the names of a body's angles and parts, and the paper's M, R, b, L and ε for it."""

    words: tuple[str, ...]
    chains: int
    moves: int
    burn_in: int
    leapfrog_steps: int
    step_size: float


_LEGS = ("root", "heading", "pelvis", "hip", "knee", "thigh", "shank")
TRACKERS = {
    "lower body": Tracker(_LEGS, 1, 200, 50, 60, 0.2),
    "full body": Tracker((*_LEGS, "shoulder", "elbow", "arm", "chest", "head"), 10, 50, 30, 20, 0.1),
}


class ProcessNoise(jt.Distribution):
    """Section 3.3: normal for the torso, and Beta within the limits for the joints."""

    torso: jt.Normal
    joints: jt.Beta

    @classmethod
    def around(cls, body: Body, pose: Array, width: Array | float) -> "ProcessNoise":
        """The paper gives no variances, so a `width` of 1 has those of Choo and Fleet (2001)."""
        sd = width * jnp.where(jnp.arange(len(pose)) < 3, TRANSLATION_SD, ANGLE_SD)
        joints = jt.Beta.from_mode(pose[_TORSO:], sd[_TORSO:], *body.skeleton.limits[:, _TORSO:])
        return cls(jt.Normal(pose[:_TORSO], sd[:_TORSO]), joints)

    @property
    def variance(self) -> Float[Array, " dofs"]:
        return jnp.concatenate([self.torso.variance, self.joints.variance])

    def sample(self, key: PRNGKeyArray) -> Float[Array, " dofs"]:
        first, second = jax.random.split(key)
        return jnp.concatenate([self.torso.sample(first), self.joints.sample(second)])

    def host_draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count dofs"]:
        """By NumPy, whose Beta draws cost next to nothing. JAX's would double the cost of a particle."""
        torso, joints = jax.device_get((self.torso, self.joints))
        shares = random.beta(joints.a, joints.b, (count, joints.a.shape[-1]))
        angles = joints.low + (joints.high - joints.low) * shares
        return np.hstack([random.normal(torso.mean, torso.sd, (count, _TORSO)), angles]).astype(np.float32)

    def log_prob(self, x: Array) -> Float[Array, ""]:
        return self.torso.log_prob(x[:_TORSO]) + self.joints.log_prob(x[_TORSO:])


class Likelihood(eqx.Module):
    """Equation (8), which averages over each part's samples, times `edges.weight`."""

    body: Body
    camera: Camera
    edges: Edges

    def __call__(self, pose: Array, prepared: tuple[EdgeTable, None]) -> Float[Array, ""]:
        return self.edges.log_likelihood(self.body.view(pose, self.camera), prepared)  # type: ignore[arg-type]

    def curvature(self, pose: Array) -> Float[Array, " dofs"]:
        """Equation (22), from the midpoint of each side of each part."""

        def midpoints(pose: Array) -> Float[Array, "2 sides parts"]:
            outline = self.body.outlines(pose, self.camera)
            across = outline.normal * outline.half_widths.mean(0)[None]
            return (outline.start + outline.end)[:, None] / 2 + jnp.stack([across, -across], axis=1)

        normals = self.body.outlines(pose, self.camera).normal
        shifts = jnp.sum(jax.jacfwd(midpoints)(pose) * normals[:, None, :, None], axis=0)
        model = self.edges.model
        sharpness = jnp.sum((2 * jnp.pi / jnp.array(model.wavelengths) / model.phase_width) ** 2)
        return self.edges.weight / (2 * _SAMPLES) * sharpness * jnp.sum(shifts**2, axis=(0, 1))


class Problem(NamedTuple):
    """The likelihood of one frame, the start pose, and the frame's number."""

    likelihood: Likelihood
    pose: Array
    observation: tuple
    frame: int

    def model(self, width: float, weight: float) -> jt.Model:
        """The step from the start pose."""
        likelihood = eqx.tree_at(lambda old: old.edges.weight, self.likelihood, jnp.float32(weight))
        noise = eqx.filter_jit(ProcessNoise.around)(likelihood.body, self.pose, jnp.float32(width))
        return jt.Model(noise, jt.Brownian(noise.variance**0.5), likelihood)


def _reduced(body: Body, words: tuple[str, ...]) -> Body:
    """The body with only those angles and parts whose names hold one of the words."""

    def kept(items: tuple) -> tuple:
        return tuple(item for item in items if any(word in item.name for word in words))

    segments = tuple(dataclasses.replace(s, dofs=kept(s.dofs)) for s in body.skeleton.segments)
    skeleton = dataclasses.replace(body.skeleton, segments=segments, parts=kept(body.skeleton.parts))
    return Body(body.dimensions, skeleton)


def problems(clip: Clip, tracker: Tracker, steps: int, size: int = _SIZE) -> list[Problem]:
    """The frames after a clip's 3D start, a thirtieth of a second apart, in one grey crop about the start."""
    first, start = read_start(clip.folder / "start.csv")
    whole, (pose,) = retarget(start.joints[None])  # type: ignore[union-attr]
    camera, video = read_cameras(clip.folder / "cameras.toml")[0], open_video(clip.video)
    side = round(float(whole.stature * camera.focal[1] / camera.to_camera(pose[:3])[2]) * size / _PERSON)
    left, top = np.round(np.asarray(camera.project(pose[:3])) - side / 2).astype(int)
    crop = camera.cropped(np.array([left, top], np.float32), size / side, (size, size))
    edges = Edges(weight=1.0, samples=_SAMPLES, ratio=False, per_part=True, hold_occlusion=False)
    prepare = jax.jit(lambda image: edges.prepare(None, Scene(image), whole.view(pose, crop)))
    body, found = _reduced(whole, tracker.words), []
    kept = jnp.asarray(pose[[whole.dofs.index(name) for name in body.dofs]])
    for step in range(1, steps + 1):
        index = (first or 0) + round(step * _INTERVAL * video.frame_rate)
        picture = Image.fromarray(video[index]).convert("L")
        picture = picture.crop((left, top, left + side, top + side)).resize((size, size))
        observation = prepare(np.asarray(picture, np.float32)[None] / 255)
        found.append(Problem(Likelihood(body, crop, edges), kept, observation, index))
    return found


def problem(clip: Clip, tracker: Tracker) -> Problem:
    """The first of `problems`."""
    return problems(clip, tracker, 1)[0]


def _start(key: PRNGKeyArray, chains: jt.Chains) -> jt.Chains:
    """Importance resampling of the M draws, and then the metric (18) at the states that it gives."""
    chains, model = chains.evaluate(), chains.target.prediction.model
    chains = chains.take(jt.resample_indices(key, chains.log_likelihoods))
    curvature = jax.vmap(model.log_likelihood.curvature)(chains.states).mean(0)  # type: ignore[attr-defined]
    return chains.replace(temperature=1.0, scale=jax.lax.rsqrt(curvature + 1 / model.initial.variance))


def paper_hmc(model: jt.Model, tracker: Tracker, tempering: float = 1.0) -> jt.Filter:
    """The paper's filter. `tempering` is the poster's γ."""
    return jt.hmc_filter(
        model,
        tracker.chains,
        samples=tracker.moves - tracker.burn_in,
        burn_in=tracker.burn_in,
        start=_start,
        prior="means",
        metric="curvature",
        step_size=tracker.step_size,
        leapfrog_steps=tracker.leapfrog_steps,
        tempering=tempering,
    )
