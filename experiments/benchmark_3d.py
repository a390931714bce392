"""The fit of a whole clip, the lifting network and the priors, on subjects that none of them was fitted to.

The keypoints come from the simulated detector that the network was trained with, so the figures compare
choices; real clips have the last word.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments._cmu import Trial
from experiments._corpus import CACHE, load_corpus, split
from experiments._report import Options, command, publish, table
from experiments._scores import errors_3d
from experiments._sequences import Sequence, sequences
from jaxtrack import InputError
from jaxtrack.body import Body, centred
from jaxtrack.motion import Autoregressive, CentredAutoregressive, CentredPosePrior, Moving, PosePrior
from jaxtrack.tracker import fit_clip
from jaxtrack.vision import Camera

_MEASURES = ("root_mm", "pa_mm", "limb_deg", "world_mm", "cover90")
_AHEAD = 4  # frames over which the dynamics are asked to predict


def scores(sequence: Sequence, calibrated: bool) -> dict[str, float] | None:
    """The errors of one fit, or None if it refuses the keypoints."""
    true = sequence.camera
    camera = true if calibrated else Camera.phone(*np.asarray(true.size).astype(int).tolist())
    given: dict[str, Any] = {"height": sequence.height, "depths": sequence.depths, "placed": calibrated}
    try:
        fit = fit_clip(sequence.keypoints, sequence.times, camera, focal_sd=0.3 * (not calibrated), **given)
    except InputError:
        return None
    truth = sequence.joints[np.isin(sequence.times, fit.times)]
    if calibrated:
        return errors_3d(fit.frames.joints, fit.frames.joints_sd, truth)
    local = (np.asarray(c.to_camera(j)) for c, j in ((fit.camera, fit.frames.joints), (true, truth)))
    found = errors_3d(next(local), fit.frames.joints_sd, next(local))
    pitch, sd = fit.estimated["pitch"]
    miss = abs(pitch - np.degrees(np.arcsin(-true.rotation[2, 2])))
    view, view_sd = fit.estimated["field_of_view"]
    view_miss = abs(view - np.degrees(2 * np.arctan(true.size[0] / 2 / true.focal[0])))
    return {name: found[name] for name in _MEASURES[:3]} | {
        "pitch_deg": float(miss),
        "pitch_cover90": float(miss < 1.645 * sd),
        "view_deg": float(view_miss),
        "view_cover90": float(view_miss < 1.645 * view_sd),
    }


def _means(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]} | {"sequences": len(rows)}


def prior_scores(trials: list[Trial]) -> dict[str, float]:
    """Of the plain and the centred priors: a pose's log density, and the joints' error a few frames ahead."""
    body, found = Body.human(), {}
    windows = np.concatenate(
        [np.lib.stride_tricks.sliding_window_view(t.poses, _AHEAD + 2, 0)[::5] for t in trials]
    )
    before, now, after, later = (windows[..., row] for row in (0, 1, 2, -1))
    joints = jax.jit(jax.vmap(lambda pose: body.joints(pose)))
    # The change of variables that makes the two densities comparable.
    volume = np.linalg.slogdet(jax.jit(jax.vmap(jax.jacfwd(centred)))(now))[1].mean()
    for name, prior, motion, chart, change in (
        ("plain", PosePrior.load(), Autoregressive.load(), np.asarray, 0),
        ("centred", CentredPosePrior.load(), CentredAutoregressive.load(), centred, volume),
    ):

        def ahead(state: Moving, motion: Any = motion) -> Any:
            for _ in range(_AHEAD):
                state = motion.transition(body, state, 1 / 30).mean
            return motion.pose(body, state)

        predicted = jax.jit(jax.vmap(ahead))(Moving(chart(now), (chart(after) - chart(before)) * 15))
        found[f"{name} log density"] = float(
            jax.jit(jax.vmap(lambda pose, prior=prior: prior.log_prob(pose)))(now).mean() + change
        )
        found[f"{name} ahead_mm"] = float(
            1000 * np.linalg.norm(joints(predicted) - joints(later), axis=-1).mean()
        )
    return found


def main(options: Options, count: int = 240, uncalibrated: int = 80, cache: Path = CACHE) -> None:
    """Fit sequences of about two seconds, of each kind of motion in turn.

    Args:
        options: the data folder and where to write.
        count: how many sequences.
        uncalibrated: how many of them are also fitted without their camera.
        cache: where the retargeted corpus is kept.
    """
    held_out = split(load_corpus(options.data, cache, ("09",) if options.quick else ()))[1]
    count, uncalibrated = (4, 2) if options.quick else (count, uncalibrated)
    by_kind, guessed, refused = defaultdict(list), [], 0
    for index, sequence in enumerate(sequences(held_out, count)):
        if (found := scores(sequence, calibrated=True)) is None:
            refused += 1
            continue
        by_kind[sequence.category].append(found)
        guessed += list(filter(None, [scores(sequence, calibrated=False)])) if index < uncalibrated else []
    results = {kind: _means(rows) for kind, rows in by_kind.items()}
    results["all"] = _means([row for rows in by_kind.values() for row in rows])
    priors = prior_scores(held_out)
    figures = {"calibrated": results, "uncalibrated": _means(guessed), "refused": refused, "priors": priors}
    tables = [
        table(
            ["Motion", "Sequences", *_MEASURES],
            [
                [kind, found["sequences"], *(found[name] for name in _MEASURES)]
                for kind, found in results.items()
            ],
        ),
        *(table(list(row), [list(row.values())]) for row in (_means(guessed), priors)),
        f"{refused} sequences were refused.",
    ]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.boxplot([[row["root_mm"] for row in rows] for rows in by_kind.values()], tick_labels=list(by_kind))
    axes.set(ylabel="root_mm", yscale="log")
    publish(options, "benchmark_3d", figure, tables, figures)


if __name__ == "__main__":
    command(main)
