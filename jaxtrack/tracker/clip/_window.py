"""The posterior over one window of frames: its mode, and draws about it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import tuned_jit
from jaxtrack.body import DOF_SUBSETS, JOINTS, TWINS
from jaxtrack.inference.smoothing.squares import Factor, Unknowns, gauss_newton
from jaxtrack.tracker.clip._evidence import Evidence
from jaxtrack.tracker.clip._person import USUAL_HEIGHT, Person, Setting, keypoint_weights, person
from jaxtrack.tracker.clip._shared import Shared
from jaxtrack.tracker.clip._terms import Postures, rays_of, student
from jaxtrack.tracker.clip._widths import Widths

_STEPS = (4, 16)  # of Gauss-Newton at most: before the floor is found, and after
# Factors on `Widths.push` in the first of those. Or a noisy flight settles as supported in every other frame.
_LOOSENED = np.array([3, 5], np.float32)
# Precisions of the first step in the root's position, its turn, and a joint's angle.
DAMPING = np.repeat([0.1, 2.0, 20.0], [3, 3, len(DOF_SUBSETS["all"]) - 6]).astype(np.float32)
_TRAVEL_DAMPING = np.full(3, 0.1, np.float32)  # of a carried camera's place
_LOOSER = 12.0  # a factor on the feet's slip, until the floor is found under a carried camera
_SWAP_COST = 4.0  # log odds against a detector's exchange of the arms, or of the legs
_PAIRS = np.array(
    [
        [name.endswith(ends) for name in JOINTS]
        for ends in (("elbow", "wrist"), ("knee", "ankle", "heel", "toe"))
    ],
    np.float32,
)
_LEAST_CONTACT = 9.0  # frames for which a heel or toe must rest, to show the floor
_STEP = 0.12  # metres above the lowest resting feet, from which a foot is on a step or a box
# The share of the camera's height by which the feet may miss z = 0, and yet be taken to stand on it.
_NEAR_THE_FLOOR = (0.25, 0.15)  # with no stated height, and with one


class Solved(NamedTuple):
    """A window's mode, with all that its density was made from. Rows past `steps` are padding.

    Attributes:
        seen: with left and right as the mode has them.
        misses: the values of the terms "keypoints" and "lifting".
        clearances: of each heel and toe, and `contacts` the probability that it bears weight.
    """

    seen: Evidence
    kinds: Postures
    steps: Any
    setting: Setting
    at: Unknowns
    factor: Any
    misses: dict[str, Any]
    clearances: Float[Any, "frames 4"]
    contacts: Float[Any, "frames 4"]

    def model(self, widths: Widths) -> Person:
        return person(*self[:4], widths)

    def cut(self, length: int) -> "Solved":
        """With less padding."""
        rows = {name: getattr(self, name) for name in ("seen", "kinds", "misses", "clearances", "contacts")}
        rows, factor, states = jax.tree.map(
            lambda leaf: np.asarray(leaf)[:length], (rows, self.factor._replace(last=None), self.at.states)
        )
        return self._replace(
            at=self.at._replace(states=states), factor=factor._replace(last=self.factor.last), **rows
        )


def _sided(seen: Evidence, setting: Setting, widths: Widths, at: Unknowns) -> Evidence:
    """The keypoints with the arms, and the legs, exchanged wherever they then fit clearly better."""
    rays = jax.vmap(lambda state, turn: rays_of(setting.figure(state, at.shared), turn))(
        at.states, seen.rotation
    )
    weights = keypoint_weights(seen, widths, setting.body.stature / USUAL_HEIGHT)
    weights /= jnp.hypot(1, widths.keypoint_constant)
    straight, crossed = (
        student(((rays - seen.rays[:, :, order]) * weights[:, :, order, None]) ** 2) @ _PAIRS.T
        for order in (slice(None), TWINS)
    )
    order = jnp.where((crossed + _SWAP_COST < straight) @ _PAIRS > 0, TWINS, np.arange(len(JOINTS)))
    confidence, speeds = (jnp.take_along_axis(rows, order, 2) for rows in (seen.confidence, seen.speeds))
    return seen._replace(
        rays=jnp.take_along_axis(seen.rays, order[..., None], 2), confidence=confidence, speeds=speeds
    )


@tuned_jit
def _climb(
    setting: Setting,
    seen: Evidence,
    steps: Array,
    widths: Widths,
    at: Unknowns,
    iterations: Array,
    held: Array,
) -> tuple:
    seen = _sided(seen, setting, widths, at)
    kinds = Postures.near(setting.prior, at.states[:, : len(DAMPING)])
    model = person(seen, kinds, steps, setting, widths)
    damping = np.append(DAMPING, _TRAVEL_DAMPING)[: at.states.shape[1]]
    at, factor, _ = gauss_newton(model, at, damping, iterations, held)
    values = model.by_term(jax.vmap(model.values, (0, 0, None))(model.terms, at.states, at.shared))
    feet: Any = model.terms["contacts"]
    bearing = feet.bearing(model.by_term(model.residuals(at) ** 2)["contacts"])
    misses = {name: values[name] for name in ("keypoints", "lifting")}
    rest = misses, values["contacts"][:, :4, 3], (bearing / (1 - feet.chance + bearing))[:, :4]
    return tuple(seen), tuple(kinds), tuple(at), tuple(factor), *rest


def padded(rows: Any, length: int) -> Any:
    """Each leaf as float32, with its last row repeated up to this length."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(length), len(leaf) - 1)].astype("f"), rows)


