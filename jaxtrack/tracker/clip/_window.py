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
from jaxtrack.tracker.clip._levels import Levels, learned
from jaxtrack.tracker.clip._person import USUAL_HEIGHT, Person, Setting, keypoint_weights, person
from jaxtrack.tracker.clip._shared import Shared
from jaxtrack.tracker.clip._terms import SUPPORTS, Postures, rays_of, student
from jaxtrack.tracker.clip._travel import is_steady
from jaxtrack.tracker.clip._widths import Widths

# The most steps of Gauss-Newton: before the floor is found, in each round of learning `Levels`, and at last.
_STEPS, _ROUNDS = (3, 2, 12), 4
# Nats for each frame, below which a step is the last; and the share of `DAMPING` after the first stage.
# A tenth of the one and all of the other take twice as long, and are no nearer the references.
_SMALL_GAIN, _WARM = 0.1, 0.004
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
_STILL = 0.2  # m/s in the image, below which a hand or a knee that is lower than the feet rests
_STEP = 0.12  # metres above the lowest resting feet, from which a foot is on a step or a box
# The share of the camera's height by which the feet may miss z = 0, and yet be taken to stand on it.
_NEAR_THE_FLOOR = (0.25, 0.15)  # with no stated height, and with one


class Solved(NamedTuple):
    """A window's mode, with all that its density was made from. Rows past `steps` are padding.

    Attributes:
        seen: with left and right as the mode has them.
        misses: the values of the terms "keypoints" and "lifting".
        clearances: of each of `SUPPORTS`.
        contacts: the probability that each heel and toe bears weight.
    """

    seen: Evidence
    kinds: Postures
    steps: Any
    setting: Setting
    at: Unknowns
    factor: Any
    levels: Levels
    misses: dict[str, Any]
    clearances: Float[Any, "frames supports"]
    contacts: Float[Any, "frames 4"]

    def model(self, widths: Widths) -> Person:
        return person(*self[:4], self.levels.applied(widths))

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
    swapped = (crossed + _SWAP_COST < straight) & (seen.sided @ _PAIRS.T == 0)
    order = jnp.where(swapped @ _PAIRS > 0, TWINS, np.arange(len(JOINTS)))
    confidence, speeds = (jnp.take_along_axis(rows, order, 2) for rows in (seen.confidence, seen.speeds))
    return seen._replace(
        rays=jnp.take_along_axis(seen.rays, order[..., None], 2), confidence=confidence, speeds=speeds
    )


@tuned_jit
def _climb(
    setting: Setting,
    seen: Evidence,
    steps: Array,
    usual: Widths,
    levels: Levels,
    at: Unknowns,
    iterations: Array,
    held: Array,
    tried: Array,
) -> tuple:
    widths = levels.applied(usual)
    seen = _sided(seen, setting, widths, at)
    kinds = Postures.near(setting.prior, at.states[:, : len(DAMPING)])
    model = person(seen, kinds, steps, setting, widths)
    damping = np.append(DAMPING, _TRAVEL_DAMPING)[: at.states.shape[1]]
    at, factor, _ = gauss_newton(
        model, at, damping, iterations, held, _SMALL_GAIN, jnp.where(tried, _WARM, 1)
    )
    values = model.by_term(jax.vmap(model.values, (0, 0, None))(model.terms, at.states, at.shared))
    feet: Any = model.terms["contacts"]
    residuals = model.by_term(model.residuals(at))
    bearing = feet.bearing(residuals["contacts"] ** 2)
    weights = keypoint_weights(seen, usual, setting.body.stature / USUAL_HEIGHT) * model.in_use[:, None, None]
    gaps = jnp.where(model.in_use, seen.gaps, jnp.inf)
    sizes = values["keypoints"] * weights[..., None]
    following = learned(levels, residuals, sizes, weights > 0, gaps, usual.keypoint_seconds, tried)
    misses = {name: values[name] for name in ("keypoints", "lifting")}
    rest = misses, values["contacts"][:, :, 3], (bearing / (1 - feet.chance + bearing))[:, :4]
    return tuple(seen), tuple(kinds), tuple(at), tuple(factor), tuple(following), *rest


def padded(rows: Any, length: int) -> Any:
    """Each leaf as float32, with its last row repeated up to this length."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(length), len(leaf) - 1)].astype("f"), rows)


def _with_floor(first: Solved) -> Setting:
    """The setting, with the lowest level at which the body rests, and whether that is the calibration's 0.

    Feet that slide are on a belt or a footrest, at any height.
    """
    seen, heights = jax.tree.map(lambda leaf: np.asarray(leaf)[: first.steps], (first.seen, first.clearances))
    lowest = heights[:, 4:] < heights[:, :4].min(1, keepdims=True) - _STEP / 4
    setting, touching = (
        first.setting,
        np.hstack([seen.contact**2, lowest & (seen.end_speeds[:, 4:] < _STILL)]),
    )
    if (frames := touching.max(1).sum()) < _LEAST_CONTACT:
        return setting
    lowest = np.quantile(
        heights, min(_LEAST_CONTACT / frames, 0.3), weights=touching + 1e-9, method="inverted_cdf"
    )
    low = heights < lowest + _STEP
    level = np.quantile(heights[low], 0.3, weights=touching[low] + 1e-9, method="inverted_cdf")
    near = abs(level) < _NEAR_THE_FLOOR[bool(setting.stated)] * setting.places[0, 2]
    near &= setting.carried or not is_steady(seen.sliding)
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
    offsets = seen.rays[0].size + seen.directions[0].size + len(widths.posture) + 4 * len(SUPPORTS)
    shared = Shared().vector() if known is None else known.at.shared

    def climbed(at: Unknowns, levels: Levels, iterations: int, own: Widths = widths) -> tuple[Solved, Levels]:
        sided, kinds, unknowns, factor, following, *rest = _climb(
            setting,
            seen,
            steps,
            own,
            levels,
            at,
            np.int32(iterations),
            np.bool_(known is not None),
            np.bool_(own is widths),
        )
        mode = Unknowns(*unknowns), Factor(*factor), levels
        found = Solved(Evidence(*sided), Postures(*kinds), steps, setting, *mode, *rest)
        return found, Levels(*jax.device_get(following))

    # A carried camera's first guess is rough, and a foot that seemed to slip would bear no weight.
    slip = np.asarray(widths.slip * (_LOOSER if setting.carried else 1))
    at = Unknowns(states, shared, jax.device_put(np.zeros(offsets, "f")))
    loose = widths._replace(push=widths.push * _LOOSENED, slip=slip)
    found, levels = climbed(at, Levels.usual(widths), _STEPS[0], loose)
    at = found.at
    if known is None:
        setting = _with_floor(found)
        at = at._replace(
            shared=Shared.of(np.asarray(at.shared))._replace(floor=np.nan_to_num(setting.floor)).vector()
        )
    levels = levels if levels.differs(found.levels) else found.levels
    for _ in range(_ROUNDS):
        if not levels.differs(found.levels):
            break
        found, levels = climbed(at, levels, _STEPS[1])
        at = found.at
    return climbed(at, levels, _STEPS[2])[0]
