"""Conditional Random People: a grid filter whose cells are exemplars and whose observations are codes."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxtrack._errors import InputError
from jaxtrack.exemplars._database import Database
from jaxtrack.exemplars._embedding import WORD, hamming
from jaxtrack.exemplars._poses import pose_points
from jaxtrack.inference import GridFilter, Model, grid_filter


class Exemplar(NamedTuple):
    """The state of an `exemplar_filter`: one row of a database."""

    joints: Float[Array, "joints 3"]
    code: UInt32[Array, " words"]


class _Around(eqx.Module):
    """The motion potential φ(θᵗ, θᵗ⁻¹): a Gaussian in the distance between poses, left unnormalised."""

    centre: Exemplar
    sd: Float[Array, ""]

    def log_prob(self, state: Exemplar) -> Float[Array, ""]:
        return -0.5 * jnp.sum((pose_points(state.joints - self.centre.joints) / self.sd) ** 2)

    def sample(self, key: PRNGKeyArray) -> Exemplar:
        raise InputError("a potential over exemplars cannot be sampled; it suits only the grid filter")


def _motion_potential(sd: Array, state: Exemplar, _: None) -> _Around:
    return _Around(state, sd)


def _observation_potential(sd: Array, state: Exemplar, code: Array) -> Float[Array, ""]:
    """Equation (2)."""
    return -0.5 * (hamming(state.code, code).astype(sd.dtype) / (WORD * len(code) * sd)) ** 2


def exemplar_filter(
    database: Database,
    *,
    motion_sd: float = 0.25,
    code_sd: float = 0.03,
    dimension: float = 0.0,
    active: int = 150,
    reentry: float | None = None,
) -> GridFilter:
    """The tracker of Taycher et al. (2005), for `run`, `grid_smooth` and `grid_viterbi`.

    Each observation is `database.embedding(picture)`. The first is compared with every exemplar. A state has
    `joints` and `code`, so `result.mean.joints` is the estimate.

    With a `Database` from `jaxtrack exemplars`, and a mask of the person in each image:

        codes = np.stack([database.embedding(crop_person(*pair)) for pair in zip(images, masks)])
        filter = exemplar_filter(database)
        result = jt.run(filter, key, codes, save=True)
        smoothed = jt.grid_smooth(filter, result.saved).mean.joints
        poses = database.poses[jt.grid_viterbi(filter, result.saved)]

    The transitions know nothing of velocity, so legs can swap at a crossing.

    Args:
        database: the exemplars.
        motion_sd: of the distance that the pose moves in one frame, in metres.
        code_sd: of the Hamming distance between a picture and its exemplar, as a share of the bits.
        dimension: a cell's volume is its radius to this power. At 0 all cells are equally likely.
        active: how many exemplars are kept after each frame.
        reentry: the probability of a jump to any exemplar, by which a lost track is regained. Every frame is
            then compared with the whole database. `fit_transition` estimates it.
    """
    if not isinstance(database, Database):
        raise InputError(f"database must be a Database, not {type(database).__name__}")
    for name, value in (("motion_sd", motion_sd), ("code_sd", code_sd)):
        if not value > 0:
            raise InputError(f"{name} must be positive, not {value}")
    if not 0 <= dimension <= 36:
        raise InputError(f"dimension must be from 0 to 36, not {dimension}")
    model = Model(
        _Around(Exemplar(database.joints[0], database.codes[0]), jnp.float32(jnp.inf)),
        jax.tree_util.Partial(_motion_potential, jnp.float32(motion_sd)),
        jax.tree_util.Partial(_observation_potential, jnp.float32(code_sd)),
    )
    log_volumes = dimension * jnp.log(database.radii)
    return grid_filter(
        model,
        Exemplar(database.joints, database.codes),
        volumes=jnp.exp(jnp.maximum(log_volumes - log_volumes.max(), -80)),
        neighbours=database.neighbours,
        active=active,
        reentry=reentry,
    )
