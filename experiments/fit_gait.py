"""Fit the eigen-walking model to motion capture.

    python -m experiments.fit_gait --out gait.npz --files walk1.bvh walk2.bvh --scale 0.01
    python -m experiments.fit_gait --out jaxtrack/fitted/gait.npz --data DATA

The shipped model comes from the second command: the walks in DATA/cmu, from the CMU Graphics Lab's database
(mocap.cs.cmu.edu, funded by NSF EIA-0196217).
"""

from pathlib import Path

from experiments._cmu import load_cmu, load_files
from experiments._report import command
from jaxtrack import InputError
from jaxtrack.motion import Gait
from jaxtrack.motion._gait_cycles import find_cycles


def main(
    out: Path,
    files: tuple[Path, ...] = (),
    scale: float | None = None,
    data: Path | None = None,
    explained: float = 0.95,
) -> None:
    """Find the regular cycles in each recording, and write their mean and principal modes.

    Args:
        out: the model file to write.
        files: BVH or AMC files.
        scale: metres in one unit of those files.
        data: a data folder whose CMU walks are used as well.
        explained: the share of the variance between cycles that the modes keep.
    """
    trials = load_files(files, scale) + (load_cmu(data, ["walk"]) if data else [])
    if not trials:
        raise InputError("give motion capture with --files or --data")
    for trial in trials:
        print(f"{trial.name}: {len(find_cycles(trial.poses, trial.frame_rate))} cycles")
    gait = Gait.fit(
        [t.poses for t in trials], [t.frame_rate for t in trials], [t.body for t in trials], explained
    )
    gait.save(out)
    print(f"wrote {len(gait.curves) - 1} modes to {out}")


if __name__ == "__main__":
    command(main)
