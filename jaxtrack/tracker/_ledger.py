"""What is noted of each step while it waits for the smoother, and the estimates that come of it."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxtrack.body import JOINTS
from jaxtrack.tracker._audit import LIMBS, Record
from jaxtrack.tracker._data import Estimate, Frame
from jaxtrack.tracker._limbs import PERIODS
from jaxtrack.tracker._smoother import PATHS, Steps
from jaxtrack.tracker._streaming import FIGURES, Report, Streamed
from jaxtrack.tracker._summary import Summary, lasting_noise, summarise
from jaxtrack.tracker.clip._result import ClipFit, Fitted

# The columns of `Steps.figures`: whether the body and each limb is lost, four flags, the seconds for which
# each joint has gone unseen, and the filter's figures.
_LOST = np.arange(1 + len(LIMBS))
_STARTED, _HELD, _ABSENT, _UNPROVEN = range(len(_LOST), len(_LOST) + 4)
_UNSEEN = slice(_UNPROVEN + 1, _UNPROVEN + 1 + len(JOINTS))
COLUMNS = _UNSEEN.stop + len(FIGURES)
_FORGETTING = 0.5  # seconds unseen after which a joint is mostly a guess
_TICK = 1e-4  # seconds; less than any frame lasts


def with_filtered(
    steps: Steps, frame: Frame, report: Report, record: Record, *, first: bool, proven: bool
) -> Steps:
    """Note a filtered frame, which is the `first` of a track or follows from the one before."""
    row = np.zeros(COLUMNS)
    row[_LOST], row[_UNSEEN], row[_UNSEEN.stop :] = record.lost, record.unseen, report.figures
    row[[0, _STARTED, _UNPROVEN]] = row[0] or record.blind or record.shaken, first, not proven
    row[_LOST[1:]] = record.lost[1:] | record.settling
    follows = not first and not report.moved.any()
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


def _between(steps: Steps, rows: list[tuple], step: int) -> Iterator[tuple[int, float, Summary]]:
    """A step's frames. Skipped ones lie on the line to the next step; after the last, on that before it."""
    other = step + 1 if step + 1 < len(rows) else max(step - 1, 0)
    if steps.figures[max(step, other), _STARTED]:
        other = step  # a new start may be anywhere
    span = steps.frames[other, 0, 1] - steps.frames[step, 0, 1]
    for index, time in steps.frames[step][np.isfinite(steps.frames[step, :, 0])].tolist():
        share = float((time - steps.frames[step, 0, 1]) / span) if span else 0.0
        shares = (max(share, 0) if name.endswith("_sd") else share for name in Summary._fields)
        mixed = (a + s * (b - a) for a, b, s in zip(rows[step], rows[other], shares, strict=True))
        yield int(index), time, Summary(*mixed)


def estimates(
    streamed: Streamed, steps: Steps, count: int, seed: int, distance_error: float, fit: ClipFit | None
) -> tuple[list[Estimate], np.ndarray]:
    """An estimate for each frame of the oldest `count` steps, and where the paths are `drawn` in the last."""
    table, dofs = steps.figures, len(streamed.filter.subject.start)
    lost_limbs = (table[:, _LOST[1:]] > 0) @ LIMBS
    unknown = np.maximum(-np.expm1(-table[:, _UNSEEN] / _FORGETTING), lost_limbs)
    moments = steps.smoothed()[: count + int(np.isfinite(steps.frames[:, 1:, 0]).any())]
    paths, noise = steps.paths(moments, seed), lasting_noise(seed, dofs)

    def summarised(step: int) -> tuple:
        fitted = fit.at(steps.frames[step, 0, 1]) if fit else None
        fitted_sd = fitted.pose_sd if fitted else np.full(dofs, np.nan)
        given = *moments[step], paths[step][1], noise, unknown[step], fitted_sd, distance_error
        return summarise(streamed, *map(np.float32, given))

    rows, found = jax.device_get([summarised(step) for step in range(len(moments))]), []
    for step, row in enumerate(table[:count]):
        lost = bool(row[0] or row[_UNPROVEN])
        for index, time, summary in _between(steps, rows, step):
            if row[_HELD]:  # a metre or a radian, in a frame that was not tracked
                wide = {n: np.ones_like(x) for n, x in summary._asdict().items() if n.endswith("_sd")}
                summary = summary._replace(samples=summary.pose + noise, **wide)
            elif fit and (fitted := fit.at(time)):
                summary = _guided(summary, fitted, (row[_UNSEEN] > 0) | lost_limbs[step] | lost)
            figures = dict(zip(FIGURES, row[_UNSEEN.stop :].tolist(), strict=True))
            figures |= {"posture_sd": float(summary.posture_sd), "distance_sd": float(summary.distance_sd)}
            figures |= {"absent": float(row[_ABSENT]), "unproven": float(row[_UNPROVEN])}
            found.append(
                Estimate(index, time, *summary[:5], lost, figures, row[_UNSEEN] > 0, lost_limbs[step] | lost)
            )
    return found, paths[count - 1][0] if count else steps.drawn


def _guided(summary: Summary, fitted: Fitted, guessed: np.ndarray) -> Summary:
    """The joints are as uncertain as the fit that guided them, and more so where they stray from it."""
    sd = np.hypot(fitted.joints_sd, summary.joints - fitted.joints)
    return summary._replace(
        joints_sd=np.maximum(sd, guessed[:, None] * summary.joints_sd),
        posture_sd=fitted.posture_sd,
        distance_sd=fitted.distance_sd,
    )


def with_rival(estimate: Estimate, rival: Estimate, chance: float, taken: float = 0.0) -> Estimate:
    """The estimate with this share of its paths on another hypothesis, beside the share already `taken`."""
    turns = (rival.pose - estimate.pose + np.pi) % (2 * np.pi) - np.pi
    # Pairs of paths in a scattered order, so that the first few show the rival too.
    places = (np.arange(PATHS)[:, None] // 2 * (5**0.5 - 1) / 2 + 0.5) % 1
    theirs = (taken <= places) & (places < taken + chance)
    return dataclasses.replace(
        estimate,
        pose_sd=np.hypot(estimate.pose_sd, chance**0.5 * turns),
        joints_sd=np.hypot(estimate.joints_sd, chance**0.5 * (rival.joints - estimate.joints)),
        samples=estimate.samples if estimate.samples is None else estimate.samples + theirs * turns,
    )
