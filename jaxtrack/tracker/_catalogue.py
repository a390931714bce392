"""The cues, motion models and filters that settings can name."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxtrack import cues, inference, motion
from jaxtrack.inference import Filter, Model
from jaxtrack.tracker._whitened import whitened

CUES: dict[str, Callable[[], cues.Cue]] = {
    "foreground": cues.Foreground,
    "brightness": cues.BrightnessConstancy,
    "template": cues.Template,
    "edges": cues.Edges,
    "keypoints": cues.Keypoints,
    "guide": cues.Guide,
    "floor": cues.Floor,
    "collisions": cues.Collisions,
    "limits": cues.JointLimits,
    "posture": cues.Posture,
    "coarse-foreground": partial(cues.Foreground, pixels=384),
    "background": partial(cues.Foreground, colours=False),
    "histograms": partial(cues.Foreground, background=False),
    "patches": cues.Patches,
    "poon-edges": partial(cues.Edges, weight=1.0, ratio=False, per_part=True, hold_occlusion=False),
    "contours": cues.Contours,
    # Fitted to the silhouettes of four people, the body's widths came out 11 to 18% above the average ones.
    "wide-contours": partial(cues.Contours, girth=1.13),
    "sole-contours": partial(cues.Contours, weight=0.25, audits=True),
    "grey-brightness": partial(cues.BrightnessConstancy, weight=1.0, grey=True, hold_occlusion=False),
    "image-motion": cues.ImageMotion,
}
"""How to make each cue."""

MOTIONS: dict[str, Callable[[], motion.Motion]] = {
    "autoregressive": motion.CentredAutoregressive.load,
    "plain-autoregressive": motion.Autoregressive.load,
    "second-order": motion.SecondOrder,
    # Set by the error with edges alone on four clips, which is higher under the full noise.
    "calm-second-order": partial(motion.SecondOrder, noise=0.6),
    "gait": motion.Gait.load,
    "eigen-gait": lambda: motion.Lagged(motion.EigenGait()),
    "latent": motion.Latent.load,
    "walker": motion.Walker,
}
"""How to make each motion model."""


_Maker = Callable[[Model, float, PyTree], Filter]
_HMC_CHAINS_PER_NUMBER = 1.25  # of the state. With 8 samples each, `hmc_filter` needs 8/7 for its fit.


def _count(usual: int, effort: float) -> int:
    return max(2, round(usual * effort))


def _gaussian_hmc(model: Model, effort: float, observed: PyTree) -> Filter:
    """Effort goes in equal parts to more chains and to more rounds."""
    return inference.gaussian_hmc_filter(
        model,
        chains=2 * _count(2, effort**0.5),
        centring=_count(11, effort**0.5),
        burn_in=0,
        samples=2,
        leapfrog_steps=1,
        first_temperature=30.0,
        observed=observed,
    )


def _hmc(model: Model, effort: float, observed: PyTree) -> Filter:
    """For a whole body, no effort is so low that the chains are too few to carry the doubt about depth."""
    subject = next(iter(getattr(model.transition, "args", ())), None)
    if not getattr(subject, "whole", True):  # More chains follow a single limb no better.
        return inference.hmc_filter(whitened(model), _count(32, effort), samples=4, leapfrog_steps=4)
    state = jax.eval_shape(lambda: model.initial.sample(jax.random.key(0)))
    fewest = math.ceil(_HMC_CHAINS_PER_NUMBER * sum(leaf.size for leaf in jax.tree.leaves(state)))
    chains = max(_count(max(32, fewest), effort), fewest)
    return inference.hmc_filter(whitened(model), chains, samples=8, leapfrog_steps=4)


_POON: dict[str, Any] = {"start": "resample", "prior": "means", "ancestors": "summed", "metric": "curvature"}
_POON |= {"samples": 10, "burn_in": 10, "leapfrog_steps": 10}


def _sized(make: Callable[..., Filter], usual: int, **options: Any) -> _Maker:
    return lambda model, effort, _: make(model, _count(usual, effort), **options)


def _white(make: Callable[..., Filter], usual: int, **options: Any) -> _Maker:
    return lambda model, effort, _: make(whitened(model), _count(usual, effort), **options)


FILTERS: dict[str, _Maker] = {
    "gaussian-hmc": _gaussian_hmc,
    "hmc": _hmc,
    "poon-hmc": _sized(inference.hmc_filter, 10, **_POON),
    "particle": _sized(inference.particle_filter, 1000),
    "auxiliary": _sized(inference.auxiliary_filter, 500),
    "resample-move": _white(inference.resample_move_filter, 128, kernel=inference.HMCMove(), moves=2),
    "tempered": _white(inference.tempered_filter, 128, kernel=inference.MALAMove(), moves=2, max_stages=12),
    # In this many dimensions a layer adds more noise than it removes, unless few particles survive it.
    "annealed": _white(inference.annealed_filter, 300, survival=0.1),
    "annealed-motion": _white(inference.annealed_filter, 300, survival=0.1, variant="motion"),
    "annealed-weighted": _white(inference.annealed_filter, 200, variant="weighted"),
    "map": lambda model, effort, _: inference.map_filter(whitened(model), iterations=_count(30, effort)),
    "swarm": _white(inference.swarm_filter, 64),
}
"""How to make each filter from a model, the effort, and the leaves of the state that the cues read."""


class NamedMethod(eqx.Module):
    """One of `FILTERS` as a function from a model to a filter. Equal ones share a compiled program."""

    name: str = eqx.field(static=True)
    effort: float = eqx.field(static=True)
    observed: PyTree = eqx.field(static=True)

    def __call__(self, model: Model) -> Filter:
        return FILTERS[self.name](model, self.effort, self.observed)