def _with_floor(first: Solved) -> Setting:
    """The setting, with the lowest level at which feet rest, and whether that is the calibration's floor."""
    setting, touching = first.setting, np.asarray(first.seen.contact[: first.steps]) ** 2
    if (frames := touching.max(1).sum()) < _LEAST_CONTACT:
        return setting
    heights = np.asarray(first.clearances[: first.steps])
    lowest = np.quantile(
        heights, min(_LEAST_CONTACT / frames, 0.3), weights=touching + 1e-9, method="inverted_cdf"
    )
    low = heights < lowest + _STEP
    level = np.quantile(heights[low], 0.3, weights=touching[low] + 1e-9, method="inverted_cdf")
    near = abs(level) < _NEAR_THE_FLOOR[bool(setting.stated)] * setting.places[0, 2]
    return setting._replace(
        floor=np.float32(level), grounded=np.bool_(setting.placed and near and len(setting.places) == 1)
    )


def solve(
    seen: Evidence,
    states: np.ndarray,
    setting: Setting,
    widths: Widths,
    length: int,
    known: Solved | None = None,
) -> Solved:
    """Climb from these states, padded to `length`. Another window, if `known`, settles what all share."""
    steps, (seen, states) = np.int32(len(states)), padded((seen, states), length)
    shared = Shared().vector() if known is None else known.at.shared
    offsets = seen.rays[0].size + seen.directions[0].size + len(widths.posture)
    at = Unknowns(states, shared, jax.device_put(np.zeros(offsets, "f")))
    loose = widths._replace(push=widths.push * _LOOSENED)
    if setting.carried:  # Its first guess is rough, and a foot that seemed to slip would bear no weight.
        loose = loose._replace(slip=np.asarray(widths.slip * _LOOSER))
    for stage, (iterations, own) in enumerate(zip(_STEPS, (loose, widths), strict=True)):
        sided, kinds, unknowns, factor, *rest = _climb(
            setting, seen, steps, own, at, np.int32(iterations), np.bool_(known is not None)
        )
        at = Unknowns(*unknowns)
        found = Solved(Evidence(*sided), Postures(*kinds), steps, setting, at, Factor(*factor), *rest)
        if known is None and not stage:
            setting = _with_floor(found)
            at = at._replace(
                shared=Shared.of(np.asarray(at.shared))._replace(floor=np.nan_to_num(setting.floor)).vector()
            )
    return found
