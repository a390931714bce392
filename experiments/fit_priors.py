"""Fit the pose prior and the autoregressive dynamics to motion capture.

    python -m experiments.fit_priors --out my-priors --files walk.bvh dance.amc --scale 0.01
    python -m experiments.fit_priors --out jaxtrack/fitted --data DATA

The shipped priors come from the second command: the trials in DATA/cmu, from the CMU Graphics Lab's
database (mocap.cs.cmu.edu, funded by NSF EIA-0196217).
"""

from pathlib import Path

import tyro

from experiments._cmu import load_cmu, load_files
from jaxtrack import InputError
from jaxtrack.motion import Autoregressive, PosePrior


def main(
    out: Path, files: tuple[Path, ...] = (), scale: float | None = None, data: Path | None = None
) -> None:
    """Write pose_prior.npz and autoregressive.npz.

    Args:
        out: the folder to write to.
        files: BVH or AMC files.
        scale: metres in one unit of those files.
        data: a data folder whose CMU trials are used as well.
    """
    trials = load_files(files, scale) + (load_cmu(data) if data else [])
    if not trials:
        raise InputError("give motion capture with --files or --data")
    poses = [trial.poses for trial in trials]
    frames = sum(map(len, poses))
    components = max(1, frames // 400)
    out.mkdir(parents=True, exist_ok=True)
    PosePrior.fit(poses, min(components, 10)).save(out / "pose_prior.npz")
    rates = [trial.frame_rate for trial in trials]
    Autoregressive.fit(poses, rates, min(components, 16)).save(out / "autoregressive.npz")
    print(f"fitted to {frames} frames of {len(trials)} trials, and written to {out}")


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except InputError as error:
        raise SystemExit(str(error)) from None
