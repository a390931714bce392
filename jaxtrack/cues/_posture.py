"""What a body can and tends to do: parts stay out of each other, and joints take usual angles."""

from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import Skeleton, View
from jaxtrack.cues._base import Cue, Scene
from jaxtrack.motion import CentredPosePrior, PosePrior


@cache
def _contacts(skeleton: Skeleton) -> tuple[np.ndarray, ...]:
    """Matrices over the parts' ends that give probes on the limbs, and the axes that each must keep from."""
    index = {part.name: i for i, part in enumerate(skeleton.parts)}
    tests = []
    for side, other in (("left", "right"), ("right", "left")):
        for probe, share in (("forearm", 0.0), ("forearm", 0.5), ("hand", 0.3)):
            tests += [
                (f"{side}_{probe}", share, part) for part in ("chest", "pelvis", "head", f"{side}_thigh")
            ]
        tests += [(f"{side}_thigh", share, f"{other}_thigh") for share in (0.6, 1.0)]
        tests += [(f"{side}_shank", share, f"{other}_shank") for share in (0.0, 0.35, 0.7, 1.0)]
        tests += [(f"{side}_foot", 0.7, f"{other}_{part}") for part in ("foot", "shank")]
    probes, starts, ends = np.zeros((3, 2, len(index), len(tests)), np.float32)
    for column, (probe, share, part) in enumerate(tests):
        if probe in index and part in index:
            probes[:, index[probe], column] = 1 - share, share
            starts[0, index[part], column] = ends[1, index[part], column] = 1
    return tuple(matrix.reshape(-1, len(tests)) for matrix in (probes, starts, ends))


class Collisions(Cue):
    """A charge for an arm inside the trunk, the head or a thigh, and for one leg inside the other.

    Attributes:
        sd: how deep, in metres, parts press into each other at a cost of one half.
    """

    sd: Float[Array, ""] | float = 0.015

    def log_likelihood(self, view: View, prepared: None) -> Float[Array, ""]:
        probes, starts, ends = _contacts(view.body.skeleton)
        solids = view.solids
        narrowest = 0.9 * solids.radii * jnp.minimum(solids.shape[:1], 1)
        spans = jnp.matmul(
            solids.ends.reshape(3, -1), np.hstack([probes - starts, ends - starts]), precision="highest"
        )
        own, near, far = jnp.matmul(narrowest.ravel(), np.stack([probes, starts, ends]), precision="highest")
        offset, axis = jnp.split(spans, 2, axis=1)
        share = jnp.clip(jnp.sum(offset * axis, axis=0) / (jnp.sum(axis**2, axis=0) + 1e-6), 0, 1)
        distance = jnp.sqrt(jnp.sum((offset - share[None] * axis) ** 2, axis=0) + 1e-6)
        return -0.5 * jnp.sum((jnp.maximum(own + near + share * (far - near) - distance, 0) / self.sd) ** 2)


class JointLimits(Cue):
    """A charge for an angle beyond its limits, for motion models that do not keep to them.

    Attributes:
        sd: how far beyond, in radians, costs one half.
    """

    sd: Float[Array, ""] | float = 0.04

    def log_likelihood(self, view: View, prepared: None) -> Float[Array, ""]:
        return -0.5 * jnp.sum((view.body.beyond_limits(view.pose) / self.sd) ** 2)


class Posture(Cue):
    """A pose prior, spread over time so that the frame rate does not change its strength.

    Attributes:
        prior: by default, the one fitted to CMU motion capture.
        seconds: the time in which it counts once.
    """

    prior: PosePrior = eqx.field(default_factory=CentredPosePrior.load)
    seconds: Float[Array, ""] | float = 0.07

    def prepare(self, memory: None, scene: Scene, view: View) -> Float[Array, ""]:
        view.body.require_human("the posture cue")
        return jnp.minimum(scene.seconds / self.seconds, 1.0)

    def log_likelihood(self, view: View, prepared: Float[Array, ""]) -> Float[Array, ""]:
        if view._centred is not None and type(self.prior) is CentredPosePrior:
            return prepared * self.prior._log_density(view._centred)
        return prepared * self.prior.log_prob(view.pose)
