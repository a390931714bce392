"""Fit the pose prior and the autoregressive dynamics to motion capture.

    python -m experiments.fit_priors --out my-priors --files walk.bvh dance.amc --scale 0.01
    python -m experiments.fit_priors --out jaxtrack/fitted --data DATA

The shipped priors come from the second command. The centred ones are fitted to DATA/corpus, less the subjects
that are held out, and the plain ones to DATA/cmu. Both are from the CMU Graphics Lab's database
(mocap.cs.cmu.edu, funded by NSF EIA-0196217).
"""

from pathlib import Path

import tyro

from experiments._cmu import load_cmu, load_files
from experiments._corpus import CACHE, load_corpus, split, weights
from jaxtrack import InputError
from jaxtrack.motion import Autoregressive, CentredAutoregressive, CentredPosePrior, PosePrior


def main(
    out: Path,
    files: tuple[Path, ...] = (),
    scale: float | None = None,
    data: Path | None = None,
    cache: Path = CACHE,
) -> None:
    """Write pose_prior.npz and autoregressive.npz, and the same with "centred_" before them.

    Args:
        out: the folder to write to.
        files: BVH or AMC files.
        scale: metres in one unit of those files.
        data: a data folder whose CMU trials are used as well.
        cache: where the retargeted corpus is kept.
    """
    own = load_files(files, scale)
    trials = own + (load_cmu(data) if data else [])
    if not trials:
        raise InputError("give motion capture with --files or --data")
    poses = [trial.poses for trial in trials]
    frames = sum(map(len, poses))
    components = max(1, frames // 400)
    out.mkdir(parents=True, exist_ok=True)
    PosePrior.fit(poses, min(components, 10)).save(out / "pose_prior.npz")
    rates = [trial.frame_rate for trial in trials]
    Autoregressive.fit(poses, rates, min(components, 16)).save(out / "autoregressive.npz")
    trials = own + (split(load_corpus(data, cache))[0] if data else [])
    poses, rates, shares = [t.poses for t in trials], [t.frame_rate for t in trials], list(weights(trials))
    frames = sum(map(len, poses))
    components = min(max(1, frames // 400), 32)
    CentredPosePrior.fit(poses, components, weights=shares).save(out / "centred_pose_prior.npz")
    CentredAutoregressive.fit(poses, rates, components, weights=shares).save(
        out / "centred_autoregressive.npz"
    )
    print(f"fitted to {frames} frames of {len(trials)} trials, and written to {out}")


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except InputError as error:
        raise SystemExit(str(error)) from None
