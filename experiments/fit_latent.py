"""Fit the Gaussian-process latent pose model to a few seconds of one activity.

    python -m experiments.fit_latent --out latent.npz --files swing1.bvh swing2.bvh --scale 0.01
    python -m experiments.fit_latent --out jaxtrack/fitted/latent.npz --data DATA

The shipped model comes from the second command: two walks by one person in DATA/cmu, from the CMU Graphics
Lab's database (mocap.cs.cmu.edu, funded by NSF EIA-0196217).
"""

from pathlib import Path

from experiments._cmu import load_cmu, load_files
from experiments._report import command
from jaxtrack import InputError
from jaxtrack.motion import Latent

SHIPPED_TRIALS = ("35_01", "35_02")


def main(
    out: Path,
    files: tuple[Path, ...] = (),
    scale: float | None = None,
    data: Path | None = None,
    dimensions: int = 2,
) -> None:
    """Embed at most 50 seconds of motion, and write the model. One person gives the cleanest manifold.

    Args:
        out: the model file to write.
        files: BVH or AMC files.
        scale: metres in one unit of those files.
        data: a data folder, two of whose CMU walks are used as well.
        dimensions: of the latent space.
    """
    trials = load_files(files, scale) + (load_cmu(data, names=SHIPPED_TRIALS) if data else [])
    if not trials:
        raise InputError("give motion capture with --files or --data")
    model = Latent.fit([trial.poses for trial in trials], [trial.frame_rate for trial in trials], dimensions)
    model.save(out)
    print(f"wrote {len(model.points)} points in {dimensions} dimensions to {out}")


if __name__ == "__main__":
    command(main)
