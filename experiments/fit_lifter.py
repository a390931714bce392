"""Train the network that lifts 2D keypoints to 3D.

    python -m experiments.fit_lifter --out lifter.npz --files *.bvh --scale 0.01 --start-from-shipped
    python -m experiments.fit_lifter --out jaxtrack/fitted/lifter.npz --data DATA

The shipped network comes from the second command, in about five minutes on one core: DATA/corpus,
from the CMU Graphics Lab's database (mocap.cs.cmu.edu, funded by NSF EIA-0196217), less the subjects that are
held out.
"""

from pathlib import Path

import numpy as np

from experiments._cmu import load_files
from experiments._corpus import CACHE, load_corpus, split, weights
from experiments._report import command
from jaxtrack import InputError
from jaxtrack.lifting import Lifter


def main(
    out: Path,
    files: tuple[Path, ...] = (),
    scale: float | None = None,
    data: Path | None = None,
    start_from_shipped: bool = False,
    steps: int = 5000,
    cache: Path = CACHE,
) -> None:
    """Train on motion capture, seen through random cameras by a simulated detector.

    Args:
        out: the model file to write.
        files: BVH or AMC files.
        scale: metres in one unit of those files.
        data: a data folder whose corpus is used as well. The files then make up half of the examples.
        start_from_shipped: go on from the shipped network, which suits a few minutes of capture.
        steps: batches of 512 examples. Many more fit the simulation better, and real video worse.
        cache: where the retargeted corpus is kept.
    """
    own, corpus = load_files(files, scale), split(load_corpus(data, cache))[0] if data else []
    if not own and not corpus:
        raise InputError("give motion capture with --files or --data")
    shares = []
    for trials, each in ((own, np.ones(len(own))), (corpus, weights(corpus))):
        shares += list(each / (each @ [len(trial.poses) for trial in trials] or 1))
    lifter = Lifter.fit(
        [trial.poses for trial in own + corpus],
        [trial.frame_rate for trial in own + corpus],
        bodies=[trial.body for trial in own + corpus],
        weights=shares,
        start=Lifter.load() if start_from_shipped else None,
        steps=steps,
        progress=lambda step, degrees: print(f"step {step}: a bone is {degrees:.1f}° off", flush=True),
    )
    lifter.save(out)
    print(f"wrote {lifter} to {out}")


if __name__ == "__main__":
    command(main)
