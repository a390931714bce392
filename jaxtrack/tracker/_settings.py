"""The tracker's options, and named sets of them."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from jaxtrack._errors import InputError
from jaxtrack.body import DOF_SUBSETS
from jaxtrack.tracker._catalogue import CUES, FILTERS, MOTIONS


def _check_name(option: str, name: Any, choices: Collection[str]) -> None:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"there is no {option} called {name!r}; choose from {', '.join(choices)}")


@dataclass(frozen=True)
class Settings:
    """Everything that decides how a person is tracked, as plain values.

    Attributes:
        cues: the likelihoods to add, from `CUES`. One whose input is absent is left out.
        motion: the motion model, from `MOTIONS`.
        filter: the inference method, from `FILTERS`.
        tracked: a name from `body.DOF_SUBSETS`, or degrees of freedom separated by commas. The rest keep
            their start values.
        effort: a factor on the filter's work: its particles, or its chains and their rounds.
        rate: the most frames to filter per second; those between are interpolated.
        smooth: use later frames too.
        lag: the least seconds of later frames that smoothing uses.
        hypotheses: how many fits to a 2D start are followed until the evidence picks one. Without keypoints
            that many runs follow any quick motion, and frames in which they disagree are marked lost.
        refine: fit the body's dimensions to the video before tracking.
        model_error: count the errors that last, of the angles and the distance, in the draws and the spreads.
        solver: how a run with keypoints is solved. "laplace" reports the mode of `fit_clip`, and "hmc" its
            draws under any `cues` beyond the default ones. "filter" follows the person frame by frame, as
            does any run that has no keypoints or asks for something that only a filter has.
    """

    cues: tuple[str, ...] = (
        "foreground",
        "brightness",
        "template",
        "keypoints",
        "guide",
        "floor",
        "collisions",
        "limits",
        "posture",
    )
    motion: str = "autoregressive"
    filter: str = "gaussian-hmc"
    tracked: str = "all"
    effort: float = 1.0
    rate: float = 30.0
    smooth: bool = True
    lag: float = 1.0
    hypotheses: int = 3
    refine: bool = True
    model_error: bool = True
    solver: str = "laplace"

    def __post_init__(self) -> None:
        cues: Any = self.cues
        object.__setattr__(self, "cues", tuple(cues.split(",") if isinstance(cues, str) else cues))
        for cue in self.cues:
            _check_name("cue", cue, CUES)
        _check_name("motion model", self.motion, MOTIONS)
        _check_name("filter", self.filter, FILTERS)
        _check_name("solver", self.solver, ("laplace", "hmc", "filter"))
        if self.tracked not in DOF_SUBSETS:
            for name in str(self.tracked).split(","):
                _check_name("degree of freedom or set of them", name, (*DOF_SUBSETS, *DOF_SUBSETS["all"]))
        for name, most in (("effort", 1000), ("rate", math.inf), ("lag", 30), ("hypotheses", 16)):
            value = getattr(self, name)
            if not isinstance(value, int if name == "hypotheses" else int | float) or not 0 < value <= most:
                raise InputError(f"{name} must be a number above 0 and at most {most}, not {value!r}")

    @property
    def tracked_dofs(self) -> tuple[str, ...]:
        """The names of the degrees of freedom that move."""
        return DOF_SUBSETS.get(self.tracked) or tuple(self.tracked.split(","))


PRESETS = {
    "default": Settings(),
    "fast": Settings(
        cues=(
            "coarse-foreground",
            "brightness",
            "template",
            "keypoints",
            "guide",
            "floor",
            "collisions",
            "limits",
            "posture",
        ),
        effort=0.4,
        hypotheses=2,
    ),
    "careful": Settings(cues=(*Settings().cues, "edges"), solver="hmc"),
    "poon2002": Settings(
        cues=("sole-contours", "floor", "collisions", "limits", "posture"),
        effort=2.0,
        rate=60.0,
    ),
    "sidenbladh2000": Settings(
        cues=("image-motion",),
        motion="eigen-gait",
        filter="particle",
        effort=15.0,
        smooth=False,
        hypotheses=1,
        refine=False,
        model_error=False,
    ),
    "urtasun2005": Settings(
        cues=("keypoints", "patches"), motion="latent", filter="map", smooth=False, hypotheses=1, refine=False
    ),
    "walker": Settings(
        cues=("foreground", "brightness", "keypoints"),
        motion="walker",
        filter="particle",
        effort=2.0,
        smooth=False,
    ),
}
"""Settings by name."""


def preset(name: str = "default", **changes: Any) -> Settings:
    """One of `PRESETS`, with some of its fields changed."""
    _check_name("preset", name, PRESETS)
    for field in changes:
        _check_name("setting", field, [known.name for known in dataclasses.fields(Settings)])
    return dataclasses.replace(PRESETS[name], **changes)
