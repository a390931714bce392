"""What is noted of each step while it waits for the smoother, and the estimates that come of it."""

import dataclasses

import numpy as np

from jaxtrack.body import JOINTS
from jaxtrack.tracker._audit import LIMBS, Record
from jaxtrack.tracker._data import Estimate, Frame
from jaxtrack.tracker._limbs import PERIODS
from jaxtrack.tracker._smoother import Steps
from jaxtrack.tracker._streaming import FIGURES, Report, Streamed
from jaxtrack.tracker._summary import Summary, summaries
from jaxtrack.tracker.clip._result import Fitted

# The columns of `Steps.figures`: whether the body and each limb is lost, four flags, the seconds for which
# each joint has gone unseen, and the filter's figures.
_LOST = np.arange(1 + len(LIMBS))
_STARTED, _HELD, _ABSENT, _UNPROVEN = range(len(_LOST), len(_LOST) + 4)
_UNSEEN = slice(_UNPROVEN + 1, _UNPROVEN + 1 + len(JOINTS))
COLUMNS = _UNSEEN.stop + len(FIGURES)
_FORGETTING = 0.5  # seconds unseen after which a joint is mostly a guess
_HELD_SD = 1.0  # metres and radians, in a frame that was not tracked
_ANGLE_ERROR = 0.075  # radians; set on the leg angles of the clips that have them
_TICK = 1e-4  # seconds; less than any frame lasts


def with_filtered(
    steps: Steps, frame: Frame, report: Report, record: Record, *, first: bool, smooth: bool, proven: bool
) -> Steps:
    """Note a filtered frame, which is the `first` of a track or follows from the one before."""
    row = np.zeros(COLUMNS)
    row[_LOST], row[_UNSEEN], row[_UNSEEN.stop :] = record.lost, record.unseen, report.figures
    row[[0, _STARTED, _UNPROVEN]] = row[0] or record.blind or record.shaken, first, not proven
    row[_LOST[1:]] = record.lost[1:] | record.settling
    follows = smooth and not first and not report.moved.any()
    link = (report.gain, report.residual, report.offset) if follows else None
    # A limb that is found elsewhere may have been astray since the search before.
    steps = steps.with_marked(_LOST[1:], np.where(report.moved, frame.time - PERIODS + _TICK, np.inf), True)
    steps = steps.with_step((frame.index, frame.time), report.mean, report.covariance, row, link)
    # A doubt that has lasted long enough to count did so from its beginning.
    return steps.with_marked(_LOST, np.where(record.lost, frame.time - record.doubted + _TICK, np.inf), True)


def with_proof(steps: Steps) -> Steps:
    """Clear the waiting steps of the latest track, which has proved itself."""
    starts = steps.frames[: steps.used, 0, 1][steps.figures[: steps.used, _STARTED] > 0]
    return steps.with_marked(np.array([_UNPROVEN]), np.array([starts.max(initial=-np.inf) - _TICK]), False)


def with_held(steps: Steps, frame: Frame) -> Steps:
    """Note a frame in which no track has begun again: it repeats the last estimate, marked lost."""
    row = np.zeros(COLUMNS)
    row[[0, _HELD, _ABSENT]], row[_UNSEEN], row[_UNSEEN.stop :] = (True, True, frame.absent), np.inf, np.nan
    return steps.with_step((frame.index, frame.time), steps.latest[:, -1], steps.latest[:, :-1], row, None)


def estimates(streamed: Streamed, steps: Steps, count: int, distance_error: float | None) -> list[Estimate]:
    """An estimate for each frame of the oldest `count` steps."""
    table = steps.figures
    lost_limbs = (table[:, _LOST[1:]] > 0) @ LIMBS
    unknown = np.maximum(-np.expm1(-table[:, _UNSEEN] / _FORGETTING), lost_limbs)
    found = []
    for step, index, time, summary in summaries(
        streamed, steps, count, unknown, table[:, _STARTED], distance_error
    ):
        row, lost = table[step], bool(table[step, 0] or table[step, _UNPROVEN])
        if row[_HELD]:
            spreads = (name for name in Summary._fields if name.endswith("_sd"))
            summary = summary._replace(**{n: np.full_like(getattr(summary, n), _HELD_SD) for n in spreads})
        figures = dict(zip(FIGURES, row[_UNSEEN.stop :].tolist(), strict=True))
        figures |= {"posture_sd": float(summary.posture_sd), "distance_sd": float(summary.distance_sd)}
        figures |= {"absent": float(row[_ABSENT]), "unproven": float(row[_UNPROVEN])}
        found.append(
            Estimate(index, time, *summary[:5], lost, figures, row[_UNSEEN] > 0, lost_limbs[step] | lost)
        )
    return found


def with_lasting_error(estimate: Estimate, fitted: Fitted | None, tracked: np.ndarray) -> Estimate:
    """The estimate with the uncertainty of the fit that guided it, widened by how far it has strayed.

    The filter takes its guide almost as given, so its own spread says little, unless a joint is unseen or
    lost. With no such fit, the angles get a fixed error for the model.
    """
    if estimate.diagnostics["posture_sd"] == _HELD_SD:
        return estimate
    if fitted is None:
        angles = tracked & (np.arange(len(tracked)) >= 3)
        return dataclasses.replace(
            estimate, pose_sd=np.hypot(estimate.pose_sd, _ANGLE_ERROR * angles, dtype="f")
        )
    guessed = np.logical_or(estimate.unseen, estimate.lost_joints)[:, None]  # type: ignore[arg-type]
    sd = np.hypot(fitted.joints_sd, estimate.joints - fitted.joints)
    return dataclasses.replace(
        estimate,
        pose_sd=np.maximum(fitted.pose_sd, estimate.pose_sd),
        joints_sd=np.maximum(sd, guessed * estimate.joints_sd),
        diagnostics=estimate.diagnostics
        | {"posture_sd": float(fitted.posture_sd), "distance_sd": float(fitted.distance_sd)},
    )


def with_rival(estimate: Estimate, rival: Estimate, chance: float) -> Estimate:
    """The estimate, widened for the chance that another hypothesis is the right one."""
    turns = (rival.pose - estimate.pose + np.pi) % (2 * np.pi) - np.pi
    return dataclasses.replace(
        estimate,
        pose_sd=np.hypot(estimate.pose_sd, chance**0.5 * turns),
        joints_sd=np.hypot(estimate.joints_sd, chance**0.5 * (rival.joints - estimate.joints)),
    )
