"""The cues, motion models and filters that settings can name."""

from collections.abc import Callable
from functools import partial

from jaxtyping import PyTree

from jaxtrack import cues, inference, motion
from jaxtrack.inference import Filter, Model

CUES: dict[str, Callable[[], cues.Cue]] = {
    "foreground": cues.Foreground,
    "brightness": cues.BrightnessConstancy,
    "template": cues.Template,
    "edges": cues.Edges,
    "keypoints": cues.Keypoints,
    "floor": cues.Floor,
    "collisions": cues.Collisions,
    "limits": cues.JointLimits,
    "posture": cues.Posture,
    "coarse-foreground": partial(cues.Foreground, pixels=384),
    "background": partial(cues.Foreground, colours=False),
    "histograms": partial(cues.Foreground, background=False),
    "patches": cues.Patches,
    "poon-edges": partial(cues.Edges, weight=1.0, ratio=False, per_part=True, hold_occlusion=False),
    "grey-brightness": partial(cues.BrightnessConstancy, weight=1.0, grey=True, hold_occlusion=False),
}
"""How to make each cue."""

MOTIONS: dict[str, Callable[[], motion.Motion]] = {
    "autoregressive": motion.Autoregressive.load,
    "second-order": motion.SecondOrder,
    "gait": motion.Gait.load,
    "latent": motion.Latent.load,
    "walker": motion.Walker,
}
"""How to make each motion model."""


def _count(usual: int, effort: float) -> int:
    return max(2, round(usual * effort))


def _gaussian_hmc(model: Model, effort: float, observed: PyTree) -> Filter:
    chains = _count(16, effort)
    return inference.gaussian_hmc_filter(
        model, chains=chains, burn_in=4, samples=4, leapfrog_steps=3, observed=observed
    )


def _poon_hmc(model: Model, effort: float, observed: PyTree) -> Filter:
    return inference.hmc_filter(
        model,
        _count(10, effort),
        samples=10,
        burn_in=10,
        start="resample",
        prior="means",
        ancestors="summed",
        metric="curvature",
        leapfrog_steps=10,
    )


FILTERS: dict[str, Callable[[Model, float, PyTree], Filter]] = {
    "gaussian-hmc": _gaussian_hmc,
    "hmc": lambda model, effort, _: inference.hmc_filter(model, _count(64, effort), samples=4),
    "poon-hmc": _poon_hmc,
    "map": lambda model, effort, _: inference.map_filter(model, iterations=_count(30, effort)),
    "particle": lambda model, effort, _: inference.particle_filter(model, _count(1000, effort)),
}
"""How to make each filter from a model, the effort, and the leaves of the state that the cues read."""
