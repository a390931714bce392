"""How real motion steps from one exemplar to the next."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from jaxtrack._errors import InputError
from jaxtrack.exemplars._batches import in_batches
from jaxtrack.exemplars._database import Database
from jaxtrack.exemplars._poses import HEADING, checked_poses, joints_of, pose_points

_SD_RANGE = (1e-3, 1.0)  # metres


def closest_rows(database: Database, poses: Float[ArrayLike, "frames dofs"]) -> Int[np.ndarray, " frames"]:
    """The exemplar nearest to each pose at its own heading: the best that any look-up could give."""
    placed = checked_poses(poses)
    placed[:, HEADING] = np.asarray(poses)[:, HEADING]
    points = pose_points(np.asarray(database.joints))
    halves = 0.5 * np.sum(points**2, axis=1)
    queries = pose_points(in_batches(joints_of, placed))
    return in_batches(lambda batch: np.argmax(batch @ points.T - halves, axis=1), queries)


def fit_transition(
    database: Database, recordings: Sequence[Float[ArrayLike, "frames dofs"]]
) -> tuple[float, float]:
    """The `motion_sd` and `reentry` under which these motions' closest exemplars are most likely.

    Codes pick exemplars less steadily than that, so a wider `motion_sd` may track better.

    Args:
        database: the exemplars.
        recordings: sequences of poses, at the frame rate to be tracked and not among the database's own.
    """
    paths = [closest_rows(database, poses) for poses in recordings]
    if not sum(len(path) - 1 for path in paths):
        raise InputError("fitting a transition needs a recording of at least two poses")
    before, after = (
        np.concatenate([path[:-1] for path in paths]),
        np.concatenate([path[1:] for path in paths]),
    )
    points, listed = pose_points(np.asarray(database.joints)), np.asarray(database.neighbours)[before]
    squares = np.sum((points[listed] - points[before, None]) ** 2, axis=-1)
    taken = listed == after[:, None]
    within = taken.any(axis=1)
    if not within.any():
        raise InputError("no step of these recordings stays among an exemplar's neighbours")

    def surprise(log_sd: float) -> float:
        potentials = -0.5 * squares[within] * np.exp(-2 * log_sd)
        return logsumexp(potentials, axis=1).sum() - potentials[taken[within]].sum()

    best = minimize_scalar(surprise, bounds=np.log(_SD_RANGE), method="bounded")
    # Laplace's rule: that no jump was seen does not make one impossible.
    return float(np.exp(best.x)), float((np.sum(~within) + 1) / (len(within) + 2))
