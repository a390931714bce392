"""Fit the pose-sensitive embedding to motion capture.

    python -m experiments.fit_embedding --out my-embedding.npz --files walk.bvh dance.amc --scale 0.01
    python -m experiments.fit_embedding --out jaxtrack/fitted/embedding.npz --data DATA

The shipped embedding comes from the second command: the trials in DATA/cmu, from the CMU Graphics Lab's
database (mocap.cs.cmu.edu, funded by NSF EIA-0196217).
"""

from pathlib import Path

import numpy as np

from experiments._cmu import load_cmu, load_files
from experiments._report import command
from jaxtrack import InputError
from jaxtrack.exemplars import Embedding


def main(
    out: Path,
    files: tuple[Path, ...] = (),
    scale: float | None = None,
    data: Path | None = None,
    bits: int = 2048,
    pairs: int = 20_000,
) -> None:
    """Write an embedding.

    Args:
        out: the file to write.
        files: BVH or AMC files.
        scale: metres in one unit of those files.
        data: a data folder whose CMU trials are used as well.
        bits: the length of a code, a multiple of 32.
        pairs: how many pairs of similar poses to learn from.
    """
    trials = load_files(files, scale) + (load_cmu(data) if data else [])
    if not trials:
        raise InputError("give motion capture with --files or --data")
    poses = np.concatenate([trial.poses for trial in trials])
    out.parent.mkdir(parents=True, exist_ok=True)
    Embedding.fit(poses, bits=bits, pairs=pairs, progress=True).save(out)
    print(f"fitted to {len(poses)} frames of {len(trials)} trials, and written to {out}")


if __name__ == "__main__":
    command(main)
